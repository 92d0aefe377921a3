"""Numba's cache, damaged in each way, with a function that compiles in a moment."""

import runpy

import numba
import pytest

SOURCE = """
from numba import types
from fecund.estimation.bayes.tape.machine_code import cached_cfunc

@cached_cfunc(types.float64(types.float64))
def scaled(x):
    return 1234.5 * x
"""


def one_wrong_byte(content):
    middle = len(content) // 3
    return content[:middle] + bytes([content[middle] ^ 0xFF]) + content[middle + 1 :]


@pytest.fixture
def compiled(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "scaling.py").write_text(SOURCE)

    def compiled():
        function = runpy.run_path(str(tmp_path / "scaling.py"))["scaled"]
        assert function.ctypes(2.0) == 2469
        return function

    return compiled


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damaged", [lambda _: b"", lambda old: old[:-40], lambda _: b"rubbish", one_wrong_byte]
)
def test_a_damaged_file_is_made_again(compiled, tmp_path, ending, damaged):
    compiled()
    (path,) = (tmp_path / "cache").rglob(f"*.{ending}")
    path.write_bytes(damaged(path.read_bytes()))
    assert [compiled().cache_hits, compiled().cache_hits] == [0, 1]


def test_a_cache_that_cannot_be_written_is_done_without(compiled, tmp_path, caplog):
    compiled()
    (index,) = (tmp_path / "cache").rglob("*.nbi")
    index.unlink()
    index.mkdir()
    assert compiled().cache_hits == 0
    assert "NUMBA_CACHE_DIR" in caplog.text
