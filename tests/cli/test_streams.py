import io
import json
import sys
import warnings

import pytest

from fecund.cli.main import main
from fecund.cli.printing import print_json
from fecund.cli.streams import text_streams


def write_survey(path, *regions):
    rows = [f"{children},{region}" for region in regions for children in (0, 1, 2, 2, 3, 5)]
    path.write_text("\n".join(["v201,v024", *rows]), encoding="utf-8")


def test_a_windows_pipe_gets_the_bytes_of_the_file(tmp_path, monkeypatch):
    write_survey(tmp_path / "in.csv", "बिहार", "Ségou")
    out, err = (io.TextIOWrapper(io.BytesIO(), "cp1252", newline="\r\n", write_through=True) for _ in "12")
    monkeypatch.setattr(sys, "stdout", out)
    monkeypatch.setattr(sys, "stderr", err)
    command = ["tabulate", str(tmp_path / "in.csv"), "--measure", "children", "--by", "v024"]
    for more in ([], ["--out", str(tmp_path / "out.csv")], ["--where", "v024=east"]):
        with pytest.raises(SystemExit):
            main(command + more)
    assert out.buffer.getvalue() == (tmp_path / "out.csv").read_bytes()
    assert "बिहार".encode() in out.buffer.getvalue()
    assert "बिहार".encode() in err.buffer.getvalue()


@pytest.mark.parametrize(
    "line",
    [
        "tabulate in.csv --measure children --where v024=east",
        "tabulate '\x1b[31m\u202e.csv' --measure children",
        "list '\x1b[31m\u202e'",
        "'--\x1b[31m\u202e'",
    ],
)
def test_errors_hold_no_control_character(fecund, tmp_path, line):
    write_survey(tmp_path / "in.csv", "\x1b[31mnorth\u202e", "south")
    assert not {"\x1b", "\u202e"} & set(fecund(line, code=2).err)


def test_a_warning_is_one_plain_line():
    with text_streams():
        assert warnings.formatwarning("a\x1b", UserWarning, "x.py", 1) == "Warning: a\\x1b\n"


def test_json_holds_no_half_character(capsys):
    print_json("fit", {"source": "S\udce9gou.csv"})
    assert json.loads(capsys.readouterr().out)["source"] == "S\ufffdgou.csv"


def test_fits_are_saved_under_names_that_windows_takes(fecund, tmp_path):
    write_survey(tmp_path / "in.csv", "Nul", "a\u202eb", "Ségou")
    fecund("fit in.csv --measure children --by v024 --save fits --brief")
    assert {path.stem for path in (tmp_path / "fits").iterdir()} == {"group-Nul", "ab", "Ségou"}
