from copy import copy

import numpy as np
import pytest

import fecund as fc


def cohort(world, values, mirrored=False):
    """Births per woman and the share of boys, by simulating lives at these coefficients."""
    rng, size = np.random.default_rng(0), 60_000
    women = world.girls(np.full(size, 12.0), np.arange(size) % 2)
    if mirrored:
        own = women.chance

        def chance(name, *arguments):
            if name != "later":
                return own(name, *arguments)
            twin = copy(women)
            twin.sons, twin.daughters = (
                np.maximum(women.sons, women.daughters),
                np.minimum(women.sons, women.daughters),
            )
            return type(women).chance(twin, name, *arguments)

        women.chance = chance
    for _ in range(76):
        women.half_a_year(rng, values, world.fit.params["twins"])
    born = women.sons + women.daughters
    return born.mean(), women.sons.sum() / born.sum()


def test_both_effects_match_simulated_lives(world):
    effect = fc.son_preference_effect(world.fit, p_male=0.51)
    table = effect.table.estimate
    births, boys = cohort(world, world.fitted)
    unselected = world.fitted | {"p_male": {"Intercept": np.log(0.51 / 0.49)}}
    assert effect.estimate == pytest.approx(births - cohort(world, world.fitted, True)[0], abs=0.015)
    assert table["births averted by selection"] == pytest.approx(
        cohort(world, unselected)[0] - births, abs=0.015
    )
    assert table["missing girls per 1,000 births"] == pytest.approx(1000 * (boys / 0.51 - 1), abs=7)
    assert 0 < effect.lower < effect.estimate < effect.upper
    assert "For missing girls" in effect.counterfactual


def test_a_held_chance_of_a_boy_gives_no_missing_girls(small):
    survey = small[1]
    effect = fc.son_preference_effect(fc.BirthProcess(p_male=0.512).fit(survey))
    assert len(effect.table) == 3
    assert any(note.code == "selection_not_fitted" for note in effect.notes)
    with pytest.raises(fc.DataError, match="Leave them out"):
        fc.son_preference_effect(small[2], {18: 1})
    with pytest.raises(fc.DataError, match="do not depend on sons"):
        fc.son_preference_effect(fc.BirthProcess(first="~ age", later="~ age").fit(survey))
