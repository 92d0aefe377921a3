"""Which misfits an analysis warns of, and which of them a projection is told of."""

import numpy as np
import pandas as pd
import pytest

import fecund as fc

FIT = """
version = 1
[data.sons]
file = "sons.csv"
{by}
[fits.sons]
data = "sons"
model = "PoissonBetaBinomial"
fix = {{ mu = 0.52, theta = 0 }}
free = ["childless"]
"""
PROJECTION = """
[projection]
years = 5
step = 5
draws = 0
population = { year = 2006, stable = { total = 1e6, growth = 0.02 } }
mortality.e0 = { female = 62, male = 60 }
marriage.shares_single.values = { "15-19" = 0.72, "20-24" = 0.24, "25-29" = 0.06 }
fertility.waiting = { rest = 1.5 }
fertility.match = { children = { fit = "sons" }, ages = [15, 49] }
"""


def sons(stop, women):
    """Exact counts of a Poisson law, but for an excess at two sons."""
    return fc.StoppedSons(1.8, 0, 0.2, stop).pmf(np.arange(14)) * women


@pytest.fixture
def run(tmp_path):
    def run(tables, more=""):
        frame = pd.concat({area: pd.Series(np.round(counts)) for area, counts in tables.items()})
        frame = frame.rename_axis(["area", "sons"]).rename("count").reset_index()
        (frame if len(tables) > 1 else frame.drop(columns="area")).to_csv(tmp_path / "sons.csv", index=False)
        (tmp_path / "study.toml").write_text(FIT.format(by='by = "area"' * (len(tables) > 1)) + more)
        return fc.run_analysis(tmp_path / "study.toml")

    return run


def warnings_of(analysis):
    return {note.code for section in analysis.content.sections for note in section.warnings}


@pytest.mark.parametrize(("stop", "matters"), [(0.03, False), (0.3, True)])
def test_a_rejected_fit_is_warned_of_only_if_it_is_far_off(run, stop, matters):
    analysis = run({"all": sons(stop, 700_000)}, PROJECTION)
    test = analysis.tables["chi_square"].iloc[0]
    assert (test["p"] < 1e-4, test["misfit_matters"]) == (True, matters)
    assert warnings_of(analysis) == ({"rejected_model", "rests_on_rejected_fit"} if matters else set())
    findings = [finding for section in analysis.content.sections for finding in section.findings]
    assert any(f"{test['misplaced']:.1%}" in finding and "'2'" in finding for finding in findings)


@pytest.mark.parametrize(
    ("level", "is_warned"),
    [("tfr = 3", False), ('tfr = "typical"', True), ('tfr = 3\n[scenarios]\na = {}\nb.tfr = "own"', True)],
)
def test_a_projection_is_warned_only_of_a_fit_that_sets_its_level(run, level, is_warned):
    analysis = run({"all": sons(0.3, 10_000)}, PROJECTION + level)
    notes = {note.code for section in analysis.content.sections for note in section.notes}
    assert ("rests_on_rejected_fit" in notes, "shaped_by_rejected_fit" in notes) == (is_warned, not is_warned)


@pytest.mark.parametrize(("women", "is_warned"), [(500, False), (5000, True)])
def test_one_misfit_among_many_tables_must_be_clearer(run, women, is_warned):
    tables = {f"area {number}": sons(0, 1000) for number in range(30)}
    analysis = run(tables | {"odd": sons(0.3, women)})
    assert analysis.tables["chi_square"]["misfit_matters"].sum() == 1
    assert ("rejected_model" in warnings_of(analysis)) == is_warned
