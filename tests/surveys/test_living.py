import numpy as np
import pandas as pd
import pytest

import fecund as fc
from fecund.models.family.inputs import check_children, check_p_male

NAMES = ["parity", "living_sons", "dead_sons", "living_daughters", "dead_children"]


def one_family(*births):
    """Each birth is its month, sex and age at death. A sister in another cluster has one living son."""
    rows = [("a", 1, *birth) for birth in births] + [("b", 2, 1390, 1, None)]
    frame = pd.DataFrame(rows, columns=["caseid", "v021", "b3", "b4", "b7"]).assign(v008=1400, v011=950)
    return frame.assign(b5=frame.b7.isna().astype(int))


def by_parity(frame):
    table = fc.read_survey(frame).subset(v021=1).counts("intervals", covariates=NAMES)
    return table.covariates.set_index("parity").sort_index(), table.notes


def test_living_children_are_those_that_the_women_state(reference_data):
    frame = pd.read_csv(reference_data / "dhs_model_zzir62.csv.gz")
    survey = fc.read_survey(frame)
    stated = {"sons": frame.v202 + frame.v204, "daughters": frame.v203 + frame.v205, "children": frame.v218}
    for name, number in stated.items():
        shares = frame.v005.groupby(number).sum() / frame.v005.mean()
        assert survey.counts(f"living_{name}").count == pytest.approx(shares.to_numpy())
        assert survey.mean(f"living_{name}").estimate.item() == pytest.approx(
            np.average(number, weights=frame.v005)
        )
    fit = fc.StoppedSons().fit(survey.counts("living_sons"))
    with pytest.raises(fc.DataError, match="living children"):
        check_children(fit)
    fit = fc.PoissonBetaBinomial(lam=3, childless=None).fit(survey.counts("living_sons"))
    assert "not that at birth" in check_p_male(fit)[-1]


def test_a_child_is_dead_only_at_the_starts_after_its_death():
    rows, notes = by_parity(one_family((1200, 1, 30), (1220, 1, 0), (1250, 2, None), (1280, 2, 3)))
    assert rows.living_sons.tolist() == [1, 2, 0, 0]
    assert rows.dead_sons.tolist() == rows.dead_children.tolist() == [0, 0, 2, 2]
    assert rows.living_daughters.tolist() == [0, 0, 1, 2]
    assert any("Deaths during the interval" in note for note in notes)


def test_an_age_in_years_may_be_up_to_a_year_later():
    births = [(1130 + 30 * number, 1, 24) for number in range(6)]
    rows, notes = by_parity(one_family(*births))
    assert rows.dead_sons.tolist() == [0, 0, 1, 2, 3, 4]
    assert any("within the year" in note for note in notes)


def test_a_death_at_an_unknown_age_leaves_later_starts_unknown():
    frame = one_family((1200, 1, None), (1230, 2, 1), (1260, 2, None))
    frame.loc[0, "b5"] = 0
    rows, _ = by_parity(frame)
    assert rows.living_sons.isna().tolist() == [False, True, True]
    assert rows.living_daughters.tolist() == [0, 1, 1]


def test_the_replacement_of_dead_sons_shows_in_a_fit():
    """Simulated couples stop after two births, unless the first child was a son and has died."""
    rng, women = np.random.default_rng(0), 1500
    male, dies = rng.random((women, 3)) < 0.5, rng.random((women, 3)) < 0.3
    month = 1100 + np.cumsum(12 + rng.gamma(2, 9, (women, 3)).astype(int), axis=1)
    goes_on = rng.random(women) < np.where(male[:, 0] & dies[:, 0], 0.9, 0.3)
    columns = {"caseid": np.repeat(np.arange(women), 3), "b3": month.ravel(), "b4": 2 - male.ravel()}
    frame = pd.DataFrame(columns).assign(b7=np.where(dies.ravel(), 2, np.nan), v008=1400, v011=880)
    frame = frame[(frame.index % 3 < 2) | goes_on[frame.caseid]].assign(bord=lambda f: f.index % 3 + 1)
    table = fc.read_survey(frame).counts("intervals", parity=2, covariates="dead_sons")
    fit = fc.GammaWaitingTime(never="~ dead_sons").fit(table)
    assert [fit.at(dead_sons=n).params["never"] for n in (0, 1)] == pytest.approx([0.7, 0.1], abs=0.06)
