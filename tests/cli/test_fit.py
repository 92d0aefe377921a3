import zipfile
from pathlib import Path

import pandas as pd
import pytest

import fecund as fc

INPUTS = Path(__file__).parents[1] / "inputs"


def test_text_holds_estimates_intervals_test_and_notes(fecund):
    path = INPUTS / "same" / "title_and_total.csv"
    outcome, fit = fecund(f"fit '{path}'"), fc.PoissonBetaBinomial().fit(fc.read_counts(path))
    row = next(line for line in outcome.out.splitlines() if line.startswith("lam")).split()
    expected = [fit.params["lam"], fit.se["lam"], *fit.conf_int().loc["lam"]]
    assert [float(cell) for cell in row[1:5]] == pytest.approx(expected, rel=1e-4)
    for part in (
        "Chi-square 51.496 on 4 df",
        "0 2,180",
        "PoissonBetaBinomial is the default",
        "option --decimal",
    ):
        assert part in outcome.prose


def test_children_per_woman_in_uttar_pradesh(fecund):
    line = "fit nfhs3_sons.csv --where 'state=Uttar Pradesh' --where factor=residence --add-up"
    (fit,) = fecund(f"{line} --fix mu=0.52298 --free childless --json").json["fits"]
    assert round(fit["derived"]["mean_children"]["estimate"], 2) == 2.69
    assert fit["estimated"] == ["lam", "theta", "childless"]


def test_json_is_strict_at_boundaries(fecund):
    result = fecund("fit nfhs3_sons.csv --by state --by group --where factor=religion --json").json
    fits = {tuple(fit["group"].values()): fit for fit in result["fits"]}
    other = fits["Uttar Pradesh", "other"]
    assert (len(fits), other["params"]["lam"], other["chi_square"]["pvalue"]) == (5, "inf", None)
    assert sum(row["observed"] for row in other["chi_square"]["table"]) == other["n"] == 146


@pytest.mark.parametrize(
    ("text", "model"),
    [
        ("sons,women\n0,30\n1,20\n2,10\n3,5", "PoissonBetaBinomial"),
        ("sons/daughters,0,1,2\n0,9,8,3\n1,7,9,2", "PoissonBetaBinomial"),
        ("children,women\n0,30\n1,20\n2,10\n3,5", "StoppedSons"),
        ("cycles,couples\n1,30\n2,20\n3,10\n4+,25", "BetaGeometric"),
        ("order_of_son_2,n\n2,30\n3,20\n4,10\n5+,25", "BetaNegativeBinomial"),
        ("Months,12-17,18-23,24-35,36-47,48+\nBirths,10,25,50,30,20", "GammaWaitingTime"),
    ],
)
def test_the_data_choose_the_model(fecund, text, model):
    Path("data.csv").write_text(text)
    assert fecund("fit data.csv --json").json["model"] == model


def test_sequences_get_the_rule_mixture(fecund):
    result = fecund("fit birth_sequences_122.csv --fix min_children=3,p_male=0.512,never=0 --json").json
    assert (result["model"], result["fits"][0]["params"]["p_male"]) == ("StoppingRuleMixture", 0.512)


def test_unnamed_counts_from_one_up_need_a_model(fecund):
    Path("data.csv").write_text("1,30\n2,20\n3,10\n4+,25")
    assert "--model" in fecund("fit data.csv", code=2).err
    assert "BetaGeometric by" in fecund("fit data.csv --model beta_geometric").out


def test_labels_stay_text_and_fits_stay_in_their_folder(fecund):
    labels = ["[bold]x[/red] :smile:", "=cmd", "../up", "a b", "A/B"]
    rows = [(label, sons, women) for label in labels for sons, women in enumerate([30, 25, 12, 5])]
    pd.DataFrame(rows, columns=["g", "sons", "women"]).to_csv("data.csv", index=False)
    outcome = fecund("fit data.csv --by g --fix mu=0.5,theta=0 --save fits --out estimates.csv")
    assert outcome.out.count(labels[0]) == 2
    assert "'=cmd" in set(pd.read_csv("estimates.csv")["g"])
    saved = [fc.load(path) for path in Path("fits").iterdir()]
    assert [fit.params["lam"] for fit in saved] == pytest.approx([2 * 64 / 72] * 5)


@pytest.mark.parametrize(
    "line", ["fit data.csv --out", "fit data.csv --save", "compare data.csv --method mle --out"]
)
def test_the_input_is_not_overwritten(fecund, line):
    text = "sons,women\n0,30\n1,20\n2,10\n3,5"
    Path("data.csv").write_text(text)
    assert "overwritten" in fecund(f"{line} ./data.csv", code=2).err
    assert Path("data.csv").read_text() == text
    fecund(f"{line} other.csv")
    assert Path("other.csv").stat().st_size


def test_a_survey_keeps_its_design(fecund):
    line = "fit simulated_survey.csv.gz --measure families --where residence=rural --ages 25-39 --strata v024"
    (shown,) = fecund(f"{line} --json").json["fits"]
    survey = fc.read_survey(fc.data_path("simulated_survey.csv.gz"), strata="v024")
    fit = fc.PoissonBetaBinomial().fit(survey.subset(residence="rural").counts("families", ages=(25, 39)))
    assert shown["se"] == pytest.approx(fit.se.to_dict())
    assert shown["chi_square"]["method"] == "corrected"


def test_sampling_options_reach_the_sampler(fecund):
    Path("data.csv").write_text("cycles,couples\n1,30\n2,20\n3,10\n4+,25")
    line = "fit data.csv --method bayes --draws 200 --chains 2 --seed 5"
    (shown,) = fecund(f"{line} --json").json["fits"]
    fit = fc.BetaGeometric().fit(fc.read_counts("data.csv"), "bayes", draws=200, chains=2, seed=5)
    assert shown["params"] == pytest.approx(fit.params.to_dict())
    assert set(shown["diagnostics"]) == {"mu", "theta"}
    assert "Betta" in fecund(f"{line} --prior 'mu=Betta(2, 2)'", code=2).err


def test_a_zipped_survey_without_a_measure_asks_for_one(fecund):
    with zipfile.ZipFile("ZZIR62DT.ZIP", "w") as archive:
        archive.writestr("ZZIR62FL.DTA", "")
        archive.writestr("ZZIR62FL.MAP", "")
    assert "--measure sons" in fecund("fit ZZIR62DT.ZIP", code=2).prose


def test_unnamed_counts_are_said_to_be_taken_for_sons(fecund, tmp_path):
    (tmp_path / "x.csv").write_text("x,f\n0,50\n1,40\n2,20\n3,9\n4,2\n")
    (tmp_path / "sons.csv").write_text("sons,f\n0,50\n1,40\n2,20\n3,9\n4,2\n")
    assert "the file does not say" in fecund("fit x.csv --brief").prose
    assert "the file does not say" not in fecund("fit sons.csv --brief").prose
    unnamed, named = (fecund(f"fit {file} --json").json["fits"][0] for file in ("x.csv", "sons.csv"))
    assert unnamed["params"] == named["params"]
