"""Arrow reads the regular blocks of a text file, and Python's csv module the rest. They must agree."""

import random
import warnings

import numpy as np
import pytest

import fecund as fc
from fecund.files.records import sheets
from fecund.files.text import ReadingOptions

NAMES = ["region", "caseid", "v201", "place"]
PADDING = ["", " ", "  ", "\t", " \t", "\t ", "\xa0", " \xa0", "\u3000", "\u200b", "\x0c", "\ufeff"]
CELLS = [
    "north",
    '"north"',
    '"a{0}b"',
    '"a""b"',
    '" a "',
    '""',
    "",
    "3",
    '"3"',
    "1.5",
    "5'4\"",
    "'=x",
    "a;'=x",
]
CELLS += ['="3-4"', "#NULL!", "उत्तर", '"a\nb"', '"a"b', "NA", "-1", "'"]
OTHER_ROWS = [
    NAMES,
    [""] * 4,
    ["Source: a survey", "", "", ""],
    ["", "# checked", "", ""],
    ["† a b", "", "", ""],
]
OTHER_ROWS += [["---"] * 4, [":--"] * 4, ["-+-"] * 4]


def padded(cell, rng, separator):
    before, after = (rng.choice([pad for pad in PADDING if separator not in pad]) for _ in range(2))
    return before + cell.format(separator) + after


def text_with_one_odd_row(rng, separator):
    rows = [NAMES, *([("north", "south")[i % 2], str(i), str(i % 5), "town"] for i in range(200))]
    row = rng.randrange(105, 145)
    if rng.random() < 0.6:
        rows[row][rng.choice([0, 0, 2, 3])] = padded(rng.choice(CELLS), rng, separator)
    else:
        quote = rng.choice(["", '"'])
        rows[row] = [padded(quote + cell + quote, rng, separator) for cell in rng.choice(OTHER_ROWS)]
    end = rng.choice(["\n", "\r\n"])
    return "".join(separator.join(cells) + end for cells in rows)


def read(path, separator):
    notes = []
    try:
        reader = sheets.Delimited(path, "it", ReadingOptions(separator=separator), notes)
        columns = [np.array([*c.values, None], dtype=object)[c.index] for c in reader.read(NAMES, float)]
    except fc.DataError as error:
        return str(error)
    return [column.tolist() for column in columns], notes


@pytest.mark.parametrize("separator", [",", ";", "\t", "|"])
def test_both_readers_give_the_same_cells_and_notes(tmp_path, monkeypatch, separator):
    rng, path, by_arrow, used = random.Random(0), tmp_path / "women.csv", sheets.Delimited._by_arrow, []

    def counted(*arguments):
        used.append(by_arrow(*arguments))
        return used[-1]

    def with_a_short_head(blocks):
        """So that a small file has a block for Arrow."""
        first = next(blocks)[0].split(b"\n", 101)
        yield b"\n".join(first[:-1]) + b"\n", False
        yield first[-1], False
        yield from blocks

    monkeypatch.setattr(sheets, "_head_apart", with_a_short_head)
    for _ in range(60):
        path.write_bytes(text_with_one_odd_row(rng, separator).encode())
        monkeypatch.setattr(sheets.Delimited, "_by_arrow", counted)
        quick = read(path, separator)
        monkeypatch.setattr(sheets.Delimited, "_by_arrow", lambda *_: None)
        assert quick == read(path, separator)
    assert sum(parts is not None for parts in used) > 10


@pytest.mark.parametrize("row", [' "{}",{},{}', '   "{}" ,{},{}', '{1},  "{0}",{2}'])
def test_a_quoted_group_after_spaces_is_one_group(tmp_path, row):
    header = "caseid,v024,v201" if row.startswith("{1}") else "v024,caseid,v201"
    rows = [row.format(("north", "south")[i % 2], i, i % 5) for i in range(4000)]
    (path := tmp_path / "women.csv").write_text("\n".join([header, *rows, ""]))
    with warnings.catch_warnings(action="ignore"):
        tables = fc.read_survey(path).counts("children", by="v024")
    assert {key: table.total for key, table in tables.items()} == {("north",): 2000, ("south",): 2000}
