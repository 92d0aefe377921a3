"""The share misplaced: its value, its interval, the warning, and the tables that give it."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fecund as fc
from fecund.cli.main import main
from fecund.estimation.fit import result_of
from fecund.estimation.inference.chi_square import fitted_bins
from fecund.estimation.inference.misfit import measure_misfit

UTTAR_PRADESH = {0: 4731, 1: 2462, 2: 2406, 3: 1346, 4: 697, 5: 317, 6: 151, "7+": 73}
PAPERS_MODEL = fc.PoissonBetaBinomial(mu=0.52298, childless=None)
HALVING = fc.BetaGeometric(0.5, 0)
COLUMNS = ["misplaced", "misplaced_lower", "misplaced_upper"]


def enlarged(counts, factor):
    return fc.Counts({cell: count * factor for cell, count in counts.items()})


def moved(share, women):
    """Halving's own table, with this share of women moved from 1 to 2."""
    return enlarged({1: 0.5 - share, 2: 0.25 + share, 3: 0.125, "4+": 0.125}, women)


def codes(notes, severity):
    return [note.code for note in notes if note.severity == severity]


@pytest.fixture(scope="module")
def study(script):
    return script("misfit")


@pytest.mark.parametrize(("model", "index"), [(PAPERS_MODEL, 0.0177), (fc.StoppedSons(), 0.0024)])
def test_without_noise_it_is_the_index_of_dissimilarity(model, index):
    test = model.fit(enlarged(UTTAR_PRADESH, 10**5)).chi_square()
    assert [test.misplaced, *test.misplaced_interval] == pytest.approx([index] * 3, abs=1e-4)


def test_a_clear_misfit_has_the_interval_of_a_difference_of_shares():
    table = enlarged({1: 0.4, 2: 0.35, 3: 0.1, "4+": 0.15}, 10_000)
    test = HALVING.fit(table).chi_square()
    # The excess lies in 2 and 4+, which hold half of the women.
    reach = stats.norm.ppf(0.975) * np.sqrt(0.5 * 0.5 / 10_000)
    assert test.misplaced == pytest.approx(0.125)
    assert test.misplaced_interval == pytest.approx((0.125 - reach, 0.125 + reach), abs=1e-4)
    assert sorted(test.misplaced_classes.index) == ["1", "2"]
    assert test.misplaced_classes["share"].tolist() == pytest.approx([0.4, 0.4])


def test_a_perfect_table_is_no_proof_of_a_perfect_fit():
    small, large = (HALVING.fit(moved(0, women)).chi_square() for women in (400, 40_000))
    assert small.misplaced == small.misplaced_interval[0] == 0
    assert small.misplaced_interval[1] > 0.02 > large.misplaced_interval[1] > 0
    assert small.misplaced_classes.empty


@pytest.mark.parametrize("wrong", [np.zeros(60), np.eye(60)[0] * 20, np.full(60, 0.7), np.full(60, 5.0)])
def test_the_interval_covers_whatever_the_shape_of_the_misfit(wrong):
    bins = fitted_bins(result_of(HALVING.fit(moved(0, 400))), 5)
    rng, expected = np.random.default_rng(0), np.full(60, 1e4)
    signs = np.resize([1, -1], 60)
    samples = expected + signs * wrong + rng.normal(size=(300, 60))
    found = [measure_misfit(bins, observed, expected, np.eye(60), None) for observed in samples]
    truth = wrong.sum() / (2 * expected.sum())
    assert np.mean([own.lower <= truth <= own.upper for own in found]) >= 0.92
    # Noise alone would add 0.8 for each class.
    assert np.mean([own.estimate for own in found]) < (wrong.sum() + 0.1 * 60) / (2 * expected.sum())


@pytest.mark.parametrize(
    ("share", "women", "rejected", "matters"),
    [
        (0.01, 700_000, True, False),
        (0.03, 700_000, True, True),
        (0.06, 400, True, False),
        (0.03, 200, False, False),
    ],
)
def test_only_a_clear_and_large_misfit_is_warned_of(share, women, rejected, matters):
    fit = HALVING.fit(moved(share, women))
    test = fit.chi_square()
    assert (test.pvalue < 0.05, test.misfit_matters) == (rejected, matters)
    assert codes(test.notes, "warning") == ["rejected_model"] * matters
    assert ("size_of_misfit" in codes(test.notes, "note")) == (rejected and not matters)
    assert f"{test.misplaced:.1%}" in repr(test)
    assert f"{test.misplaced:.1%}" in repr(fit.summary())


def test_nothing_is_claimed_where_nothing_can_be_tested():
    test = fc.BetaGeometric().fit(fc.Counts({1: 50, 2: 22, "3+": 28})).chi_square()
    assert (test.pvalue, test.misplaced, test.misplaced_interval) == (None, None, None)
    assert not test.misfit_matters
    assert test.misplaced_classes.empty


def test_the_method_of_the_p_value_does_not_change_it():
    fit = PAPERS_MODEL.fit(fc.Counts(UTTAR_PRADESH))
    tests = [
        fit.chi_square(method=method, replicates=19) for method in ("asymptotic", "bootstrap", "corrected")
    ]
    assert len({(test.misplaced, test.misplaced_interval) for test in tests}) == 1
    assert tests[0].misplaced_classes.index[0] == "2"


def test_editing_a_table_of_a_test_does_not_change_the_next():
    fit = HALVING.fit(moved(0.03, 10_000))
    table = fit.chi_square().table
    table.loc["1", "observed"] = 0
    assert fit.chi_square().table.loc["1", "observed"] == pytest.approx(4700)


def test_sons_born_count_among_the_gaps_but_not_among_the_births(study):
    model = study.CASES["Mixture of rules, ML"].model
    families = study.table_of(study.sequences(0))
    test = model.replace(p_male=0.4).fit(families).chi_square()
    gaps = (test.table["observed"] - test.table["expected"]).abs()
    assert test.misplaced == pytest.approx(
        gaps.sum() / 2 / test.table["observed"].drop("sons born").sum(), rel=1e-3
    )
    assert test.misplaced_classes.index[0] == "sons born"


def test_each_group_has_its_own_share():
    counts = {"east": [16_000, 16_000, 2000, 6000], "west": [20_000, 14_000, 1000, 5000]}
    table = fc.Counts.from_values(
        np.repeat([1, 2, 3, 4] * 2, [*counts["east"], *counts["west"]]),
        covariates={"area": np.repeat(list(counts), 40_000)},
    )
    test = fc.BetaGeometric("~ area", 0).fit(table).chi_square(by="area")
    # Every class is many standard errors out, so nothing is taken off for noise.
    gaps = (test.table["observed"] - test.table["expected"]).abs().groupby("area").sum() / 80_000
    assert test.groups["misplaced"].tolist() == pytest.approx(gaps.tolist())
    assert test.misplaced == pytest.approx(gaps.mean())
    assert (test.groups["misplaced_lower"] < gaps).all()
    assert (gaps < test.groups["misplaced_upper"]).all()


@pytest.mark.parametrize(
    ("case", "women", "clustered"),
    [
        ("Sons and daughters, ML", 1000, False),
        ("First sons, censored, ML", 700_000, True),
        ("Intervals, censored, ML", 20_000, True),
    ],
)
def test_a_quick_version_of_the_study(study, case, women, clustered):
    """With 40 samples, each bound is failed by chance about 1 time in 100."""
    right, wrong = (study.trials(study.CASES[case], part, women, clustered, 40).mean() for part in (0, 1))
    assert right["estimate"] < 0.4 * right["raw"]
    assert right["warned"] <= 0.05
    assert wrong["covered"] >= 0.85


def test_comparisons_give_it_with_the_codes_of_their_notes():
    table = enlarged({0: 650, 1: 297, 2: 302, 3: 143, 4: 62, 5: 30, "6+": 18}, 10)
    fits = {"paper": PAPERS_MODEL.fit(table), "stopped": fc.StoppedSons().fit(table)}
    ranking, compared = fc.rank_models(fits), fc.compare(PAPERS_MODEL, table, ["mle"]).loc["mle"]
    for name, fit in fits.items():
        test = fit.chi_square()
        assert ranking.loc[name, ["pvalue", *COLUMNS]].tolist() == [
            test.pvalue,
            test.misplaced,
            *test.misplaced_interval,
        ]
    assert compared[COLUMNS].tolist() == ranking.loc["paper", COLUMNS].tolist()
    assert compared["misplaced_classes"].split("; ")[0] == "2"
    assert compared["note_codes"].split() == [*(note.code for note in fits["paper"].notes), "rejected_model"]
    (warning,) = ranking.attrs["notes"]
    assert (warning.code, warning.partition(":")[0]) == ("rejected_model", "paper")


def test_the_command_line_gives_it_as_json_and_csv(tmp_path, capsys):
    counts = {1: 4700, 2: 2800, 3: 1250, "4+": 1250}
    pd.Series(counts, name="count").rename_axis("first_son").to_csv(tmp_path / "sons.csv")
    options = ["--model=beta-geometric", "--fix=mu=0.5,theta=0", "--json", f"--out={tmp_path / 'out.csv'}"]
    with pytest.raises(SystemExit) as ended:
        main(["fit", str(tmp_path / "sons.csv"), *options])
    assert not ended.value.code
    test = HALVING.fit(fc.Counts(counts)).chi_square()
    shares = [test.misplaced, *test.misplaced_interval]
    record = json.loads(capsys.readouterr().out)["fits"][0]["chi_square"]
    assert [record[name] for name in COLUMNS] == pytest.approx(shares)
    assert record["misfit_matters"] is True
    assert {row["class"] for row in record["misplaced_classes"]} == {"1", "2"}
    assert pd.read_csv(tmp_path / "out.csv").loc[0, COLUMNS].tolist() == pytest.approx(shares)
