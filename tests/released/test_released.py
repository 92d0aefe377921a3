"""What the release 8bdcd0a offered is still offered, and what it computed is still computed."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "8bdcd0a.json").read_text(encoding="utf-8"))
RECORD = runpy.run_path(str(HERE / "record.py"))


def test_every_name_argument_and_flag_is_still_there():
    offered = RECORD["interface"]()
    assert RELEASED["interface"].keys() - offered.keys() == set()
    for name, arguments in RELEASED["interface"].items():
        assert [argument for argument in offered[name] if argument in arguments] == arguments, name


@pytest.fixture(scope="module")
def results():
    return RECORD["results"]()


@pytest.mark.parametrize("name", RELEASED["results"])
def test_the_results_are_the_same_to_rounding(results, name):
    found, released = (np.array(values, dtype=float) for values in (results[name], RELEASED["results"][name]))
    np.testing.assert_allclose(found, released, rtol=1e-5, atol=1e-7)
