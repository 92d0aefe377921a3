import io

import pandas as pd

from fecund.cli.printing import Printer


def printed(frame, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    stream = io.StringIO()
    Printer(stream).table(frame)
    return stream.getvalue()


def test_a_wide_table_is_split_and_loses_no_digit(monkeypatch):
    numbers = {f"column {n}": [123_456_789_000 + n] for n in range(12)}
    text = printed(pd.DataFrame({"group": ["a long label " * 9], **numbers}), monkeypatch)
    assert max(map(len, text.splitlines())) <= 80
    assert all(f"{value:,}" in text for (value,) in numbers.values())
    assert text.count("label") == 9 * text.count("group")


def test_labels_cannot_drive_the_terminal(monkeypatch):
    assert "\x1b" not in printed(pd.DataFrame({"group": ["\x1b[2Jx"], "n": [1]}), monkeypatch)


def test_small_numbers_are_not_shown_as_zero(monkeypatch):
    text = printed(pd.DataFrame({"se": [3e-9, 0.5], "pvalue": [3e-9, None]}), monkeypatch)
    assert text.splitlines()[2].split() == ["3e-09", "<0.0001"]
