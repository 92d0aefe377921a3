import shutil
from pathlib import Path

import pytest


@pytest.fixture
def edited(tmp_path):
    """A function that copies the version 1 analysis and its data, with some text replaced."""

    def edit(old="", new=""):
        shutil.copytree(Path(__file__).parent / "version_1", tmp_path / "study", dirs_exist_ok=True)
        path = tmp_path / "study" / "analysis.toml"
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new, 1))
        return path

    return edit
