import gc
import gzip
import struct
import tempfile
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import fecund as fc
from fecund.files.records import formats
from fecund.support import limits
from fecund.surveys.schema.source import Source

MEASURES = ["sons", "families", "first_son", "sequences", "intervals"]


@pytest.fixture(scope="module")
def frame(simulated_frame):
    return simulated_frame.iloc[::24].reset_index(drop=True).dropna(axis=1, how="all")


def spss_names(frame):
    return frame.rename(columns=lambda name: name.upper().replace("_", "$"))


WRITERS = {
    "114.dta": lambda frame, path: frame.to_stata(path, version=114, write_index=False),
    "117.DTA": lambda frame, path: frame.to_stata(path, version=117, convert_strl=["v024"]),
    "118.dta": lambda frame, path: frame.convert_dtypes().to_stata(path, version=118, byteorder=">"),
    "119.dta": lambda frame, path: frame.to_stata(path, version=119),
    "big-endian.dta": lambda frame, path: frame.to_stata(path, version=114, byteorder=">"),
    "113.dta": lambda frame, path: pyreadstat.write_dta(frame, path, version=8),
    "115.dta": lambda frame, path: pyreadstat.write_dta(frame, path, version=12),
    "a.SAV": lambda frame, path: pyreadstat.write_sav(spss_names(frame), path, row_compress=True),
    "a.zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
    "a.xpt": lambda frame, path: pyreadstat.write_xport(frame.rename(columns=str.upper), path),
    "a.parquet": lambda frame, path: frame.astype({"v024": "category"}).to_parquet(path),
    "a.csv": lambda frame, path: frame.to_csv(path, index=False, encoding="utf-8-sig"),
    "from-r.csv": lambda frame, path: frame.to_csv(path, na_rep="NA", quoting=2, lineterminator="\r\n"),
    "a.tsv": lambda frame, path: frame.to_csv(path, index=False, sep="\t", encoding="utf-16"),
    "commas.csv": lambda frame, path: frame.eval("v005 = v005 / 1e6").to_csv(path, sep=";", decimal=","),
    "a.csv.gz": lambda frame, path: frame.to_csv(path, index=False),
}


def assert_same(survey, expected):
    for measure in MEASURES:
        found, wanted = survey.counts(measure), expected.counts(measure)
        assert found.labels == wanted.labels
        assert found.count == pytest.approx(wanted.count)
    pd.testing.assert_frame_equal(survey.mean(by="district"), expected.mean(by="district"))
    pd.testing.assert_frame_equal(survey.marital_status(by="region"), expected.marital_status(by="region"))


@pytest.fixture(scope="module")
def from_frame(frame):
    return fc.read_survey(frame)


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_results(name, frame, from_frame, tmp_path, monkeypatch):
    monkeypatch.setattr(formats, "_VALUES_AT_ONCE", 4000)
    WRITERS[name](frame, tmp_path / name)
    assert_same(fc.read_survey(tmp_path / name), from_frame)


def test_stata_values_are_those_pandas_reads(tmp_path):
    rng = np.random.default_rng(0)
    rows = 3000
    data = {kind: rng.integers(-100, 100, rows).astype(kind) for kind in ["int8", "int16", "int32"]}
    data = {f"x{kind}": pd.array(values) for kind, values in data.items()}
    data |= {"xf": rng.normal(size=rows).astype("f4"), "xd": rng.normal(size=rows)}
    frame = pd.DataFrame(data).mask(rng.random((rows, 5)) < 0.2)
    frame["text"] = rng.choice(["a", "bé", "long text"], rows)
    frame[[f"wide{number}" for number in range(8)]] = "x" * 240  # so that it takes several blocks
    frame.to_stata(tmp_path / "a.dta", write_index=False)
    expected, source = pd.read_stata(tmp_path / "a.dta"), Source(tmp_path / "a.dta", {}, False)
    source.load(["text", *data])
    for name in data:
        np.testing.assert_array_equal(source[name].numbers(), expected[name].to_numpy(float))
    assert [source["text"].values[i] for i in source["text"].index] == list(expected["text"])


def test_stata_notes_and_extended_missing_values(tmp_path):
    path = tmp_path / "a.dta"
    pd.DataFrame({"v201": np.int8([1, 2, 3])}).to_stata(path, write_index=False, version=114)
    header, note = path.read_bytes()[:-8], b"_dta".ljust(33, b"\0") + b"note1".ljust(33, b"\0") + b"text\0"
    dot_a = bytes([102])
    path.write_bytes(header + struct.pack("<BI", 1, len(note)) + note + bytes(5) + b"\1" + dot_a + b"\3")
    survey = fc.read_survey(path)
    assert survey.counts("children") == fc.Counts({1: 1, 3: 1})
    assert list(survey.set_aside["row"]) == [2]


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_districts_that_share_a_label_stay_apart(write, frame, tmp_path):
    path = tmp_path / f"a.{write.__name__[-3:]}"
    labels = {"sdist": {1: "aurangabad", 2: "aurangabad", 3: "patna"}}
    write(frame.query("sdist <= 4"), path, variable_value_labels=labels)
    survey = fc.read_survey(path)
    keys = [("aurangabad (1)",), ("aurangabad (2)",), ("patna",), (4,)]
    assert list(survey.counts("sons", by="sdist")) == keys
    assert survey.subset(district="Patna").counts("sons") == survey.subset(sdist=3).counts("sons")


def test_text_labels_in_any_case_read_as_codes_do(frame):
    sexes = {name: frame[name].map({1: "Male", 2: "FEMALE"}) for name in frame.filter(like="b4_")}
    status = frame["v501"].map({"never in union": 0, "married": 1, "widowed": 3})
    assert_same(fc.read_survey(frame.assign(**sexes)), fc.read_survey(frame.assign(v501=status)))


@pytest.mark.parametrize("kind", ["datetime", "text", "stata"])
def test_a_mapping_reads_another_surveys_calendar_dates(kind, frame, tmp_path):
    def dates(months):
        parts = {"year": 1900 + (months - 1) // 12, "month": (months - 1) % 12 + 1, "day": 15}
        found = pd.to_datetime(pd.DataFrame(parts).dropna()).reindex(months.index)
        return found.dt.strftime("%Y-%m-%d") if kind == "text" else found

    other = frame[["v024", "sdist"]].assign(wt=frame.v005, psu=frame.v021, layer=frame.v022, wed=frame.v501)
    other = other.assign(seen=dates(frame.v008), dob=dates(frame.v011))
    for number, name in enumerate(frame.filter(like="b3_"), 1):
        other[f"born{number}"], other[f"boy{number}"] = (
            dates(frame[name]),
            2 - frame[name.replace("b3", "b4")],
        )
    if kind == "stata":
        other.to_stata(tmp_path / "a.dta", convert_dates=dict.fromkeys(other.select_dtypes("datetime"), "td"))
    columns = {"weight": "wt", "cluster": "psu", "interview_date": "seen", "birth_date": "dob"}
    columns |= {"marital_status": "wed", "child_birth_date": "born*", "child_sex": "boy*"}
    source = tmp_path / "a.dta" if kind == "stata" else other
    with pytest.raises(fc.DataError, match=r"boy1 should hold sexes.*labels="):
        fc.read_survey(source, columns=columns).counts("sons")
    survey = fc.read_survey(source, columns=columns, strata="layer", labels={"boy*": {0: "girl", 1: "boy"}})
    assert_same(survey, fc.read_survey(frame))


def test_a_zip_as_downloaded_is_read_and_its_copy_removed(frame, tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    frame.to_stata(tmp_path / "a.dta")
    with zipfile.ZipFile(tmp_path / "ZZIR62DT.ZIP", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(tmp_path / "a.dta", "../ZZIR62DT/ZZIR62FL.DTA")
        for name in ["ZZIR62FL.DO", "ZZIR62FL.MAP", "README.TXT", "__MACOSX/._ZZIR62FL.DTA"]:
            archive.writestr(name, "text")
    survey = fc.read_survey(tmp_path / "ZZIR62DT.ZIP")
    assert_same(survey, fc.read_survey(frame))
    assert len(list(scratch.iterdir())) == 1
    del survey
    gc.collect()
    assert not list(scratch.iterdir())


@pytest.mark.parametrize("name", ["a.csv.gz", "a.zip"])
def test_the_unzipped_size_is_limited(name, frame, tmp_path, monkeypatch):
    options = {"method": "zip", "archive_name": "a.csv"} if name == "a.zip" else "infer"
    frame.to_csv(tmp_path / name, compression=options)
    monkeypatch.setattr(limits, "MAX_UNZIPPED_BYTES", 1000)
    with pytest.raises(fc.DataError, match="unzips to over"):
        fc.read_survey(tmp_path / name)


@pytest.mark.parametrize(
    ("members", "message"), [(["a.dta", "b.dta"], "several data files"), (["A.DAT"], "Stata version")]
)
def test_a_zip_must_hold_one_data_file(members, message, tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for name in members:
            archive.writestr(name, "")
    with pytest.raises(fc.DataError, match=message):
        fc.read_survey(tmp_path / "a.zip")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        *(
            (f"a.{kind}", b"<html>Log in</html>", "Cannot read")
            for kind in ["dta", "sav", "sas7bdat", "parquet"]
        ),
        ("a.zip", b"<html>", "Cannot unpack"),
        ("a.csv.gz", gzip.compress(b"v201\n1\n" * 99, mtime=0)[:-9], "Cannot unpack"),
        ("a.dat", b"1", "Cannot tell the format"),
        ("a.csv", b"", "is empty"),
        ("a.csv", b"v201,v005\n", "no rows"),
        ("a.csv", b"v201,v005\n1,2\n1,2,3\n", "row 3: there are 3 cells"),
        ("a.csv", b"v201,V201,v201\n1,2,3\n", "columns called v201"),
    ],
)
def test_a_damaged_file_is_refused(name, content, message, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(fc.DataError, match=message):
        fc.read_survey(tmp_path / name)


def test_a_stata_file_cut_short_is_refused(frame, tmp_path):
    frame.to_stata(path := tmp_path / "a.dta")
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(fc.DataError, match="Cannot read"):
        fc.read_survey(path)


def test_a_column_is_not_read_from_a_file_that_has_changed(frame, tmp_path):
    frame = frame.rename(columns={"sdist": "block"})
    frame.to_csv(path := tmp_path / "a.csv")
    plain, kept = fc.read_survey(path), fc.read_survey(path, keep="block")
    frame[::-1].assign(more=1).to_csv(path)
    assert len(kept.counts("sons", by="block")) == 20
    with pytest.raises(fc.DataError, match=r"has changed.*keep="):
        plain.counts("sons", by="block")
