import bz2
import datetime
import gzip
import io
import lzma
import subprocess
import sys
import zipfile

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import fecund as fc
from fecund.files.tables.columns import read_table
from fecund.support import limits

TEXT = "région,sons,women\nCôte – est,0,30\nCôte – est,1,15\n"
TABLE = fc.Counts({0: 30, 1: 15})


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(saved, encoding):
    assert fc.read_counts(saved(TEXT, encoding=encoding), by="région") == {("Côte – est",): TABLE}


def test_one_name_stored_in_three_ways(saved):
    rows = ["g,sons,n\nCôté,0,30\nCôté,1,15\n".encode(), "Co\u0302te\u0301,2,0\n".encode(), b"C\xf4t\xe9,3,0"]
    assert list(fc.read_counts(saved(b"".join(rows)), by="g")) == [("Côté",)]


def test_the_option_encoding(saved):
    path = saved(TEXT, encoding="mac_roman")
    assert list(fc.read_counts(path, by="région", encoding="mac_roman")) == [("Côte – est",)]
    with pytest.raises(fc.DataError, match="option encoding"):
        fc.read_counts(path, encoding="utf-8")


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, lambda data: zipped(a=data)])
def test_compressed_files(saved, pack, monkeypatch):
    packed = pack(TEXT.encode())
    assert fc.read_counts(saved(packed)) == TABLE
    with pytest.raises(fc.DataError, match="unpack"):
        fc.read_counts(saved(packed[:-12]))
    monkeypatch.setattr(limits, "MAX_TABLE_BYTES", 10_000)
    with pytest.raises(fc.DataError, match="limit"):
        fc.read_counts(saved(pack(b"0,1\n" * 10_000)))


@pytest.mark.parametrize(
    ("separator", "cells", "values"),
    [
        (",", ['"12,34,567"', '"1,107"'], [1234567, 1107]),
        (";", ["1.234.567", "1.107"], [1234567, 1107]),
        (";", ["2.180", "472"], [2180, 472]),
        ("\t", ["2,180", "472"], [2180, 472]),
        (";", ["1.234,5", "1,107"], [1234.5, 1.107]),
        (";", ["2\u202f180", "1'107"], [2180, 1107]),
        (",", ["2.18E+03", "1.107"], [2180, 1.107]),
        (",", ["२१८०", "+7"], [2180, 7]),
    ],
)
def test_number_formats(saved, separator, cells, values):
    text = f"sons{separator}women\n0{separator}{cells[0]}\n1{separator}{cells[1]}"
    assert fc.read_counts(saved(text)).count.tolist() == values


@pytest.mark.parametrize("rows", ["0;2.181\n1;1.107", "0,2.181\n1,472", "0\t2,181\n1\t472", "0;1,5\n1;2.5"])
def test_doubtful_numbers_ask_for_the_decimal_mark(saved, rows):
    with pytest.raises(fc.DataError, match=r"row \d.*option decimal"):
        fc.read_counts(saved(rows))


def test_workbooks(workbook):
    rows = [["Table 1"], [], [None, "sons", "women"], [None, 0, 30], [None, "1", 15.0], [None, "Total", 45]]
    assert fc.read_counts(workbook(data=rows, empty=[])) == TABLE
    assert "sheet 'data'" in fc.read_counts(workbook(about=[["Read me"]], data=rows)).notes[0]
    path = workbook(about=[[0, 1], [1, 2]], Data=rows)
    assert fc.read_counts(path, sheet="data") == fc.read_counts(path, sheet=2) == TABLE
    with pytest.raises(fc.DataError, match=r"option sheet.*about, Data"):
        fc.read_counts(path)
    with pytest.raises(fc.DataError, match=r"row 7.*date"):
        fc.read_counts(workbook(data=[*rows, [None, datetime.date(2024, 4, 3), 0]]))


def test_numbers_that_a_workbook_holds_as_text(workbook):
    with pytest.raises(fc.DataError, match=r"'60\.000' under 'female' is ambiguous"):
        fc.Population.read(workbook(data=[["age", "female"], ["0-14", "60.000"], ["15+", "91.250"]]), 2000)
    assert fc.read_counts(workbook(data=[["sons", "women"], [0, "2,180"], [1, 15]])).total == 2195


def test_a_row_of_units_under_the_header(saved):
    assert fc.read_counts(saved("sons,women\n,-\n0,30\n1,15")) == TABLE


@pytest.mark.parametrize("level", [1, 5, 9])
def test_bzip2_at_any_level(saved, level):
    assert fc.read_counts(saved(bz2.compress(TEXT.encode(), level))) == TABLE


def test_a_zip_with_a_readme(saved):
    assert fc.read_counts(saved(zipped(**{"README.txt": "About", "data/sons.txt": TEXT}))) == TABLE


def test_workbooks_too_large_to_open(workbook, saved, monkeypatch):
    with zipfile.ZipFile(workbook(data=[["sons", "women"], [0, 30]])) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    name = "xl/worksheets/sheet1.xml"
    with pytest.raises(fc.DataError, match="cells, the limit"):
        fc.read_counts(saved(zipped(**parts | {name: parts[name].replace(b'r="B2"', b'r="XFD1048576"')})))
    monkeypatch.setattr(limits, "MAX_TABLE_BYTES", 100_000)
    with pytest.raises(fc.DataError, match="MB, the limit"):
        fc.read_counts(saved(zipped(**parts | {name: parts[name] + b" " * 100_000})))


def test_files_that_are_not_tables(saved, tmp_path):
    for source, message in [
        (saved(b"PAR1\x15\x04\x00\x00\x01"), "not a text file"),
        (saved(zipped(a="1", b="2"), "two.zip"), "only a, b"),
        (saved(b"\xd0\xcf\x11\xe0 broken", "old.xls"), "workbook"),
        (tmp_path / "tabel.csv", "Did you mean 'table.csv'"),
        (tmp_path, "Cannot read"),
        ({0: 1}, "path of a file"),
    ]:
        with pytest.raises(fc.DataError, match=message):
            fc.read_counts(source)


def test_plain_csv_imports_nothing_slow(saved):
    code = (
        f"import sys, fecund; fecund.read_counts({str(saved(TEXT))!r}); "
        "print({'charset_normalizer', 'python_calamine', 'scipy', 'rich'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


WORDS = (
    "0|1|2|3+|1-2|30|1.5|-1|||NA|Total|All|N|Mean|sons|daughters|women|percent|months|lower|upper|event|"
    'entry|GB|B|sequence|id|x y z|Note: a|"|inf|1e999|50%|count|value|cell|column 1'
)
CELLS = st.sampled_from(WORDS.split("|"))


@settings(derandomize=True, deadline=None, max_examples=300, suppress_health_check=list(HealthCheck))
@given(st.integers(1, 4).flatmap(lambda n: st.lists(st.lists(CELLS, min_size=n, max_size=n), max_size=5)))
def test_any_file_gives_a_table_or_a_data_error(saved, rows):
    path = saved("\n".join(map(",".join, rows)))
    for read in (fc.read_counts, fc.read_families, fc.read_sequences, read_table):
        try:
            result = read(path)
        except fc.DataError:
            continue
        assert len(result) > 0
