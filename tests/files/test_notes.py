"""What the readers assume is told by code, and their remedies are spelled for the command line too."""

import pytest

import fecund as fc
from fecund.files.workbook import SheetError


@pytest.mark.parametrize(
    ("text", "options", "code", "severity"),
    [
        ("id,sons,weight\n1,0,1.5\n2,0,0.5\n3,2,1\n", {}, "weights_not_applied", "warning"),
        ("sons,women (thousands)\n0,21\n1,30\n", {}, "counts_in_thousands", "warning"),
        ("id,sons,age\n1,0,20\n2,0,30\n3,2,99\n", {"covariates": "age"}, "possible_missing_code", "warning"),
        ("Table 1\nsons,women\n0,21\n1,30\n", {}, "rows_set_aside", "note"),
        ("sons,women\n0,21\n1,30\n1,4\n", {"add_up": True}, "rows_added_up", "routine"),
    ],
)
def test_a_note_has_its_code_and_severity(saved, text, options, code, severity):
    notes = fc.read_counts(saved(text), **options).notes
    assert {note.code: note.severity for note in notes}[code] == severity


def test_a_remedy_keeps_its_flag_behind_the_name_of_the_row(saved):
    with pytest.raises(fc.DataError, match=r"row 4: .* option add_up") as raised:
        fc.read_counts(saved("sons,women\n0,21\n1,30\n1,4\n"))
    assert "option --add-up" in raised.value.message.command_line


def test_faults_in_the_choice_of_a_sheet_have_their_own_class(saved, workbook):
    rows = [["sons", "women"], [0, 21], [1, 30]]
    book = workbook(a=rows, b=rows)
    for path, sheet in ((book, None), (book, "c"), (saved("sons,women\n0,21\n"), "a")):
        with pytest.raises(SheetError):
            fc.read_counts(path, sheet=sheet)
