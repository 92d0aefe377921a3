import numpy as np
import pandas as pd
import pytest

import fecund as fc
from fecund.files.tables.write import tables_frame, write_csv


def written(tmp_path, text):
    (tmp_path / "table.csv").write_text(text.replace(" ", "\n").replace("~", " "))
    return tmp_path / "table.csv"


def test_records_read_as_from_values(women):
    names = ["age", "place", "years"]
    frame = women.assign(place=pd.Categorical(women["place"], ["village", "city", "town"]))
    expected = fc.Counts.from_values(frame["children"], covariates=frame[names])
    assert fc.read_counts(frame, covariates=names) == expected
    sexes = frame.assign(sons=frame["age"] % 3, daughters=frame["age"] % 4).drop(columns="children")
    families = fc.FamilyTable.from_values(sexes["sons"], sexes["daughters"], covariates=sexes[names])
    assert fc.read_families(sexes, covariates=names) == families


@pytest.mark.parametrize(
    "text",
    [
        "place,sons,women town,0,5 town,1+,7 town,Total,12 city,0,3 city,1+,4 city,Total,7",
        "place,sons,women town,0,5 ,1+,7 city,0,3 ,1+,4",
        "place,0,1+,Total town,5,7,12 city,3,4,7",
    ],
)
def test_long_merged_and_across_layouts(tmp_path, text):
    frame = fc.read_counts(written(tmp_path, text), covariates="place").to_frame()
    assert frame[["cell", "place", "count"]].to_numpy().tolist() == [
        ["0", "city", 3],
        ["0", "town", 5],
        ["1+", "city", 4],
        ["1+", "town", 7],
    ]


def test_durations_keep_their_censoring_and_report_missing_covariates(tmp_path):
    path = written(tmp_path, "months,event,age 12,1,20 30,0,25 18,1,don't~know 24,1,99")
    table = fc.read_counts(path, covariates="age")
    np.testing.assert_array_equal(table.covariates["age"], [20, np.nan, 99, 25])
    assert np.isinf(table.upper).tolist() == [False, False, False, True]
    assert sum("age in 1 row" in note for note in table.notes) == 1
    assert any("has 99, far from" in note for note in table.notes)


@pytest.mark.parametrize(
    ("text", "name", "cause"),
    [
        ("sons,age,women 0,20,5 1,20,3 0,20,4", "age", "also in row 2"),
        ("sons,age,women 0,20,5 1,21,3 0,2o,4 1,23,4", "age", "row 4: '2o'"),
        ("sons,age,women 0,20,5 1,20,3", "agee", "no column 'agee'"),
        ("sons,x,x_level_code,women 0,a,1,5 1,a,2,3", "x", "one number"),
        ("sons,age,women 0,20,5 1,20,3", "sons", "cannot be a covariate"),
    ],
)
def test_faulty_covariates_are_refused(tmp_path, text, name, cause):
    with pytest.raises(fc.DataError, match=cause):
        fc.read_counts(written(tmp_path, text), value="sons", covariates=name)


@pytest.fixture(scope="module")
def survey():
    frame = pd.read_csv(fc.data_path("simulated_survey.csv.gz")).iloc[::12]
    frame = frame.assign(v106=np.resize([0, 1, 2, 9], len(frame)), v190=np.resize([1, 2, 3], len(frame)))
    labels = {"v106": {0: "none", 1: "primary", 2: "higher", 9: "missing"}}
    return fc.read_survey(frame, labels=labels)


@pytest.mark.parametrize("measure", ["sons", "families", "first_son", "intervals"])
def test_an_exported_table_reads_back_the_same(survey, tmp_path, measure):
    names = ["education", "wealth", "age", *(["sons", "daughters", "date"] * (measure == "intervals"))]
    tables = survey.counts(
        measure, by="residence", covariates=names, window=5 if measure == "intervals" else None
    )
    write_csv(tables_frame(tables, ["residence"], measure), tmp_path / "out.csv")
    read = fc.read_families if measure == "families" else fc.read_counts
    assert read(tmp_path / "out.csv", by="residence", covariates=names) == tables


def test_what_takes_no_covariates_ignores_them(survey):
    split, plain = (survey.counts("sons", by="residence", covariates=c) for c in (["age", "education"], None))
    assert fc.contingency_test(split).pvalue == pytest.approx(fc.contingency_test(plain).pvalue)
    split, plain = (survey.counts("first_son", covariates=c) for c in (["age", "education"], None))
    for study in (
        lambda table: fc.heterogeneity_test(fc.BetaGeometric(), table).table,
        lambda table: fc.compare(fc.BetaGeometric(), table, ["moments", "mle"]).drop(
            columns=["notes", "note_codes"]
        ),
        lambda table: fc.BetaGeometric(0.5, 0.1).simulate(500, seed=1, like=table).to_frame(),
    ):
        pd.testing.assert_frame_equal(study(split), study(plain))


def test_added_tables_keep_the_order_of_their_levels():
    def table(*levels):
        return fc.Counts.from_values([1] * len(levels), covariates={"x": pd.Categorical(levels, levels)})

    both = table("primary", "higher") + table("none", "primary")
    assert list(both.covariates["x"].cat.categories) == ["none", "primary", "higher"]
    assert both.count.tolist() == [1, 2, 1]


@pytest.mark.parametrize(("formula", "noted"), [("~ place", True), ("~ C(place, reference='town')", False)])
def test_groups_with_different_reference_levels_get_a_note(women, formula, noted):
    kept = women[women["works"] | (women["place"] != "city")].head(200)
    tables = fc.read_counts(kept, value="children", layout="records", by="works", covariates="place")
    fits = fc.StoppedSons(formula, 0, 0, 0).fit_many(tables)
    assert all(
        ("reference_levels_differ" in [note.code for note in fit.notes]) == noted for fit in fits.values()
    )
