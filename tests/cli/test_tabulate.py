import io

import numpy as np
import pandas as pd
import pytest

import fecund as fc

FILE = "simulated_survey.csv.gz"


@pytest.fixture(scope="module")
def survey():
    return fc.read_survey(fc.data_path(FILE))


@pytest.mark.parametrize(
    ("flags", "options", "read"),
    [
        ("sons --ages 30-49", {"ages": (30, 49)}, fc.read_counts),
        ("first_son --sons 2", {"sons": 2}, fc.read_counts),
        ("intervals --window 5 --parity 1-2", {"window": 5, "parity": (1, 2)}, fc.read_counts),
        ("families", {}, fc.read_families),
        ("sequences", {}, fc.read_sequences),
    ],
)
def test_tables_are_read_back(fecund, survey, flags, options, read):
    outcome = fecund(f"tabulate {FILE} --by residence --out out.csv --measure {flags}")
    expected = survey.counts(flags.split()[0], by="residence", **options)
    assert read("out.csv", by="residence") == expected
    assert "not the design" in outcome.prose


def test_a_pipe_gets_csv_alone(fecund, survey):
    outcome = fecund(f"tabulate {FILE} --measure fertility_rates --years 5")
    frame = pd.read_csv(io.StringIO(outcome.out), index_col="age")
    np.testing.assert_allclose(frame, survey.fertility_rates(years=5), rtol=1e-12)
    assert frame.index[-1] == "TFR"
    assert "Design" in outcome.err


@pytest.mark.parametrize(
    ("measure", "column"),
    [
        ("marital_status", "married"),
        ("marriage_ages", "estimate"),
        ("birth_intervals --by birth_order", "birth_order"),
        ("mean_sons --by region", "se"),
        ("set_aside", "reason"),
    ],
)
def test_other_measures(fecund, measure, column):
    assert column in pd.read_csv(io.StringIO(fecund(f"tabulate {FILE} --measure {measure}").out))


def test_colombia_as_it_is_published(fecund, reference_data):
    roles = "interview_date=v007,birth_date=v008,child_birth_date=b*2,child_sex=b*3"
    line = f"tabulate {reference_data}/wfs_colombia_1976.csv.gz --columns {roles} --measure fertility_rates"
    assert "give --missing 'b*2=8888'." in fecund(line, code=2).err
    rates = pd.read_csv(
        io.StringIO(fecund(f"{line} --width 1 --missing b*2=8888,9999,b*3=8").out), index_col="age"
    )
    assert rates.loc["TFR", "estimate"] == pytest.approx(4.527827, abs=5e-7)


def test_the_nsfgs_two_files(fecund, reference_data):
    files = f"{reference_data}/nsfg_2002_women.csv.gz --births {reference_data}/nsfg_2002_pregnancies.csv.gz"
    mean = pd.read_csv(io.StringIO(fecund(f"tabulate {files} --measure mean_children").out))
    assert mean["estimate"][0] == pytest.approx(1.276252, abs=5e-7)
    assert "\nTFR 15-44," in fecund(f"tabulate {files} --measure fertility_rates").out
    fecund(f"tabulate {files} --measure sequences --out sequences.csv")
    assert fc.read_sequences("sequences.csv").total == pytest.approx(4398)
    assert fecund(f"fit {files} --measure intervals --free never --json").json["fits"][0]["converged"]


def test_the_remedies_that_errors_name_exist(fecund, tmp_path):
    (tmp_path / "women.csv").write_text(
        "caseid!v008!wed\n1!02/03/2020!ledig\n2!02/03/2020!married\n", "cp1251"
    )
    (tmp_path / "births.csv").write_text("caseid!b3\n2!04/05/2015\n")
    line = "tabulate women.csv --births births.csv --separator ! --encoding cp1251 --measure intervals"
    assert "--date-order dmy or --date-order mdy" in fecund(line, code=2).err
    line += " --date-order mdy --columns marital_status=wed"
    married = line.replace("intervals", "children --by married")
    assert "--labels wed:ledig=meaning" in fecund(married, code=2).err
    groups = pd.read_csv(io.StringIO(fecund(f"{married} --labels wed:ledig=single").out))
    assert list(groups["married"]) == [False, True]
    births = (tmp_path / "births.csv").read_bytes()
    assert "is the input" in fecund(f"{line} --out births.csv", code=2).err
    assert (tmp_path / "births.csv").read_bytes() == births
    fecund(f"{line} --labels wed:ledig=single --out out.csv")
    assert list(fc.read_counts("out.csv").lower * 12) == pytest.approx([58])


def test_child_mortality_and_the_sexes_of_births(fecund, reference_data):
    rates = fecund(f"tabulate {reference_data}/dhsrates_ADBR70.csv.gz --measure child_mortality").out
    assert "0-4,under_five,71.53" in rates
    path = fc.data_path("simulated_survey.csv.gz")
    survey = fc.read_survey(path)

    def table(options):
        return pd.read_csv(io.StringIO(fecund(f"tabulate {path} --measure {options}").out))

    total = table("missing_girls --by residence --years 5 --p-male 0.51").set_index("residence").loc["all"]
    assert total["lower"] == pytest.approx(fc.missing_girls(survey, 0.51, 5).lower)
    assert table("sex_selection_test")["pvalue"].item() == pytest.approx(fc.sex_selection_test(survey).pvalue)
    assert list(table("sex_ratios"))[:2] == ["birth_order", "earlier_sons"]


@pytest.mark.parametrize("measure", ["sons --by residence", "intervals", "fertility_rates"])
def test_json_holds_what_the_csv_does(fecund, measure):
    outcome = fecund(f"tabulate {FILE} --measure {measure} --json --out out.csv")
    record, written = outcome.json, pd.read_csv("out.csv")
    assert list(record) == ["format", "version", "source", "measure", "by", "notes", "note_codes", "table"]
    assert (record["format"], record["version"]) == ("fecund-tabulate-results", 1)
    assert [record["measure"], *record["by"]] == measure.split()[::2]
    assert any("Strata were taken" in note for note in record["notes"])
    rows = pd.DataFrame(record["table"], columns=None if record["table"] else written.columns)
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(rows.to_csv(index=False))), written)
