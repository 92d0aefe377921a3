import dataclasses

import numpy as np
import pytest
from scipy import stats
from statsmodels.duration.survfunc import SurvfuncRight

import fecund as fc
from fecund.estimation.fit import result_of
from fecund.estimation.result import Posterior

FIRST_SON = fc.Counts({1: 520, 2: 210, 3: 130, 4: 80, "5+": 60})


def texts(ax):
    return [text.get_text() for text in ax.texts]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def segments(ax):
    """The ends of each row's interval."""
    return np.array([line[:, 0] for line in ax.collections[-1].get_segments()])


def test_rootogram_hangs_observed_counts_from_scipys_expected_ones(ax):
    assert fc.plot.rootogram(fc.BetaGeometric(0.5, 0).fit(FIRST_SON), ax=ax) is ax
    expected = 1000 * np.append(stats.geom.pmf([1, 2, 3, 4], 0.5), stats.geom.sf(4, 0.5))
    bars = ax.containers[0]
    assert [bar.get_height() ** 2 for bar in bars] == pytest.approx(FIRST_SON.count)
    assert [(bar.get_y() + bar.get_height()) ** 2 for bar in bars] == pytest.approx(expected)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["1", "2", "3", "4", "5+"]
    assert [float(label.get_text()) for label in ax.get_yticklabels()] == pytest.approx(ax.get_yticks() ** 2)
    assert texts(ax)[:3] == ["+20", "−40", "+5"]
    assert [text.get_text() for text in ax.texts if text.get_weight() == "bold"] == ["−40", "+18"]
    assert ax.get_xlabel() == "Births until the first son"


def test_the_range_of_chance_holds_about_95_percent_of_simulated_bars(ax):
    fit = fc.BetaGeometric(0.5, 0).fit(FIRST_SON)
    strip = fc.plot.rootogram(fit, ax=ax).patches[-1].get_data().values
    chance = np.array([8, 4, 2, 1, 1]) / 16
    counts = np.random.default_rng(0).multinomial(1000, chance, 5000)
    inside = (np.abs(np.sqrt(counts) - np.sqrt(1000 * chance)) < strip).mean(axis=0)
    assert inside == pytest.approx([0.954] * 5, abs=0.015)


def test_a_clustered_survey_widens_the_range_of_chance(survey):
    table, model = survey.counts("children"), fc.StoppedSons(stop=0)
    plots = [fc.plot.rootogram(model.fit(each)) for each in (table, table.without_design())]
    clustered, simple = (plot.patches[-1].get_data().values for plot in plots)
    assert np.median(clustered / simple) > 1.1
    assert plots[0].get_xlabel() == "Children ever born"


def test_rootogram_of_sequences_leaves_out_the_count_of_sons(ax):
    rules = [fc.StoppingRule(sons=1, max_children=2), fc.StoppingRule(max_children=2)]
    model = fc.StoppingRuleMixture(rules, never=0.1, never_rise=0)
    fit = model.fit({"B": 40, "G": 10, "BB": 30, "BG": 30, "GB": 50, "GG": 50})
    assert sum(bar.get_height() ** 2 for bar in fc.plot.rootogram(fit, ax=ax).containers[0]) == pytest.approx(
        160
    )


def test_a_failed_fit_is_stamped(fits, ax):
    assert "NO VALID SOLUTION\nnot a result" in texts(fc.plot.rootogram(fits["no solution"], ax=ax))
    unsettled = fc.Fit(dataclasses.replace(result_of(fits["regular"]), converged=False))
    assert "NOT CONVERGED\nnot a result" in texts(fc.plot.rootogram(unsettled))
    assert not any("not a result" in text for text in texts(fc.plot.rootogram(fits["regular"])))


def test_survival_matches_statsmodels_under_late_entry_and_censoring(ax):
    rng = np.random.default_rng(0)
    wait, entry = 0.75 + rng.gamma(2, 1, 500), np.maximum(rng.uniform(1, 2.5, 500), 1.5)
    limit = entry + rng.uniform(0.1, 8, 500)
    wait, entry, limit = (values[wait > entry + 0.01] for values in (wait, entry, limit))
    time, ended = np.minimum(wait, limit), wait < limit
    table = fc.Counts.from_intervals(time - 1e-6, np.where(ended, time + 1e-6, np.inf), entry=entry)
    fit = fc.GammaWaitingTime(shape=2, rest=0.75).fit(table)
    steps, curve = fc.plot.survival(fit, ax=ax).lines

    reference = SurvfuncRight(time, ended, entry=entry)
    assert steps.get_xdata()[1:] == pytest.approx(reference.surv_times)
    assert steps.get_ydata()[1:] == pytest.approx(reference.surv_prob)
    band, middle = ax.collections[0].get_paths()[0].vertices, len(reference.surv_times) // 2
    heights = band[np.isclose(band[:, 0], reference.surv_times[middle], atol=1e-7), 1]
    assert heights.max() - reference.surv_prob[middle - 1] == pytest.approx(
        1.96 * reference.surv_prob_se[middle - 1], rel=0.03
    )
    law = stats.gamma(2, 0.75, 1 / fit.params["rate"])
    assert curve.get_ydata() == pytest.approx(law.sf(curve.get_xdata()) / law.sf(1.5))
    assert "waiting at 1.5 years" in ax.get_ylabel()


def test_survival_of_a_count_is_the_share_above_each_value(ax):
    fc.plot.survival(fc.BetaGeometric(0.5, 0).fit(FIRST_SON), ax=ax)
    points, curve = ax.lines[0].get_xydata(), ax.lines[-1].get_xydata()
    assert points == pytest.approx(np.array([[1, 0.48], [2, 0.27], [3, 0.14], [4, 0.06]]))
    assert curve[:, 1] == pytest.approx(stats.geom.sf(curve[:, 0], 0.5))


def test_backtest_sets_predicted_beside_observed(survey, intervals, ax):
    table = fc.backtest(survey, intervals)
    fc.plot.backtest(table, ax=ax)
    assert list(ax.lines[0].get_ydata()) == pytest.approx(table["observed"].tolist())
    assert ax.lines[-1].get_ydata() == pytest.approx(table["predicted"].tolist())
    assert [float(text[:-1].replace("−", "-")) for text in texts(ax)] == (100 * table["error"]).round(
        1
    ).tolist()


def test_forest_shows_limits_infinities_and_failures(fits, ax):
    fc.plot.forest(fits, "theta", ax=ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == list(fits)
    drawn = segments(ax)
    assert len(drawn) == 3
    assert drawn[0] == pytest.approx(fits["regular"].conf_int().loc["theta"].tolist())
    assert {text.get_text(): text.get_position()[1] for text in ax.texts} == {"∞": 1, "no valid solution": 3}
    arrows, estimates, bounded, _ = (line.get_ydata().tolist() for line in ax.lines)
    assert (arrows, estimates, bounded) == ([1, 2], [0], [2])
    assert np.isfinite(ax.get_xlim()).all()


def test_forest_of_nothing_but_failures_draws_no_estimate(fits, ax):
    fc.plot.forest({("a", r"$\bad$"): fits["no solution"]}, "mu", ax=ax)
    assert not any(len(line.get_xdata()) for line in ax.lines)
    assert ax.get_yticklabels()[0].get_text() == r"a, $\bad$"


def test_forest_sorts_many_groups_and_drops_their_names(ax):
    tables = {seed: fc.BetaGeometric(0.5, 0).simulate(100, seed=seed) for seed in range(100)}
    many = fc.BetaGeometric(theta=0).fit_many(tables, "moments")
    fc.plot.forest(many, "mu", ax=ax)
    assert ax.lines[1].get_xdata() == pytest.approx(sorted(fit.params["mu"] for fit in many.values()))
    assert ax.get_ylabel() == "100 groups, in order of estimate"


def test_estimators_gives_each_parameter_and_mean_a_panel(nfhs3, ax):
    model, table = fc.PoissonBetaBinomial(mu=0.52), nfhs3["Bihar", "residence", "rural"]
    both = [model.fit(table, method) for method in ("moments", "mle")]
    panels = fc.plot.estimators(both, level=0.9, ax=ax)
    assert [panel.get_xlabel().split()[0] for panel in panels] == ["lam", "theta", "mean_children"]
    assert list(panels) == ax.figure.axes
    assert segments(panels[0]) == pytest.approx(np.array([fit.conf_int(0.9).loc["lam"] for fit in both]))
    mean, se = both[1].derived.loc["mean_children"]
    assert segments(panels[2])[1] == pytest.approx(stats.norm(mean, se).interval(0.9))
    assert legend(fc.plot.estimators(both, "mu")) == ["95% interval", "Held"]


@pytest.mark.parametrize("level", [0.95, 0.9999])
def test_profile_is_the_geometric_likelihood_and_meets_the_line_at_its_limits(level, ax):
    fit = fc.BetaGeometric(theta=0).fit(FIRST_SON, "moments")
    curve, line, _ = fc.plot.profile(fit, "mu", level=level, ax=ax).lines
    sons, daughters = 940, 210 + 2 * 130 + 3 * 80 + 4 * 60
    mu, best = curve.get_xdata(), sons / (sons + daughters)
    fall = sons * np.log(mu / best) + daughters * np.log((1 - mu) / (1 - best))
    assert curve.get_ydata() == pytest.approx(fall, abs=1e-6)
    assert line.get_ydata()[0] == pytest.approx(-stats.chi2.ppf(level, 1) / 2)
    assert np.isclose(fall, line.get_ydata()[0], atol=1e-3).sum() == 2


def test_a_surveys_profile_meets_the_line_at_its_design_based_limits(intervals, ax):
    curve, line, _ = fc.plot.profile(intervals, "never", ax=ax).lines
    at_limits = np.interp(intervals.conf_int().loc["never"], *curve.get_data())
    assert at_limits == pytest.approx(line.get_ydata(), abs=1e-3)


def test_profile_of_an_infinite_estimate(fits, ax):
    fc.plot.profile(fits["theta infinite"], "theta", ax=ax)
    assert legend(ax) == ["Estimate ∞", "95% interval 1.987 to ∞"]
    assert ax.lines[-1].get_marker() == ">"
    assert np.isfinite(ax.lines[0].get_xydata()).all()


def test_posterior_is_a_density_shaded_over_the_credible_interval(ax):
    fit = fc.BetaGeometric().fit(FIRST_SON, "bayes", draws=200, progress=False)
    whole, shaded, _ = (patch.get_data() for patch in fc.plot.posterior(fit, "mu", ax=ax).patches)
    assert whole.values @ np.diff(whole.edges) == pytest.approx(1, abs=0.01)
    assert shaded.edges[[0, -1]] == pytest.approx(fit.conf_int().loc["mu"].tolist())
    assert ax.lines[0].get_xdata()[0] == pytest.approx(fit.params["mu"])


def test_posterior_of_a_derived_quantity(ax):
    fit = fc.PoissonBetaBinomial(mu=0.5, theta=0, childless=0.25).fit(FIRST_SON)
    draws = np.linspace(3, 5, 401).reshape(1, -1, 1)
    fit = fc.Fit(dataclasses.replace(result_of(fit), method="bayes", posterior=Posterior(draws, {}, {}, {})))
    fc.plot.posterior(fit, "mean_children", level=0.8, ax=ax)
    assert legend(ax)[1] == "80% interval 2.400 to 3.600"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fc.plot.rootogram(fit.data), "takes a Fit, not a Counts"),
        (lambda fit: fc.plot.rootogram(fit, ax=[]), "one matplotlib Axes"),
        (lambda fit: fc.plot.survival(fit), "Use plot.rootogram"),
        (lambda fit: fc.plot.posterior(fit, "mu"), "method='bayes'"),
        (lambda fit: fc.plot.profile(fit, "lamb"), "Did you mean 'lam'"),
        (lambda fit: fc.plot.forest({"a": fit}, "thetta"), "Did you mean 'theta'"),
        (lambda fit: fc.plot.forest({"a": fit}, "mu", level=95), "between 0 and 1"),
        (lambda fit: fc.plot.forest(fit, "mu"), "fits by group"),
        (lambda fit: fc.plot.estimators(fit.conf_int()), "one or more fits"),
        (lambda fit: fc.plot.backtest(fit.conf_int()), "fecund.backtest"),
    ],
)
def test_wrong_arguments_name_the_remedy(fits, call, message):
    with pytest.raises(fc.DataError, match=message):
        call(fits["regular"])
