"""The DHS Program's model data against DHS's own tables and demogsurv's README."""

import numpy as np
import pandas as pd
import pytest

import fecund as fc

STRATA = ["v024", "v025"]
WEALTH = ["poorest", "poorer", "middle", "richer", "richest"]
CODES = {
    "urban": ("v025", 1),
    "rural": ("v025", 2),
    **{f"region {code}": ("v024", code) for code in range(1, 5)},
    **{name: ("v106", code) for code, name in enumerate(["no education", "primary", "secondary", "higher"])},
    **{name: ("v190", code) for code, name in enumerate(WEALTH, 1)},
}


@pytest.fixture(scope="module", params=["dhs_model_zzir62.csv.gz", "dhs_model_zzir62_labelled.csv.gz"])
def path(request, reference_data):
    return reference_data / request.param


@pytest.fixture(scope="module")
def survey(path):
    return fc.read_survey(path, strata=STRATA)


def domain(survey, path, *names):
    if names == ("total",):
        return survey
    values = names if "labelled" in path.name else [CODES[name][1] for name in names]
    return survey.subset(**{CODES[names[0]][0]: values})


def printed(values, digits):
    return pytest.approx(values, abs=0.5 * 10**-digits + 1e-9)


def test_fertility_rates_and_their_errors_are_demogsurvs(path, reference_data):
    # demogsurv writes strata=~v024+v025, of which R's survey package uses only v024 for clusters.
    survey = fc.read_survey(path, strata="v024")
    rates = survey.fertility_rates()
    assert rates.loc["TFR", "estimate"] == printed(4.718102, 6)
    assert rates.loc["TFR", "se"] == printed(0.1949224, 7)
    published = pd.read_csv(reference_data / "ref_demogsurv_rates.csv").query(
        "not se_method.str.contains('jack', na=False)"
    )
    assert len(published) == 37
    for row in published.itertuples():
        group, _, age = row.domain.partition("age ")
        found = domain(survey, path, group.strip() or "total").fertility_rates().loc[age or "TFR"]
        assert found["estimate"] == printed(row.value, 8 if age else 6)
        assert np.isnan(row.se) or found["se"] == printed(row.se, 7)


def test_mean_children_and_their_errors_are_dhss_in_every_domain(survey, path, reference_data):
    assert survey.mean().to_numpy()[0] == printed([2.769, 0.076], 3)
    published = pd.read_csv(reference_data / "ref_dhs_appendixB_sampling_errors.csv")
    published = published[published["indicator"].str.startswith("Children ever born")]
    assert len(published) == 14
    for row in published.itertuples():
        group = domain(survey, path, row.domain.lower()).subset(
            ages=(40, 49) if "40" in row.indicator else None
        )
        assert len(group) == row.n_unweighted
        assert group.mean().to_numpy()[0] == printed([row.value, row.se], 3)


def test_children_ever_born_are_dhss_table(survey, reference_data):
    published = pd.read_csv(reference_data / "ref_dhs_table5_4_ceb.csv").query("group == 'all women'")
    tables = survey.counts("children", by="age_group") | {("Total",): survey.counts("children")}
    assert [age for (age,) in tables] == list(published["age"])
    for table, (_, row) in zip(tables.values(), published.iterrows(), strict=True):
        percent = 100 * np.bincount(np.minimum(table.lower, 10).astype(int), table.count, 11) / table.total
        assert percent == printed(row.filter(like="pct_").to_numpy(float), 1)
        assert table.count @ table.lower / table.total == printed(row["mean_ceb"], 2)


def test_birth_intervals_are_dhss_whole_table(survey, path, reference_data):
    groups = [["urban"], ["rural"], *([f"region {code}"] for code in range(1, 5))]
    groups += [
        ["no education"],
        ["primary"],
        ["secondary", "higher"],
        *([name] for name in WEALTH),
        ["total"],
    ]
    found = pd.concat(
        [
            *(survey.birth_intervals(ages=ages) for ages in [(15, 19), (20, 29), (30, 39), (40, 49)]),
            survey.birth_intervals(by="preceding_sex").loc[["male", "female"]],
            survey.birth_intervals(by="preceding_survival").loc[["living", "dead"]],
            survey.birth_intervals(by="birth_order"),
            *(domain(survey, path, *names).birth_intervals() for names in groups),
        ]
    )
    published = pd.read_csv(reference_data / "ref_dhs_table5_5_birth_intervals.csv")
    assert found.iloc[:, :6].to_numpy() == printed(published.filter(like="pct_").to_numpy(), 1)
    assert found["births"].to_numpy() == printed(published["n_weighted"].to_numpy(), 0)
    assert found["median"].to_numpy() == printed(published["median_months"].to_numpy(), 1)


def test_the_births_file_gives_the_same_tables_without_childless_women(survey, reference_data):
    births = fc.read_survey(reference_data / "dhs_model_zzbr62.csv.gz", strata=STRATA)
    for measure in ["first_son", "sequences", "intervals"]:
        assert births.counts(measure).labels == survey.counts(measure).labels
        assert births.counts(measure).count == pytest.approx(survey.counts(measure).count)
    mothers, everyone = births.counts("families"), survey.counts("families")
    assert mothers.mothers_only
    assert not everyone.mothers_only
    assert mothers.count / mothers.total == pytest.approx(everyone.count[1:] / everyone.count[1:].sum())
    with pytest.raises(fc.DataError, match="need childless women"):
        births.fertility_rates()


def test_the_default_strata_are_named_with_their_lone_cluster(path):
    survey = fc.read_survey(path)
    assert "27 strata (v022)" in repr(survey)
    assert any("Strata with one cluster: 1." in note for note in survey.notes)
    assert survey.set_aside.empty


def test_dhs_labels_of_marital_status(reference_data):
    survey = fc.read_survey(reference_data / "dhs_model_zzir62_v509_sample100.csv")
    assert (len(survey.subset(married=True)), len(survey.subset(married=False))) == (73, 27)
