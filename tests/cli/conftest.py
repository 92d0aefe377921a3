import json
import shlex
from dataclasses import dataclass

import pytest

from fecund.cli.main import main


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=lambda token: pytest.fail(f"{token} is not JSON"))

    @property
    def prose(self):
        return " ".join(f"{self.out} {self.err}".split())


@pytest.fixture
def fecund(capsys, tmp_path, monkeypatch):
    """Run a command line in an empty folder, 80 columns wide. It must exit with ``code``."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")

    def run(line, code=0):
        with pytest.raises(SystemExit) as stop:
            main(shlex.split(line))
        outcome = Outcome(stop.value.code, *capsys.readouterr())
        assert outcome.code == code, outcome.err
        return outcome

    return run
