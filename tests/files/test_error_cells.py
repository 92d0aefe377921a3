"""Workbooks are built here byte by byte, since no library writes errors in every format."""

import io
import struct
import zipfile

import pytest

import fecund as fc

XML, LINKS = "http://schemas.openxmlformats.org/", "officeDocument/2006/relationships"
CODES = {"#DIV/0!": 7, "#REF!": 23, "#N/A": 42}


def zipped(parts):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def links(kind, *targets):
    each = (
        f'<Relationship Id="r{n}" Type="{XML}{LINKS}/{kind}" Target="{t}"/>' for n, t in enumerate(targets)
    )
    return f'<Relationships xmlns="{XML}package/2006/relationships">{"".join(each)}</Relationships>'


def xlsx(*sheets, calculation=""):
    def cell(value):
        if isinstance(value, int):
            return f"<c><v>{value}</v></c>"
        if value.startswith("<"):
            return value
        if value in CODES:
            return f'<c t="e"><f>1/0</f><v>{value}</v></c>'
        return f'<c t="inlineStr"><is><t>{value}</t></is></c>'

    listed = "".join(f'<sheet name="S{n}" sheetId="{n + 1}" r:id="r{n}"/>' for n in range(len(sheets)))
    main = f'xmlns="{XML}spreadsheetml/2006/main" xmlns:r="{XML}{LINKS}"'
    parts = {
        "_rels/.rels": links("officeDocument", "xl/workbook.xml"),
        "xl/workbook.xml": f"<workbook {main}><sheets>{listed}</sheets>{calculation}</workbook>",
        "xl/_rels/workbook.xml.rels": links(
            "worksheet", *(f"worksheets/{n}.xml" for n in range(len(sheets)))
        ),
    }
    for n, rows in enumerate(sheets):
        body = "".join(f"<row>{''.join(map(cell, row))}</row>" for row in rows)
        parts[f"xl/worksheets/{n}.xml"] = f"<worksheet {main}><sheetData>{body}</sheetData></worksheet>"
    return zipped(parts)


def ods(*sheets):
    def cell(value):
        if isinstance(value, int):
            return f'<table:table-cell office:value-type="float" office:value="{value}"/>'
        if value.startswith("<"):
            return value
        error = ' table:formula="of:=1/0" office:string-value="" calcext:value-type="error"' * (
            value in CODES
        )
        return (
            f'<table:table-cell office:value-type="string"{error}><text:p>{value}</text:p></table:table-cell>'
        )

    tables = "".join(
        f'<table:table table:name="S{n}">'
        + "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
        + "</table:table>"
        for n, rows in enumerate(sheets)
    )
    spaces = " ".join(f'xmlns:{name}="urn:{name}"' for name in ("office", "table", "text", "calcext"))
    body = f"<office:body><office:spreadsheet>{tables}</office:spreadsheet></office:body>"
    return zipped(
        {
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": "<manifest/>",
            "content.xml": f"<office:document-content {spaces}>{body}</office:document-content>",
        }
    )


def xlsb(*sheets):
    def record(kind, body=b""):
        return bytes([kind] if kind < 128 else [kind & 127 | 128, kind >> 7]) + bytes([len(body)]) + body

    def text(value):
        return struct.pack("<I", len(value)) + value.encode("utf-16-le")

    def cell(column, value):
        at = struct.pack("<II", column, 0)
        if isinstance(value, int):
            return record(5, at + struct.pack("<d", value))
        if value in CODES:
            is_typed = value == "#N/A"
            return record(3 if is_typed else 11, at + bytes([CODES[value]]) + bytes(0 if is_typed else 10))
        return record(6, at + text(value))

    listed = (
        record(156, struct.pack("<II", 0, n) + text(f"r{n}") + text(f"S{n}")) for n in range(len(sheets))
    )
    parts = {
        "_rels/.rels": links("officeDocument", "xl/workbook.bin"),
        "xl/workbook.bin": record(131) + b"".join(listed) + record(144) + record(132),
        "xl/_rels/workbook.bin.rels": links(
            "worksheet", *(f"worksheets/{n}.bin" for n in range(len(sheets)))
        ),
    }
    for n, rows in enumerate(sheets):
        body = b"".join(
            record(0, struct.pack("<I13x", r)) + b"".join(cell(c, value) for c, value in enumerate(row))
            for r, row in enumerate(rows)
        )
        extent = record(148, struct.pack("<4I", 0, len(rows) - 1, 0, len(rows[0]) - 1))
        parts[f"xl/worksheets/{n}.bin"] = (
            record(129) + extent + record(145) + body + record(146) + record(130)
        )
    return zipped(parts)


def xls(*sheets):
    def record(kind, body=b""):
        return struct.pack("<HH", kind, len(body)) + body

    def cell(row, column, value):
        at = struct.pack("<HHH", row, column, 0)
        if isinstance(value, int):
            return record(0x203, at + struct.pack("<d", value))
        if value == "#N/A":
            return record(0x205, at + bytes([CODES[value], 1]))
        if value in CODES or value == "=":
            result = bytes([2, 0, CODES[value]] if value in CODES else [3, 0, 0]) + b"\0\0\0\xff\xff"
            return record(6, at + result + bytes(6) + b"\3\0\x1e\1\0")
        return record(0x204, at + struct.pack("<HB", len(value), 1) + value.encode("utf-16-le"))

    def part(kind, body):
        return record(0x809, struct.pack("<HH12x", 0x600, kind)) + body + record(10)

    parts = [
        part(16, b"".join(cell(r, c, value) for r, row in enumerate(rows) for c, value in enumerate(row)))
        for rows in sheets
    ]
    starts = [24 + 16 * len(parts) + sum(map(len, parts[:n])) for n in range(len(parts))]
    listed = (
        record(0x85, struct.pack("<IHBB", at, 0, 2, 1) + f"S{n}".encode("utf-16-le"))
        for n, at in enumerate(starts)
    )
    stream, end, free = (part(5, b"".join(listed)) + b"".join(parts)).ljust(4096, b"\0"), -2, -1

    def entry(name, kind, child, start, size):
        name = f"{name}\0".encode("utf-16-le")
        return struct.pack("<64sHBB3i36xiQ", name, len(name), kind, 1, free, free, child, start, size)

    header = bytes.fromhex("d0cf11e0a1b11ae1") + struct.pack("<16x5H6x", 62, 3, 0xFFFE, 9, 6)
    header += struct.pack("<118i", 0, 1, 1, 0, 4096, end, 0, end, 0, 0, *[free] * 108)
    # The stream's sectors are stored last to first, so that only following their chain reads them.
    table = struct.pack("<128i", -3, end, end, *range(2, 9), *[free] * 118)
    directory = (entry("Root Entry", 5, 1, end, 0) + entry("Workbook", 2, free, 9, 4096)).ljust(512, b"\0")
    return header + table + directory + b"".join(stream[at : at + 512] for at in range(3584, -1, -512))


def cross(cell):
    return [["sons/daughters", 0, 1, 2], [0, 32, 24, 15], [1, 30, 25, 20], [2, 18, 22, cell]]


@pytest.mark.parametrize("error", CODES)
@pytest.mark.parametrize("write", [xlsx, xlsb, xls, ods])
def test_an_error_is_refused_on_its_own_sheet_only(write, error, saved):
    path = saved(write(cross(9), cross(error)), f"a.{write.__name__}")
    assert fc.read_families(path, sheet="S0").total == 195
    with pytest.raises(fc.DataError, match=f"row 4: .*spreadsheet error {error}"):
        fc.read_families(path, sheet="S1")


@pytest.mark.parametrize("write", [xlsx, xlsb, xls, ods])
def test_a_last_row_of_errors_is_not_lost(write, saved):
    with pytest.raises(fc.DataError, match=r"row 4: .*#REF!"):
        fc.read_counts(saved(write([["sons", "women"], [0, 30], [1, 15], ["#REF!", "#REF!"]])))


@pytest.mark.parametrize(
    "book",
    [
        xlsx(cross("<c><f>4+5</f></c>")),
        xlsx(cross("<c><f>4+5</f><v></v></c>")),
        xlsx(cross("<c><f>4+5</f><v>0</v></c>"), calculation='<calcPr fullCalcOnLoad="1"/>'),
        ods(cross('<table:table-cell table:formula="of:=4+5"/>')),
        xls(cross("=")),
    ],
    ids=range(5),
)
def test_a_formula_without_its_result_is_refused(book, saved):
    with pytest.raises(fc.DataError, match=r"row 4: the formula .* no stored result"):
        fc.read_families(saved(book))


def test_formulas_with_results_are_read(saved):
    assert fc.read_families(saved(xlsx(cross("<c><f>4+5</f><v>9</v></c>")))).total == 195
    assert fc.read_families(saved(xlsx(cross("<c><f>4-4</f><v>0</v></c>")))).total == 186
    assert fc.read_families(saved(xlsx(cross('<c t="str"><f>""</f><v></v></c>')))).total == 186


def test_an_error_that_openoffice_stores_as_zero(saved):
    cell = '<table:table-cell table:formula="of:=A" office:value-type="float" office:value="0">'
    with pytest.raises(fc.DataError, match="Err:502"):
        fc.read_families(saved(ods(cross(f"{cell}<text:p>Err:502</text:p></table:table-cell>"))))


@pytest.mark.parametrize(
    "error", ["#N/A", "#NV", "#N/D", "#BEZUG!", "#¡DIV/0!", "#NOM?", "#ЗНАЧ!", "Err:502"]
)
@pytest.mark.parametrize(
    ("text", "read"),
    [
        ("sons/daughters,0,1\n0,32,24\n1,30,?", fc.read_families),
        ("0,?\n1,15\n2,9", fc.read_counts),
        ("sons,women\n0,30\n1,15\n?,?", fc.read_counts),
        ("sons,urban\n0,?\n1,?\n2,?", fc.read_counts),
        ("sons,0,1,?,3\nwomen,5,6,7,8", fc.read_counts),
        ("id,sons\n1,0\n2,?\n3,1", lambda path: fc.read_counts(path, drop_missing=True)),
        ("state,sons,women\nA,0,30\n?,1,15", lambda path: fc.read_counts(path, where={"state": "A"})),
        ("state,sons,women\nA,0,30\n?,1,15", lambda path: fc.read_counts(path, by="state")),
        ("child 1,child 2,child 3\nB,G,?\nG,G,?", fc.read_sequences),
        ("sequence,open_interval\nBG,2\nGG,?", fc.read_sequences),
        ("age,female,single,married\n0-14,9,9,0\n15-49,9,2,?", lambda path: fc.Population.read(path, 2000)),
        ("v201,v005\n1,5\n2,5\n?,5", fc.read_survey),
        ("v201,v005\n1,5\n2,5\n?,?", fc.read_survey),
    ],
)
def test_an_error_saved_as_text_is_refused_by_every_reader(error, text, read, saved):
    with pytest.raises(fc.DataError, match="spreadsheet error"):
        read(saved(text.replace("?", error) + "\n"))


def test_errors_in_cells_that_are_not_read_do_no_harm(saved):
    rows = [["state", "sons", "women", "%"], ["A", 0, 30, "#DIV/0!"], ["A", 1, 15, 5], ["B", 0, "#REF!", 5]]
    assert fc.read_counts(saved(xlsx(rows)), where={"state": "A"}) == fc.Counts({0: 30, 1: 15})
    survey = fc.read_survey(saved(xlsx([["v201", "note"], [1, "#N/A"], [2, "a"]]), "a.xlsx"))
    assert survey.counts("children") == fc.Counts({1: 1, 2: 1})
    with pytest.raises(fc.DataError, match=r"record 1: .*'note'.*#N/A"):
        survey.mean(by="note")
