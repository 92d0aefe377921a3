import os
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]


@pytest.fixture(scope="session")
def reference_data():
    """The folder of other people's data and published results, which the project may not ship."""
    folder = Path(os.environ.get("FECUND_REFERENCE_DATA", ROOT.parent / "shared" / "public"))
    if not folder.is_dir():
        pytest.skip(f"no reference data in {folder}: set FECUND_REFERENCE_DATA")
    return folder
