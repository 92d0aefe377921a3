"""Waiting times between dates that are known only to the month. All the data here are simulated."""

import io
from pathlib import Path

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import fecund as fc
from fecund.estimation import mle
from fecund.estimation.fit import result_of
from fecund.estimation.inference.profile import jackknife_inflation
from fecund.estimation.laws.chances import Chances
from fecund.estimation.likelihood import Likelihood
from fecund.estimation.model import law_of
from fecund.files.tables.write import csv_text, tables_frame
from fecund.tables.table import tally_of

STEEP = fc.GammaWaitingTime(rate=0.8, shape=1.2, rest=0.81)


class OwnGamma(fc.GammaWaitingTime):
    """The same law, which fecund must now average by quadrature."""

    @staticmethod
    def logsf(x, rate, shape, rest):
        return fc.math.gamma_logsf(rate * (x - rest), shape)


class Weibull(fc.DurationModel):
    shape = fc.Parameter("positive")
    scale = fc.Parameter("positive")
    never = fc.Parameter("probability", default=0)

    @staticmethod
    def logp(x, shape, scale):
        return fc.math.log(shape / x) + shape * fc.math.log(x / scale) - (x / scale) ** shape


def survey_of(truth, women, seed, clusters=40, by_day=False):
    """Each woman has two births, dated by calendar month. Clusters have unequal weights."""
    rng = np.random.default_rng(seed)
    first, cluster = 1000 + 12 * rng.random(women), np.arange(women) % clusters
    second = first + 12 * truth.rvs(women, rng)
    dates = {"born1": first, "born2": second, "v008": second}
    for name, months in dates.items():
        year, month = np.divmod(months.astype(int) - 1, 12)
        days = {"year": 1900 + year, "month": month + 1, "day": 1 + (28 * (months % 1)).astype(int)}
        dates[name] = pd.to_datetime(days) if by_day else np.floor(months)
    frame = pd.DataFrame({"v005": rng.uniform(1, 3, clusters)[cluster], "v021": cluster} | dates)
    return fc.read_survey(frame, columns={"child_birth_date": "born*"}, progress=False)


def simulated(truth, women, seed, **options):
    return survey_of(truth, women, seed, **options).counts("intervals", parity=1)


def large_table(years, seed=0, followed=np.inf, window=np.inf):
    """The calendar months of these waits, each followed for up to so many months."""
    rng = np.random.default_rng(seed)
    began = rng.random(len(years))
    ended, interview = began + 12 * years, began + followed * rng.random(len(years))
    entry = np.maximum(np.floor(interview) - window + 1, 0) if window < np.inf else 0 * began
    rows = np.array([np.minimum(ended, interview), ended < interview, entry]).astype(int)[:, ended >= entry]
    keys, count = np.unique(np.ravel_multi_index(rows, (1200, 2, 1200)), return_counts=True)
    months, closed, entry = np.unravel_index(keys, (1200, 2, 1200))
    ends = np.maximum([months - closed / 2, np.where(closed, months + 0.5, np.inf), entry - 0.5], 0) / 12
    return fc.Counts.from_intervals(*ends[:2], count, entry=ends[2], calendar_months=True)


def errors(fit, truth):
    return [abs(fit.params[name] - truth.params[name]) / fit.se[name] for name in fit.estimated]


def chances(model, cells, by_cell=False):
    """Of cells given as (lower, upper, entry) in months."""
    table = tally_of(fc.Counts.from_intervals(0, 1 / 24, calendar_months=True)).unchecked(
        np.array(cells) / 12
    )
    values = {name: np.full((1, len(cells)), float(v)) for name, v in model.params.items()}
    return np.exp(Chances(law_of(model), table, by_cell).log_cells(values if by_cell else model.params)[0])


def closed_cells(months):
    return [(max(d - 0.5, 0), d + 0.5, 0) for d in months]


# --- The chances of cells ---


@pytest.mark.parametrize("by_cell", [False, True])
@pytest.mark.parametrize(
    ("rate", "shape", "rest"), [(0.9, 1.4, 0.8), (0.3, 0.4, 0.77), (8, 20, 0.7), (1, 1, 0)]
)
def test_a_closed_cell_has_the_density_under_a_triangle(rate, shape, rest, by_cell):
    """Far into both tails, and on both sides of the mean."""

    def exact(d):
        def height(wait):
            density = (rate / 12) ** shape * wait ** (shape - 1) * mp.exp(-rate / 12 * wait) / mp.gamma(shape)
            return density * (1 - abs(wait + 12 * rest - d))

        ends = sorted({max(d + step - 12 * rest, 0) for step in (-1, 0, 1)})
        # Scaled, since mpmath stops at an absolute error.
        scale = height((ends[0] + ends[-1]) / 2) if ends[1:] else 0
        with mp.workdps(30):
            return float(scale * mp.quad(lambda wait: height(wait) / scale, ends)) if scale else 0.0

    middle = round(12 * (rest + shape / rate))
    months = [0, 8, 9, 10, 11, middle - 1, middle, middle + 1, 400]
    found = chances(fc.GammaWaitingTime(rate, shape, rest), closed_cells(months), by_cell)
    assert found == pytest.approx([exact(d) for d in months], rel=1e-8, abs=0)


@pytest.mark.parametrize("by_cell", [False, True])
@pytest.mark.parametrize(
    ("model", "wait", "error"),
    [
        (STEEP.replace(never=0.2), stats.gamma(1.2, 12 * 0.81, 15), 1e-8),
        (OwnGamma(0.8, 1.2, 0.81, 0.2), stats.gamma(1.2, 12 * 0.81, 15), 1e-5),
        (Weibull(1.5, 2, 0.2), stats.weibull_min(1.5, 0, 24), 1e-7),
    ],
    ids=["gamma", "own gamma", "Weibull"],
)
def test_open_merged_and_late_cells_average_the_survival_over_a_month(model, wait, error, by_cell):
    def reaching(months):
        return 0.2 + 0.8 * integrate.quad(wait.sf, months - 0.5, months + 0.5, epsabs=1e-11)[0]

    expected = {
        (0, np.inf, 0): 1,
        (10, np.inf, 0): reaching(10),
        (0, 11.5, 0): 1 - reaching(11.5),
        (23.5, 47.5, 0): reaching(23.5) - reaching(47.5),
        (39.5, 40.5, 9.5): (reaching(39.5) - reaching(40.5)) / reaching(9.5),
        (70, np.inf, 10.5): reaching(70) / reaching(10.5),
    }
    assert chances(model, list(expected), by_cell) == pytest.approx(list(expected.values()), abs=error)


def test_a_density_with_a_pole_has_its_chances_in_the_first_months():
    wait = stats.weibull_min(0.8, 0, 24)
    reaching = [1, *(integrate.quad(wait.sf, d, d + 1)[0] for d in range(3))]
    assert chances(Weibull(0.8, 2), closed_cells(range(3))) == pytest.approx(-np.diff(reaching), rel=1e-4)


@pytest.mark.parametrize("model", [STEEP, Weibull(0.8, 2)], ids=["gamma", "Weibull"])
def test_the_chances_add_up_to_one(model):
    assert chances(model, [*closed_cells(range(60)), (59.5, np.inf, 0)]).sum() == pytest.approx(1, abs=1e-12)


# --- Estimates ---


@pytest.mark.parametrize("truth", [STEEP, fc.GammaWaitingTime(0.8, 1.8, 0.79)])
def test_a_survey_of_nfhs_size_recovers_the_truth(truth):
    """Taking d months as d ± ½ put shape 23 standard errors out, and rest 89."""
    assert max(errors(fc.GammaWaitingTime().fit(simulated(truth, 300_000, seed=0)), truth)) < 3


@pytest.mark.parametrize(
    ("model", "observed"),
    [
        (fc.GammaWaitingTime(never=None), {"followed": 180}),
        (fc.GammaWaitingTime(never=None), {"followed": 180, "window": 60}),
        (fc.GammaWaitingTime(never=None, min_interval=0.87), {"followed": 180}),
        (OwnGamma(never=None), {"followed": 180}),
    ],
    ids=["censored", "window", "cut", "own"],
)
def test_censored_and_truncated_intervals_recover_the_truth_and_pass_the_test(model, observed):
    truth = STEEP.replace(never=0.15)
    fit = model.fit(large_table(truth.rvs(300_000, 1), **observed))
    assert max(errors(fit, truth)) < 3
    assert fit.chi_square().pvalue > 0.01


def test_the_cut_is_where_the_first_month_kept_begins():
    """Even if no interval is in that month."""
    table = fc.Counts.from_intervals(
        (months := np.array([3, 9, 12, 20, 30]) - 0.5) / 12, (months + 1) / 12, 5, calendar_months=True
    )
    assert 12 * fc.GammaWaitingTime(shape=1, rest=0).fit(table).data.entry == pytest.approx(6.5)


def test_rest_may_lie_past_the_shortest_cell():
    """A wait of 9.7 months is sometimes 9 calendar months, a cell that ends at 9.5."""
    table = simulated(fc.GammaWaitingTime(0.6, 1, 9.7 / 12), 6000, seed=0)
    lower, upper = 12 * fc.GammaWaitingTime().fit(table).conf_int().loc["rest"]
    assert 9.3 < lower < 9.7 < upper < 9.9
    assert fc.GammaWaitingTime(rest=9.7 / 12).fit(table).converged
    with pytest.raises(fc.DataError, match="shorter than rest"):
        fc.GammaWaitingTime(rest=10 / 12).fit(table)


@pytest.mark.parametrize(("rest", "shortest"), [(0.5, 0), (0, 0), (0.5, 8)])
def test_the_moments_of_the_exact_chances_give_back_the_parameters(rest, shortest):
    """The wait is short, so that rounding to months adds much to its variance."""
    truth, months = fc.GammaWaitingTime(6, 4, rest), np.arange(shortest, 120)
    lower, upper, _ = np.array(cells := closed_cells(months)).T / 12
    table = fc.Counts.from_intervals(
        lower, upper, 1e6 * chances(truth, cells), entry=lower[0], calendar_months=True
    )
    fit = fc.GammaWaitingTime(rest=None if rest else 0, min_interval=0).fit(table, "moments")
    assert fit.params.to_dict() == pytest.approx(truth.params, rel=2e-3 if shortest else 1e-4)


def test_a_factor_in_every_parameter_is_the_groups_fitted_apart():
    tables = [large_table(STEEP.replace(rate=rate).rvs(3000, 2), followed=120) for rate in (0.6, 1)]
    rows = pd.concat([table.to_frame().assign(town=town) for town, table in enumerate(tables)])
    both = fc.read_counts(rows, covariates=["town"])
    for kind in (fc.GammaWaitingTime, OwnGamma):
        apart = sum(kind(rest=0.8).fit(table).loglik for table in tables)
        assert kind("~ town", "~ town", 0.8).fit(both).loglik == pytest.approx(apart, abs=1e-5)


def test_a_table_simulated_like_a_surveys_is_in_calendar_months():
    like = simulated(STEEP, 3000, seed=1)
    table = STEEP.simulate(300_000, like=like, seed=0)
    assert table.about["calendar_months"]
    assert max(errors(fc.GammaWaitingTime().fit(table), STEEP)) < 3


@pytest.mark.parametrize(
    "model", [fc.GammaWaitingTime(never=None), OwnGamma(never=None), Weibull(never=None)], ids=repr
)
def test_pymc_has_the_same_likelihood(model):
    import pymc as pm

    table = large_table(STEEP.replace(never=0.2).rvs(300, 3), followed=60, window=36)
    fit = model.fit(table)
    built = pm.do(model.to_pymc(table), {name: np.array(fit.params[name]) for name in fit.estimated})
    assert built["likelihood"].eval(mode="FAST_COMPILE") == pytest.approx(fit.loglik, abs=1e-7)


def test_a_posterior_recovers_the_truth():
    fit = fc.GammaWaitingTime().fit(
        large_table(STEEP.rvs(300_000, 4), followed=60), "bayes", draws=300, seed=0
    )
    assert max(errors(fit, STEEP)) < 3


# --- Profile intervals under a design ---


def test_one_step_gives_the_variance_of_refitting_without_each_cluster():
    """Where the likelihood is nearly a parabola, as it is in the rate."""
    truth = fc.GammaWaitingTime(1, 2.5, 0.72)
    result = result_of(truth.replace(rate=None).fit(simulated(truth, 3000, seed=1, clusters=8)))
    cells = result.table
    estimates = mle.estimate(likelihood := Likelihood(result.law, cells), cells.count[None] / cells.total)
    counts = np.maximum(cells.count - cells.design.totals(np.eye(len(cells))), 0)
    refitted = mle.estimate(likelihood, counts / counts.sum(axis=1, keepdims=True)).point
    # The design's own factor of 8/7 takes the place of the jackknife's 7/8.
    jackknife = 8 / 7 * 8 * refitted.var() * cells.total / estimates.covariance.item()
    found = jackknife_inflation(result.law, cells, result.estimate, np.array([True]))
    assert found == pytest.approx([jackknife], rel=0.01)
    assert result.inflation[0] < 0.85 * jackknife


@pytest.mark.parametrize("women", [12, 60])
@pytest.mark.parametrize("model", [fc.GammaWaitingTime(), fc.GammaWaitingTime(shape=1, min_interval=0)])
def test_a_small_survey_has_limits_around_its_estimate(model, women):
    fit = model.fit(simulated(fc.GammaWaitingTime(1, 2, 0.75), women, seed=2, clusters=6))
    lower, upper = fit.conf_int().loc["rest"]
    assert 0 <= lower <= fit.params["rest"] < upper < fit.data.upper.min() + 1 / 24


# --- Which tables are in calendar months ---


def test_dates_to_the_day_are_read_as_their_months():
    assert simulated(STEEP, 200, seed=0, by_day=True) == simulated(STEEP, 200, seed=0)


def test_a_written_table_is_read_back_as_calendar_months(tmp_path):
    table = survey_of(STEEP, 300, seed=0).counts("intervals", window=2)
    (tmp_path / "table.csv").write_text(csv_text(tables_frame({(): table}, [], "intervals")))
    rounded = pd.read_csv(io.StringIO(table.to_frame().to_csv(index=False, float_format="%.17g")))
    rounded = rounded.round({"lower": 4, "upper": 4, "entry": 4})
    for source in (tmp_path / "table.csv", table.to_frame(), rounded):
        read = fc.read_counts(source)
        assert read.about["calendar_months"]
        assert np.array_equal([read.lower, read.upper, read.entry], [table.lower, table.upper, table.entry])
    assert "calendar_months" not in fc.read_counts(table.to_frame().drop(columns="calendar_months")).about


def test_a_written_table_without_the_mark_is_noted_and_can_be_marked():
    table = survey_of(STEEP, 300, seed=0).counts("intervals", window=2)
    written = tables_frame({(): table}, [], "intervals")
    earlier = written.drop(columns="calendar_months")
    in_whole_months = pd.DataFrame({"lower_months": [9, 10], "upper_months": [10, 11], "count": [3, 4]})

    def is_noted(source, **options):
        return "perhaps_calendar_months" in {note.code for note in fc.read_counts(source, **options).notes}

    assert is_noted(earlier)
    assert not any([is_noted(written), is_noted(in_whole_months), is_noted(earlier, rounding="calendar")])
    assert fc.read_counts(earlier, rounding="calendar") == fc.read_counts(written)


def test_a_printed_table_is_in_calendar_months_only_if_the_user_says_so():
    printed = pd.DataFrame({"calendar months": ["0-17", "18", "19-35", "36+"], "births": [40, 11, 330, 520]})
    plain, marked = (fc.read_counts(printed, count="births", rounding=how) for how in (None, "calendar"))
    assert 12 * plain.upper == pytest.approx([18, 19, 36, np.inf])
    assert "calendar_months" not in plain.about
    assert 12 * marked.lower == pytest.approx([0, 17.5, 18.5, 35.5])
    assert marked.about["calendar_months"]
    with pytest.raises(fc.DataError, match="whole months"):
        fc.read_counts(pd.DataFrame({"years": [1, 2], "women": [3, 4]}), rounding="calendar")


@pytest.mark.parametrize(
    ("lower", "upper", "entry"), [(24, 36, 0), (8.5, 8.5, 0), (8.5, 9.5, 7), (9.2, np.inf, 0)]
)
def test_cells_that_are_not_calendar_months_cannot_be_marked(lower, upper, entry):
    with pytest.raises(fc.DataError, match="not in calendar months"):
        fc.Counts.from_intervals(lower / 12, upper / 12, entry=entry / 12, calendar_months=True)


def test_marked_and_plain_tables_keep_their_own_likelihoods():
    marked = large_table(STEEP.rvs(3000, 5), followed=120)
    plain = fc.Counts.from_intervals(marked.lower, marked.upper, marked.count)
    model = fc.GammaWaitingTime()
    together = model.fit_many({"marked": marked, "plain": plain})
    assert together["marked"].params["rest"] > together["plain"].params["rest"] + 0.005
    assert model.fit(marked + marked).loglik == pytest.approx(2 * together["marked"].loglik)
    mixed = model.fit(marked + plain)
    assert mixed.loglik == pytest.approx(2 * together["plain"].loglik)
    assert "calendar_months_lost" in {note.code for note in mixed.notes}
    assert [note.code for note in (marked + plain + marked).notes] == ["calendar_months_lost"]


def test_a_fit_saved_by_an_earlier_release_keeps_its_likelihood_and_says_so(tmp_path):
    fit = fc.load(Path(__file__).parent / "saved_fits" / "v1_simulated_free_rest.json")
    # As that release printed it.
    assert fit.chi_square().statistic == pytest.approx(1.6897, abs=1e-4)
    fit.save(tmp_path / "again.json")
    refitted = fc.GammaWaitingTime().fit(fit.data)
    assert refitted.loglik == pytest.approx(fit.loglik, abs=1e-6)
    for own in (fit, fc.load(tmp_path / "again.json"), refitted):
        assert [note.code for note in own.notes].count("months_taken_as_exact") == 1
