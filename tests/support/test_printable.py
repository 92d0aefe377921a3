import csv
import io
import pickle
import re

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fecund as fc
from fecund.files.cells import protect, unprotect
from fecund.files.tables.write import csv_text, write_csv
from fecund.support.paths import write_atomically
from fecund.support.wording import one_line

FORMULAS = ["a;=1+1;", "b; @x", 'c;"=1', "d\t=1", "e\n=1", "f|+x", "g,-x", "\u202e=h", "\x00=i", "j;'=1"]
ORDINARY = ["बिहार", "क्\u200dष", "می\u200cخ", "Côte d'Ivoire", "15-19", "a - b", "Bihar, -1", "-0.5", "x = 1"]


@pytest.mark.parametrize("separator", ",;\t|")
def test_no_separator_finds_a_formula_in_a_header_index_or_cell(separator):
    frame = pd.DataFrame(dict.fromkeys(FORMULAS, FORMULAS), pd.Index(FORMULAS, name="k;=1"))
    rows = list(csv.reader(io.StringIO(csv_text(frame)), delimiter=separator))
    assert len(rows) == len(FORMULAS) + 1
    assert [cell for row in rows for cell in row if re.match(r'["\s]*[-=+@]', cell)] == []


@pytest.mark.parametrize("label", ORDINARY)
def test_an_ordinary_label_is_written_as_it_is(label):
    assert protect(label) == label


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.text("a1'\";,|=-+ ", max_size=8))
def test_the_marks_come_off_again(label):
    assert unprotect(protect(label)) == label.strip()


def test_groups_are_read_back(tmp_path):
    labels = ["a;=1+1;", "b; @x", 'c;"=1', "f|+x", "g,-x", "j;'=1", "'90s", "बिहार", "Côte d'Ivoire"]
    frame = pd.DataFrame([(g, n, 5) for g in labels for n in (0, 1)], columns=["area", "sons", "count"])
    write_csv(frame, tmp_path / "out.csv")
    assert {key for (key,) in fc.read_counts(tmp_path / "out.csv", by=["area"])} == set(labels)


def test_an_error_spells_out_what_would_steer_a_terminal():
    error = fc.DataError("Ségou \x1b[31m\r\x9b\u202e\udce9.\nNext line.")
    assert str(error) == "Ségou \\x1b[31m\\r\\x9b\\u202e\\udce9.\nNext line."
    assert str(pickle.loads(pickle.dumps(error))) == str(error)


def test_a_label_loses_its_colours_and_direction():
    assert one_line("\x1b[31mno\u2066rth\x1b[0m\u2028east") == "north east"


def test_half_a_character_does_not_stop_a_file_being_written(tmp_path):
    write_atomically(tmp_path / "out", "S\udce9gou\n")
    assert (tmp_path / "out").read_bytes() == "S\ufffdgou\n".encode()
