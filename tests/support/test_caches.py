import os
import stat
import subprocess
import sys

import pytest

import fecund as fc
from fecund.support.caches import private_folder, writable_caches

PROGRAM = """
import fecund as fc
data = fc.Counts({1: 975, 2: 480, 3: 245, "4+": 300})
fc.BetaGeometric().to_pymc(data)
fc.plot.rootogram(fc.BetaGeometric().fit(data))
import arviz, pytensor
print(pytensor.config.compiledir)
"""


def test_a_home_that_cannot_be_written_gets_a_private_cache(tmp_path):
    (tmp_path / "home").touch()  # Not even root can write under a file.
    own = ("XDG_", "PYTENSOR", "MPLCONFIGDIR", "NUMBA_")
    env = {name: value for name, value in os.environ.items() if not name.startswith(own)}
    env |= {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path)}
    # As if another process were writing ArviZ's daily stamp, through the one name that all would use.
    (private_folder(tmp_path) / "arviz" / "daily_warning.tmp").mkdir(parents=True)
    done = subprocess.run([sys.executable, "-c", PROGRAM], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    cache = private_folder(tmp_path)
    assert done.stdout.startswith(str(cache))
    assert f"{cache} is used" in done.stderr
    assert stat.S_IMODE(cache.stat().st_mode) == 0o700


@pytest.mark.parametrize("fault", ["open to others", "a link", "a file"])
def test_a_folder_that_others_could_have_filled_is_not_used(tmp_path, fault):
    usual = private_folder(tmp_path)
    if fault == "open to others":
        usual.chmod(0o777)
    else:
        moved = usual.rename(tmp_path / "elsewhere")
        usual.symlink_to(moved) if fault == "a link" else usual.touch()
    other = private_folder(tmp_path)
    assert other != usual
    assert stat.S_IMODE(other.stat().st_mode) == 0o700


def test_a_chosen_folder_that_cannot_be_written_is_refused_with_the_remedy(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(fc.DataError, match="XDG_CACHE_HOME"), writable_caches():
        (tmp_path / "file" / "cache").mkdir()
