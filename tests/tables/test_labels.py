from math import inf

import pytest

import fecund as fc
from fecund.tables.labels import parse_count_label

FORMS = {
    (7, inf): [
        "7+",
        " 7 + ",
        "≥7",
        "7+*",
        ">= 7",
        ">6",
        "7 or more",
        "7 And Above",
        "7 & over",
        "more than 6",
        "7+ sons",
    ],
    (3, 4): ["3-4", "3–4", "3 − 4", "3 to 4", "[3, 5)", "3-<5", "three to four"],
    (0, 0): [0, 0.0, "0.0", "none", "None", "no sons", "<1", "nil"],
    (0, 2): ["≤2", "<3", "2 or fewer", "under 3"],
    (2, 2): [2, "02", "two", "2 children", "२"],
}


@pytest.mark.parametrize(("label", "cell"), [(label, cell) for cell in FORMS for label in FORMS[cell]])
def test_label_is_read(label, cell):
    assert parse_count_label(label) == cell


@pytest.mark.parametrize(
    ("label", "cause"),
    [
        *[(text, "date") for text in ("03-Apr", "Mar-04", "4/3/2024", "2024-03-04 00:00:00", "3/4", "45385")],
        *[(text, "not a count") for text in ("many", "", "-1", 2.5, "1.000", "7³", None, inf, float("nan"))],
        ("4-3", "backwards"),
        ("<0", "backwards"),
        (999, "limit"),
    ],
)
def test_label_is_refused(label, cause):
    with pytest.raises(fc.DataError, match=cause):
        parse_count_label(label)


def test_counts_takes_the_same_labels():
    assert fc.Counts({"none": 5, "1–2": 4, "≥3": 1}) == fc.Counts({0: 5, "1-2": 4, "3+": 1})
