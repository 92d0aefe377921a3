import mpmath
import numpy as np
import pandas as pd
import pytest

import fecund as fc
from fecund.models.family.rules import STANDARD_RULES
from fecund.models.family.schedules import sterility_curve

COUPLES, BIRTHS = 100_000, 32
MIXED = fc.MixedRules(
    {
        fc.StoppingRule(2, 1): 0.4,
        fc.StoppingRule(1, 0, 3): 0.2,
        fc.StoppingRule(max_children=2): 0.2,
        fc.StoppingRule(): 0.2,
    }
)
CASES = {
    "exponential": (1, 0, fc.StoppingRule(2, 1, 5), {1: 0.04}),
    "gamma, heterogeneous": (2.3, 0.3, fc.StoppingRule(2, 1), {1: 0}),
    "mixed, sterile by parity": (0.6, 0.15, MIXED, {0: 0.05, 1: 0.02, 3: 0.2}),
}


def waiting(**changes):
    return fc.GammaWaitingTime(**{"rate": 0.384, "shape": 1, "rest": 1.5} | changes)


def close_to_mean(value, sample):
    return abs(value - sample.mean()) <= 4 * sample.std() / np.sqrt(len(sample)) + 3 / len(sample)


@pytest.fixture(scope="module", params=CASES)
def couples(request):
    """A building, and for couples followed birth by birth: the birth times, and when the rule was met."""
    shape, theta, rule, never = CASES[request.param]
    rng = np.random.default_rng(1)
    p_male = rng.beta(0.52 / theta, 0.48 / theta, COUPLES) if theta else 0.52
    targets = np.array([(r.sons, r.daughters, r.max_children or 99) for r in rule.shares])
    boys, girls, ceiling = rng.choice(targets, COUPLES, p=list(rule.shares.values())).T
    times, met = np.full((COUPLES, BIRTHS), np.inf), np.full(COUPLES, np.inf)
    clock, sons, active, sterile = np.full(COUPLES, 0.75 - 1.2), np.zeros(COUPLES), np.ones(COUPLES, bool), 0
    for born in range(1, BIRTHS + 1):
        sterile = never.get(born - 1, sterile)
        active &= rng.random(COUPLES) >= sterile
        clock += 1.2 + rng.gamma(shape, 2 / shape, COUPLES)
        sons += rng.random(COUPLES) < p_male
        times[active, born - 1] = clock[active]
        done = active & ((boys + girls > 0) & (sons >= boys) & (born - sons >= girls) | (born == ceiling))
        met[done] = clock[done]
        active &= ~done
    timing = waiting(rate=shape / 2, shape=shape, rest=1.2)
    return fc.FamilyBuilding(timing, rule, fc.BetaGeometric(mu=0.52, theta=theta), never=never), times, met


def test_time_to_target_matches_simulated_couples(couples):
    building, _, met = couples
    for duration in (8, 25):
        result, inside = building.time_to_target(duration), met[met <= duration]
        assert close_to_mean(result.satisfied, met <= duration)
        assert close_to_mean(result.mean, inside)
        assert close_to_mean(result.sd**2, (inside - inside.mean()) ** 2)


def test_family_size_and_births_match_simulated_couples(couples):
    building, times, _ = couples
    mothers = times[np.isfinite(times[:, 0])]
    for duration in (0.5, 6, 25):
        size, sizes = (times <= duration).sum(axis=1), building.family_size(duration)
        assert sizes.sum() == pytest.approx(1)
        assert all(close_to_mean(chance, size == children) for children, chance in sizes.items())
        assert close_to_mean(building.expected_births(duration), size)
        since_first = (mothers - mothers[:, :1] <= duration).sum(axis=1)
        assert close_to_mean(building.expected_births(duration, since="first_birth"), since_first)


def test_fertility_and_matching_agree_with_simulated_women(couples):
    building, times, _ = couples
    rng = np.random.default_rng(2)
    marriage = {13: 0.1, 18: 0.5, 24: 0.3}
    sterility = pd.Series(np.linspace(0, 0.7, 30), index=range(15, 45))
    wedding = rng.choice([*marriage, np.inf], COUPLES, p=[*marriage.values(), 0.1])
    sterile_from = 15 + np.searchsorted(sterility.to_numpy(), rng.random(COUPLES))
    age = wedding[:, None] + times
    age[age >= sterile_from[:, None]] = np.inf
    rates = building.fertility(marriage, sterility)
    for x in (15, 18, 21, 24, 33, 44):
        births = (np.floor(age) == x).sum(axis=1)
        assert close_to_mean(rates.per_woman[x], births)
        assert close_to_mean(rates.per_married_woman[x], births[wedding <= x])
    interviewed = rng.uniform(15, 50, COUPLES)
    born, ages = (age < interviewed[:, None]).sum(axis=1), dict.fromkeys(range(15, 50), 1)
    for ever_married, mean in ((False, born.mean()), (True, born[wedding <= interviewed].mean())):
        women = pd.Series(interviewed[wedding <= interviewed] // 1).value_counts() if ever_married else ages
        matched = building.match_children(mean, marriage, sterility, ages=women, ever_married=ever_married)
        assert matched.rate == pytest.approx(building.rate, rel=0.02)


def test_pathak_and_saxena_tables_1_to_3():
    printed = pd.read_csv(fc.data_path("time_to_target_printed.csv"))
    unlimited = printed[printed.duration == np.inf]["mean"].to_numpy()
    corrected = {0.20124: 0.2824, 0.8996: 0.8986}
    for row in printed.itertuples():
        rule = fc.StoppingRule(row.sons, row.daughters, row.max_children)
        building = fc.FamilyBuilding(waiting(rate=row.rate, rest=row.rest, never=0.04), rule, p_male=0.5)
        result = building.time_to_target(row.duration)
        assert result.mean == pytest.approx(row.mean, abs=0.01)
        assert result.satisfied == pytest.approx(corrected.get(row.satisfied, row.satisfied), abs=0.0003)
        # Table 3 is the difference of two printed means.
        assert result.truncation_bias == pytest.approx(unlimited[row.Index % 16] - row.mean, abs=0.02)
        if row.duration == np.inf:
            assert result.sd == pytest.approx(row.sd, abs=0.03)


@pytest.mark.parametrize(("theta", "never"), [(0.05, 0), (0.2, 0), (0.2, 1e-4), (0.45, 1e-3), (0.8, 1e-5)])
def test_unlimited_time_with_a_heavy_tail_matches_mpmath(theta, never):
    a, b, alpha = 0.5 / theta, 0.5 / theta, 1 - mpmath.mpf(never)

    def moment(order):
        # Given p, E[alpha^(K − 1) K(K + 1)…] for the birth order K of the second son.
        def given(p):
            weight = p ** (a + 1) * (1 - p) ** (b - 1) / mpmath.beta(a, b)
            return weight * alpha * mpmath.rf(2, order) / (never + alpha * p) ** (2 + order)

        with mpmath.workdps(30):
            return float(mpmath.quad(given, [0, 1e-6, 1e-4, 1e-2, 0.5, 1]))

    births, rising = moment(1) / moment(0), moment(2) / moment(0)
    p_male = fc.BetaGeometric(mu=0.5, theta=theta)
    result = fc.FamilyBuilding(waiting(rate=0.5, never=never), fc.StoppingRule(2), p_male).time_to_target()
    assert result.satisfied == pytest.approx(moment(0), rel=1e-7)
    assert result.mean == pytest.approx(0.75 - 1.5 + 3.5 * births, rel=1e-6)
    assert result.sd**2 == pytest.approx(4 * births + 3.5**2 * (rising - births - births**2), rel=1e-6)


def test_an_infinite_mean_is_explained():
    building = fc.FamilyBuilding(waiting(), fc.StoppingRule(1), fc.BetaGeometric(mu=0.5, theta=0.7))
    result = building.time_to_target(15)
    assert result.mean < 15
    assert result.truncation_bias == building.time_to_target().sd == np.inf
    assert [note.code for note in result.notes] == ["infinite_time_to_target"]


def test_completed_family_size_is_geometric_under_one_son():
    sizes = fc.FamilyBuilding(waiting(), fc.StoppingRule(1), 0.5).family_size()
    assert sizes[:4].tolist() == pytest.approx([0, 0.5, 0.25, 0.125])


def test_without_rest_births_are_a_poisson_process():
    building = fc.FamilyBuilding(waiting(rate=3, rest=0), gestation=0)
    assert building.expected_births([0, 1, 40]) == pytest.approx([0, 3, 120])


def test_india_1981_total_fertility(india):
    control = fc.FamilyBuilding(waiting())
    for number, total in {0: 5.48, 1: 1.88, 4: 2.67, 7: 3.71}.items():
        rates = control.with_rule(STANDARD_RULES[number]).fertility(*india)
        assert rates.per_woman.sum() == pytest.approx(total, abs=0.005)
        assert list(rates.index) == list(range(15, 45))


def test_sterility_curve_is_least_squares():
    points = pd.read_csv(fc.data_path("india_1981_sterility.csv"), index_col="age").squeeze()
    expected = np.polyval(np.polyfit(points.index, points, 2), np.arange(15, 45))
    assert sterility_curve(points).to_numpy() == pytest.approx(expected)


def test_a_solved_rate_gives_the_mean_and_is_held_under_other_rules(india):
    matched = fc.FamilyBuilding(waiting(rate=None)).match_children(4.2, *india, ages={49: 1})
    assert matched.fertility(*india).per_woman.sum() == pytest.approx(4.2, abs=1e-9)
    scenario = matched.with_rule(STANDARD_RULES[4])
    direct = fc.FamilyBuilding(waiting(rate=matched.rate), STANDARD_RULES[4])
    pd.testing.assert_frame_equal(scenario.fertility(*india), direct.fertility(*india))
    assert scenario.inputs.source[["rate", "mean_children"]].tolist() == ["solved", "assumed"]
    assert "under 'no rule'" in " ".join(repr(scenario).split())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda b: b.match_children(2.5, {20: 1}, ages={49: 1}), "mean of 2.5 children: the nearest.* is 2"),
        (lambda b: b.match_children(1, {20: 1}, ages={16: 1}), "nearest over these ages is 0"),
        (lambda b: b.match_children(1, {20: 1}), "Give ages"),
        (lambda b: b.match_children(fc.BetaGeometric(0.5, 0), {20: 1}), "not BetaGeometric"),
        (lambda b: b.fertility({20: 0.6, 21: 0.9}), "adds up to 1.5"),
        (lambda b: b.fertility({20: 60}), "percentages"),
        (lambda b: b.fertility([0.5, 0.5]), "Series"),
        (lambda b: b.fertility(pd.Series([0.5, 0.5])), "not by position"),
        (lambda b: b.fertility({60: 1}), "Nobody marries"),
        (lambda b: b.fertility({20: 1}, {19: 0.05, 24: 0.1}), "every single age"),
        (lambda b: b.fertility({20: 1}, {19: np.nan}), "missing value"),
        (lambda b: b.time_to_target(1), "longer duration"),
        (lambda b: b.time_to_target(180), "in years"),
        (lambda b: b.expected_births(-1), "in years"),
        (lambda b: b.with_rule(fc.StoppingRule()).time_to_target(), "no target"),
        (lambda b: b.with_rule(fc.StoppingRule()).family_size(), "never stop"),
        (lambda b: b.with_rule("two sons"), "not str"),
        (lambda b: fc.FamilyBuilding(waiting(rate=None)).family_size(5), "no rate"),
        (lambda b: fc.FamilyBuilding(waiting(shape=None)), "no value for shape"),
        (lambda b: fc.FamilyBuilding(waiting(), gestation=9), "in years"),
        (lambda b: fc.FamilyBuilding(waiting(), never=[0.1]), "mapping"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(fc.DataError, match=message):
        call(fc.FamilyBuilding(waiting(), fc.StoppingRule(max_children=2)))
