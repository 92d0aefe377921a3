import html

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

import fecund as fc
from fecund.analysis.sections.son_preference import progression_finding
from fecund.cli.main import main

SIZES = [0.25, 0.12, 0.30, 0.18, 0.08, 0.04, 0.02, 0.01]
# The sons expected of 12,000 simulated women who have no regard to sex.
INDIFFERENT = {sons: 12_000 * binom.pmf(sons, range(8), 0.512) @ SIZES for sons in range(8)}
SONS = '[data.sons]\nfile = "sons.csv"\n'
FIT = '[fits.{0}]\ndata = "sons"\nmodel = "StoppedSons"\nfix = {{ {1} }}\n'


@pytest.fixture
def analyse(tmp_path):
    pd.Series(INDIFFERENT, name="count").round().rename_axis("sons").to_csv(tmp_path / "sons.csv")

    def run(text, out=None):
        (tmp_path / "a.toml").write_text(f"version = 1\n{text}", encoding="utf-8")
        return fc.run_analysis(tmp_path / "a.toml", out, progress=False)

    return run


def test_couples_with_no_regard_to_sex_give_a_positive_stop():
    fit = fc.StoppedSons().fit(fc.Counts(INDIFFERENT))
    assert [fit.params["stop"], *fit.conf_int().loc["stop"]] == pytest.approx([0.107, 0.057, 0.158], abs=5e-4)
    rng = np.random.default_rng(0)
    sons = rng.binomial(rng.choice(8, 12_000, p=SIZES), 0.512)
    assert fc.StoppedSons().fit(fc.Counts.from_values(sons)).conf_int().loc["stop", "lower"] > 0


def test_an_estimate_of_stop_comes_with_the_models_caveat(analyse, tmp_path, capsys):
    analysis = analyse(SONS + FIT.format("a", ""))
    fit, section = analysis.fits["a"]["all", "mle"], analysis.content.sections[0]
    (caveat,) = (note for note in fit.notes if note.code == "stop_is_an_excess")
    estimate, last = section.findings
    lower, upper = fit.conf_int().loc["stop"]
    assert (
        f"excess at exactly 2 sons, stop, is {fit.params['stop']:.3f} ({lower:.3f} to {upper:.3f})"
        in estimate
    )
    assert (last, section.caveats) == (caveat, (caveat,))
    with pytest.raises(SystemExit):
        main(["fit", str(tmp_path / "sons.csv"), "--model", "StoppedSons"])
    assert caveat in " ".join(capsys.readouterr().out.split())
    held = analyse(SONS + FIT.format("a", "stop = 0.1")).content.sections[0]
    assert (len(held.findings), held.caveats) == (1, ())


@pytest.mark.parametrize(("stop", "slight"), [(0.11, True), (0.3, False)])
def test_a_ranking_says_when_its_lead_is_slight(analyse, stop, slight):
    fits = FIT.format("a", "stop = 0.1") + FIT.format("b", f"stop = {stop}")
    analysis = analyse(f'{SONS}{fits}[rankings.r]\nfits = ["a", "b"]')
    assert (analysis.tables["ranking"]["delta_aic"].max() < 2) == slight
    assert ("too small to settle" in " ".join(analysis.content.sections[2].findings)) == slight


def test_a_failed_fit_has_no_numbers_beside_the_other_groups(tmp_path, capsys):
    tables = {"wide": [650, 297, 302, 143, 62, 30, 18], "narrow": [10, 500, 10]}
    rows = [(area, sons, n) for area, counts in tables.items() for sons, n in enumerate(counts)]
    pd.DataFrame(rows, columns=["area", "sons", "count"]).to_csv(tmp_path / "sons.csv", index=False)
    with pytest.raises(SystemExit):
        main(
            ["fit", str(tmp_path / "sons.csv"), "--by=area", "--fix=lam=3.69", "--method=moments", "--brief"]
        )
    lines = [line.split() for line in capsys.readouterr().out.splitlines() if line.startswith("narrow ")]
    assert [word for line in lines for word in line[1:]] == ["520", "no"]


@pytest.mark.parametrize(("stopping_at_a_boy", "is_evidence"), [(20, False), (90, True)])
def test_the_verdict_on_son_preference_follows_its_test(stopping_at_a_boy, is_evidence):
    test = fc.son_preference_test({"B": stopping_at_a_boy, "BG": 10, "BB": 10, "G": 20, "GB": 10, "GG": 11})
    finding = progression_finding(test)
    assert (test.pvalue < 0.05) == is_evidence
    assert ("That is evidence" in finding, "nor proof of none" in finding) == (is_evidence, not is_evidence)
    assert f"{100 * test.difference:.1f} percentage points more often" in finding


def test_a_projection_is_no_forecast_and_names_the_rejected_fit_that_it_uses(bundled):
    analysis = bundled("simulated_survey")
    sections = {section.title: section for section in analysis.content.sections}
    pvalues = analysis.tables["chi_square"].set_index("fit")["p"]
    assert pvalues["families"] < 0.05 < pvalues["intervals"]
    rejected = [title for title, s in sections.items() if "rejected_model" in [n.code for n in s.warnings]]
    assert rejected == ["Sons and daughters"]
    assert "no forecast" in sections["Projection"].findings[0]
    # That fit gives only the chance of a son, so its misfit is noted and not warned of.
    (note,) = (note for note in sections["Projection"].notes if note.code.endswith("_rejected_fit"))
    assert (note.code, note.is_warning) == ("shaped_by_rejected_fit", False)
    assert note.endswith(
        ": the Poisson beta-binomial model, fitted by maximum likelihood to sons and daughters."
    )
    backtest = sections["Back-test of the waiting times"]
    assert backtest.warnings == ()
    rows = analysis.tables["backtest"]
    worst = rows.loc[rows["error"].abs().idxmax()]
    assert abs(worst["predicted"] - worst["observed"]) < 2 * worst["se"]
    assert "may be chance" in backtest.findings[0]


@pytest.mark.parametrize("groups", ["", 'groups = ["a"]'])
def test_a_tables_notes_reach_the_run_and_the_report_however_many_groups(
    analyse, tmp_path, capsys, groups, no_pictures
):
    rows = [(area, sons, round(n / 9)) for area in "abcdef" for sons, n in INDIFFERENT.items()]
    frame = pd.DataFrame([*rows, ("f", "5+", 5)], columns=["area", "sons", "count"])
    frame.to_csv(tmp_path / "sons.csv", index=False)
    notes = fc.read_counts(tmp_path / "sons.csv", by="area", add_up=True)["f",].notes
    notes = [note for note in notes if note.severity != "routine"]
    assert notes
    text = f'{SONS}by = "area"\nadd_up = true\n{FIT.format("a", "stop = 0")}chi_square = false\n{groups}'
    (tmp_path / "a.toml").write_text(f"version = 1\n{text}")
    with pytest.raises(SystemExit):
        main(["run", str(tmp_path / "a.toml"), "--out", str(tmp_path / "out"), "--full"])
    printed = " ".join(capsys.readouterr().out.split())
    page = html.unescape((tmp_path / "out" / "report.html").read_text(encoding="utf-8"))
    assert all(note in printed and note in page.split('class="notes"', 1)[1] for note in notes)


def test_the_report_and_its_plots_hold_no_control_character(analyse, tmp_path):
    title = 'title = "a\\u001b[31m\\u202eb"\n'
    analysis = analyse(title + SONS + FIT.format("a", "stop = 0"), tmp_path / "out")
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert not {"\x1b", "\u202e"} & set(page + repr(analysis) + analysis._repr_html_())
    ax = fc.plot.forest({"a\x07\udce9": analysis.fits["a"]["all", "mle"]}, "mean")
    assert [label.get_text() for label in ax.get_yticklabels()] == ["a\ufffd"]


@pytest.mark.parametrize(("stop", "carried"), [(None, True), (0.1, False)])
def test_a_fit_carries_the_caveat_on_stop_only_if_it_is_estimated(stop, carried):
    codes = [note.code for note in fc.StoppedSons(stop=stop).fit(fc.Counts(INDIFFERENT)).notes]
    assert ("stop_is_an_excess" in codes) == carried


def test_compare_prints_no_number_of_a_failed_fit(tmp_path, capsys):
    (tmp_path / "sons.csv").write_text("sons,count\n0,10\n1,500\n2,10\n")
    with pytest.raises(SystemExit):
        main(["compare", str(tmp_path / "sons.csv"), "--fix", "lam=3", "--method", "moments,mle"])
    printed = capsys.readouterr().out.splitlines()
    rows = {line.split()[0]: line for line in printed if line.split()[:1] in (["moments"], ["mle"])}
    assert not any(map(str.isdigit, rows["moments"]))
    assert any(map(str.isdigit, rows["mle"]))
