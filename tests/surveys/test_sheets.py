import bz2
import datetime
import gzip
import io
import lzma
import zipfile

import openpyxl
import pytest

import fecund as fc
from fecund.files.records import sheets
from fecund.files.records.opening import OpenFile
from fecund.files.text import ReadingOptions

HEADER = ["id", "place", "weight", "born"]
RECORDS = [
    [n, "Ségou" if n % 3 else "Gao, nord", 1000.5 + n, 1200 + n if n % 4 else None] for n in range(1, 601)
]


def text(separator=",", number=str, trim=False):
    def line(cells):
        cells = ["" if c is None else f'"{c}"' if isinstance(c, str) else number(c) for c in cells]
        return separator.join(cells).rstrip(separator * trim) + "\n"

    return separator.join(HEADER) + "\n" + "".join(map(line, RECORDS))


def within(line, content=None):
    lines = (content or text()).splitlines(keepends=True)
    return "".join([*lines[:400], line, *lines[400:]])


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name.replace("_", "."), content)
    return buffer.getvalue()


def workbook(rows):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(buffer)
    return buffer.getvalue()


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Read each column in a pass of its own, through many blocks."""
    monkeypatch.setattr(sheets, "_HEAD", 1000)
    monkeypatch.setattr(sheets, "_BLOCK", 1001)

    def read(content, name="a.csv", columns=HEADER, **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        file = OpenFile(tmp_path / name, ReadingOptions(**options), False)
        found = [file.read([column])[0] for column in columns]
        cells = [[[*column.values, None][at] for at in column.index] for column in found]
        return [list(row) for row in zip(*cells, strict=True)], " ".join(file.notes)

    return read


SAME = {
    "plain": (text(), ""),
    "titles": ("Survey of women\nMali, 2018, all regions\n\n" + text(), "set aside: rows 1, 2."),
    "padded title": ("Table 1,,,\n,,,\n" + text(), "set aside: row 1."),
    "comments": ("# made by me\n# on, a, fine, day\n" + text(), "set aside: rows 1, 2."),
    "descriptions": (text().replace("born\n", "born\nHer id,Place,Her weight,Date born\n"), "aside: row 2."),
    "units": (text().replace("born\n", "born\n,,-,(CMC)\n"), "aside: row 2."),
    "no-break spaces": (text().replace(", nord", ",\xa0nord"), ""),
    "sep line": ("\ufeffsep=;\n" + text(";"), ""),
    "empty line": (within("\n"), ""),
    "empty cells": (within(",,,\n"), "empty cells were set aside: row 401."),
    "header again": (within("id,place,weight,born\n"), "set aside: row 401."),
    "note within": (within("Note: second round,,,\n"), "set aside: row 401."),
    "foot": (text() + "Total,,9,\n,,,\nSource: DHS, 2018\nAll data are provisional\n", "rows 602, 604, 605."),
    "short rows": (text(trim=True), "shorter than the header"),
    "trailing separators": (text().replace("\n", ",\n"), ""),
    "spaces": (text(", "), ""),
    "decimal commas": (text(";", lambda n: f"{n:,}".translate(str.maketrans(",.", ".,"))), "read as 1201."),
    "grouped": (text(",", lambda n: f'"{n:,}"'), "read as 1201."),
    "grouped by spaces": (text("\t", lambda n: f"{n:,}".replace(",", "\u202f")), ""),
    "windows, empty cells": (within(",,,\n").replace("\n", "\r\n"), "empty cells were set aside: row 401."),
    "doubled returns": (text().replace("\n", "\r\r\n"), ""),
    "returns": (text().replace("\n", "\r"), ""),
    "windows": (text().replace("\n", "\r\n").encode("cp1252"), "read as cp1252"),
    **{name: (text().replace("\n", "\r\n").encode(name), "") for name in ("utf-16", "utf-16-be", "utf-32")},
}


@pytest.mark.parametrize("name", SAME)
def test_a_csv_file_as_people_save_it(name, read):
    records, notes = read(SAME[name][0])
    assert records == RECORDS
    assert SAME[name][1] in notes if SAME[name][1] else not notes


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.csv.bz2", bz2.compress(text().encode(), 1)),
        ("a.csv.xz", lzma.compress(text().encode())),
        ("a.csv", gzip.compress(text().encode())),
        ("a.zip", zipped(README_txt="1", codebook_csv="1", a_csv_gz=gzip.compress(text().encode()))),
        ("a.xls", text("\t").encode("utf-16")),
        ("a.xlsx", workbook([["Women"], [], HEADER, *RECORDS[:9], [], *RECORDS[9:], ["Source: DHS"]])),
        ("a.zip", zipped(README_txt="1", a_xlsx=workbook([HEADER, *RECORDS]))),
    ],
    ids=range(7),
)
def test_workbooks_and_compressed_files(name, content, read):
    assert read(content, name)[0] == RECORDS


def test_cells_with_line_ends_and_stray_quotation_marks_keep_their_rows(read):
    lines = "".join(f'{n},"a\n\n{n},b"\n' for n in range(600))
    assert read("id,place\n" + lines, columns=["id"])[0] == [[n] for n in range(600)]
    assert len(read(within("7,5'4\" tall,1,1\n"))[0]) == 601


def test_a_workbooks_dates_are_dates(read):
    rows = [["seen", "born"], [datetime.date(2021, 3, 15), datetime.date(1990, 1, 2)]] * 1
    rows += [[datetime.date(2021, 4, 1), None]]
    assert read(workbook(rows), "a.xlsx", columns=rows[0])[0] == rows[1:]


def test_text_that_only_looks_like_numbers_or_separators_stays(read):
    records, _ = read('id,ways,n\n1 234,"1;2;3",1\n12 34,"1;2;4",2\n', columns=["id", "ways"])
    assert records == [["1 234", "1;2;3"], ["12 34", "1;2;4"]]


def test_records_of_words_are_not_taken_for_notes_or_names(read):
    content = (
        'name,born,sex\nAma,unknown,girl\nAnn Mary Lee,15 March 2021,boy\nJo Ann Day,"May 5, 2020",boy\n'
    )
    assert read(content, columns=["name"]) == ([["Ama"], ["Ann Mary Lee"], ["Jo Ann Day"]], "")


def test_an_empty_line_in_a_single_column_is_noted(read):
    assert "set aside: row 401." in read(within("\n", "n\n" + "1\n" * 2000), columns=["n"])[1]


def test_the_options_settle_what_the_file_cannot(read):
    with pytest.raises(fc.DataError, match=r"'1\.234' under 'w' is ambiguous"):
        read("id;w\n1;1.234\n2;987\n", columns=["w"])
    assert read("id;w\n1;1.234\n2;987\n", columns=["w"], decimal=",")[0] == [[1234], [987]]
    assert read(text(":").encode("mac_roman"), separator=":", encoding="mac_roman")[0] == RECORDS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (within("7,Gao,1,5,1200\n"), "row 401: there are 5 cells"),
        (text()[:-9], "ends in the middle of row 601"),
        (text() + '7,"Gao,1,1\n8,a,1,1\n', "row 602.*quotation mark"),
        (
            within('7,Gao,1,"unsure\n', text().replace(", nord", "").replace('"', "")),
            "row 401.*quotation mark",
        ),
        (within('7,"Gao,1,1\n8,a,1,1\n9,"Gao,1,1\n'), "row 401: a cell runs on to row 403"),
    ],
    ids=range(5),
)
def test_rows_that_cannot_be_trusted_are_refused(content, message, read):
    with pytest.raises(fc.DataError, match=message):
        read(content)


def test_stray_quotation_marks_are_refused_in_a_blocks_first_row():
    with pytest.raises(fc.DataError, match="row 401: a cell runs on to row 403"):
        list(sheets.rows_of("a.csv", '7,"Gao,1,1\n8,a,1,1\n9,"Gao,1,1\n10,a,1,1\n', ",", 401))


def test_a_file_is_read_alike_by_arrow_and_by_row(monkeypatch):
    def columns():
        file = OpenFile(fc.data_path("simulated_survey.csv.gz"), ReadingOptions(), False)
        return [(c.values, c.index.tolist()) for c in file.read(["caseid", "v005", "v501", "b3_03"])]

    quick = columns()
    monkeypatch.setattr(sheets.Delimited, "_by_arrow", lambda *_: None)
    assert columns() == quick


def test_a_readme_is_not_taken_for_fixed_width_data(read):
    with pytest.raises(fc.DataError, match="download the Stata version"):
        read(zipped(ZZIR_DAT="123", ZZIR_DCT="123", weights_txt="About the weights"), "a.zip")
