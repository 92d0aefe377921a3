import csv
import io
from math import inf

import pandas as pd
import pytest

import fecund as fc
from fecund.files.tables.columns import read_table
from fecund.files.tables.write import csv_text, tables_frame, write_csv

LABELS = ["=cmd", "+a", "-b", "@c", "'=d", "15-19", "rule 1", 'a,"b"']


def test_no_cell_starts_a_formula():
    frame = pd.DataFrame({"=name": pd.Categorical([*LABELS, "\t=e", "x\r=f"]), "change": -1.5})
    rows = list(csv.reader(io.StringIO(csv_text(frame), newline="")))
    assert len(rows) == 11
    assert not any(row[0].startswith(("=", "+", "-", "@", "\t")) for row in rows)
    seen = pd.read_csv(io.StringIO(csv_text(frame)))
    assert seen.iloc[5:7, 0].tolist() == ["15-19", "rule 1"]
    assert (seen["change"] == -1.5).all()


def test_labels_and_numbers_are_read_back(tmp_path):
    frame = pd.DataFrame({"change": -1 / 3}, index=pd.Index(LABELS, name="group"))
    write_csv(frame, tmp_path / "out.csv")
    back = read_table(tmp_path / "out.csv", numeric=["change"])
    assert (back["group"].tolist(), set(back["change"])) == (LABELS, {-1 / 3})


@pytest.mark.parametrize(
    ("table", "read"),
    [
        (fc.Counts({0: 1.125, "1-2": 3, "3+": 95.875}, mothers_only=True), fc.read_counts),
        (fc.Counts({2: 9, 3: 4}, censored={2: 5, 3: 1}, minimum=2), fc.read_counts),
        (fc.Counts.from_intervals([1 / 3, 2, 1], [2, 3, inf], [4, 5, 6], entry=[0, 1, 0]), fc.read_counts),
        (fc.Counts.from_intervals([1, 3], [2, 4], [4, 5]), fc.read_counts),
        (fc.FamilyTable({(1, 0): 3.5, (1, 2): 4}, mothers_only=True), fc.read_families),
        (fc.BirthSequences(["GB", "", "GB"], open_interval=[1.25, inf, 3]), fc.read_sequences),
    ],
)
def test_frequency_tables_are_read_back(tmp_path, table, read):
    tables = {("=a",): table, ("b",): table}
    write_csv(tables_frame(tables, ["area"], "first_son"), tmp_path / "out.csv")
    assert read(tmp_path / "out.csv", by="area") == tables
