"""Colombia's World Fertility Survey of 1976 and the US NSFG of 2002, as they are published."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import fecund as fc
from fecund.surveys.survey import MEASURES


@pytest.fixture(scope="module")
def colombia_frame(reference_data):
    return pd.read_csv(reference_data / "wfs_colombia_1976.csv.gz")


@pytest.fixture(scope="module")
def colombia(reference_data):
    columns = {"interview_date": "v007", "birth_date": "v008", "marriage_date": "m012"}
    return fc.read_survey(
        reference_data / "wfs_colombia_1976.csv.gz",
        columns=columns | {"child_birth_date": "b*2", "child_sex": "b*3"},
        missing={"m012": [8888], "b*2": [8888], "b*3": [8]},
    )


@pytest.fixture(scope="module")
def nsfg(reference_data):
    women, pregnancies = (reference_data / f"nsfg_2002_{name}.csv.gz" for name in ("women", "pregnancies"))
    return fc.read_survey(women, births=pregnancies)


def test_colombias_tfr_is_that_published_by_rodriguez(colombia):
    assert colombia.fertility_rates(width=1).loc["TFR", "estimate"] == pytest.approx(4.527827, abs=5e-7)


def test_colombias_families_and_intervals(colombia, colombia_frame):
    sexes = colombia_frame.filter(regex=r"b\d\d3")
    sequences = ["".join({1: "B", 2: "G", 8: ""}[sex] for sex in row) for row in sexes.to_numpy()]
    table = colombia.counts("sequences")
    found = pd.Series(table.count, table.sequences).groupby(level=0).sum()
    assert found.to_dict() == pd.Series(sequences).value_counts().drop("").to_dict()
    # Each delivery starts an interval, and a 1 in bNN1 marks its first child.
    assert colombia.counts("intervals").total == (colombia_frame.filter(regex=r"b\d\d1") == 1).sum().sum()
    assert len(colombia.set_aside.query("`from` != 'first birth interval'")) == 0


def test_the_nsfgs_mean_and_design(nsfg):
    assert nsfg.mean().loc["children", "estimate"] == pytest.approx(1.276252, abs=5e-7)
    assert "168 clusters (secu), 84 strata (sest)" in repr(nsfg)


def test_the_nsfgs_histories_alone_give_its_mean(reference_data):
    women = pd.read_csv(reference_data / "nsfg_2002_women.csv.gz").drop(columns="parity")
    survey = fc.read_survey(women, births=reference_data / "nsfg_2002_pregnancies.csv.gz")
    assert survey.mean().loc["children", "estimate"] == pytest.approx(1.276, abs=0.005)


def test_the_nsfgs_rates_intervals_and_sequences_equal_direct_counts(nsfg, reference_data):
    women = pd.read_csv(reference_data / "nsfg_2002_women.csv.gz")
    faulty = nsfg.set_aside.astype({"id": int}).groupby("from")["id"].apply(list)
    women = women[~women["caseid"].isin(faulty["birth dates"])]
    live = pd.read_csv(reference_data / "nsfg_2002_pregnancies.csv.gz").query("outcome == 1").merge(women)
    recent = live.query("0 < cmintvw - datend <= 36")
    babies = recent["weight"] * recent["nbrnaliv"].replace(9, 1)
    births = np.bincount(((recent["datend"] - recent["cmbirth"]) // 60).astype(int), babies, 10)
    groups = [(women["cmintvw"] - ago - women["cmbirth"]) // 60 for ago in range(1, 37)]
    years = sum(np.bincount(group, women["weight"] / 12, 10) for group in groups)
    rates = nsfg.fertility_rates()["estimate"]
    assert list(rates) == pytest.approx([*(births[3:9] / years[3:9]), 5 * (births[3:9] / years[3:9]).sum()])
    assert rates.index[-1] == "TFR 15-44"

    assert nsfg.counts("intervals").total == pytest.approx(len(live.drop_duplicates(["caseid", "datend"])))
    first = live[~live["caseid"].isin(faulty["birth sexes"])].sort_values("datend", kind="stable")
    first, table = first.drop_duplicates("caseid"), nsfg.counts("sequences")
    boys_first = np.average([sequence[0] == "B" for sequence in table.sequences], weights=table.count)
    assert boys_first == pytest.approx(np.average(first["babysex1"] == 1, weights=first["weight"]))


def test_dhss_women_and_births_recodes_joined_give_the_published_tfr(reference_data):
    women = pd.read_csv(reference_data / "dhs_model_zzir62.csv.gz", usecols=lambda name: "_" not in name)
    survey = fc.read_survey(women, births=reference_data / "dhs_model_zzbr62.csv.gz")
    assert survey.fertility_rates().loc["TFR", "estimate"] == pytest.approx(4.718102, abs=5e-7)


@pytest.mark.parametrize(
    ("name", "identifier"), [("ipums_dhs_model_births.csv", "idhspid"), ("dhsrates_ADBR70.csv.gz", "caseid")]
)
def test_births_with_no_mothers_identifier_give_nothing_about_families(reference_data, name, identifier):
    survey = fc.read_survey(reference_data / name)
    for attempt in (
        survey.mean,
        survey.birth_intervals,
        *(partial(survey.counts, measure) for measure in MEASURES),
        partial(survey.child_mortality, by="birth_order"),
        partial(fc.missing_girls, survey),
        partial(fc.read_survey, reference_data / name, columns={"child_age_at_death": []}),
    ):
        with pytest.raises(fc.DataError, match=f"no {identifier} to tell whose birth"):
            attempt()
    for attempt in (survey.fertility_rates, survey.marital_status, survey.marriage_ages):
        with pytest.raises(fc.DataError, match="childless women"):
            attempt()
