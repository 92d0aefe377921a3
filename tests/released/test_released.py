"""What the release 8bdcd0a offered is still offered, and what it computed is still computed."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest

import fecund as fc
from fecund.models.process import defaults
from fecund.surveys.estimates import intervals
from fecund.tables.about import About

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
    """That release took d calendar months as d ± ½, which biased it. Tables without their mark still do."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(intervals, "About", lambda **facts: About(**facts | {"calendar_months": False}))
        # Its birth process had fewer default terms, and those must still give what they gave.
        later = {term: sd for term, sd in defaults._LIFE["later"].items() if term not in defaults.STAGES}
        patch.setitem(defaults._LIFE, "later", later)
        return RECORD["results"]()


@pytest.mark.parametrize("name", RELEASED["results"])
def test_the_results_are_the_same_to_rounding(results, name):
    found, released = (np.array(values, dtype=float) for values in (results[name], RELEASED["results"][name]))
    np.testing.assert_allclose(found, released, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("name", ["intervals", "intervals, survey"])
def test_calendar_months_correct_the_waiting_times_by_under_a_standard_error(name):
    survey = fc.read_survey(fc.data_path("simulated_survey.csv.gz"), progress=False)
    model, table = RECORD["fits"](survey)[name]
    fit = model.fit(table)
    estimate, se = np.reshape(RELEASED["results"][f"{name}: estimates"], (-1, 2)).T
    assert (abs(fit.params - estimate) <= se).all()
    # The survey is simulated with a shape of 2, and dated by calendar month.
    assert abs(fit.params["shape"] - 2) < abs(estimate[1] - 2)
    assert fit.loglik > RELEASED["results"][f"{name}: test"][0]
