import numpy as np
import pytest

import fecund as fc
from fecund.support.paths import write_atomically


def test_cells_are_sorted_and_labelled():
    table = fc.Counts({"5+": 2, 0: 7.5, "3-4": 3, 1: 4})
    assert table.labels == ["0", "1", "3-4", "5+"]
    assert table.count.tolist() == [7.5, 4, 3, 2]
    assert table.total == 16.5


def test_values_are_tabulated():
    assert fc.Counts.from_values([2, 0, 2, 1, 2]) == fc.Counts({0: 1, 1: 1, 2: 3})


def test_a_censored_case_exceeds_its_value():
    assert fc.Counts({1: 5, 2: 3}, censored={1: 4}).labels == ["1", "2", "2+"]


def test_adding_tables_keeps_the_cells_that_both_share():
    both = fc.Counts({0: 1, 1: 2, "2+": 3}) + fc.Counts({0: 10, 1: 20, 2: 30, "3+": 40})
    assert both == fc.Counts({0: 11, 1: 22, "2+": 73})
    assert "merged" in both.notes[0]


def test_exact_durations_become_a_day_wide():
    table = fc.Counts.from_intervals([2.0, 2.0], [2.0, 2.0])
    assert table.count.tolist() == [2]
    assert table.upper - table.lower == pytest.approx(1 / 365.25)
    assert table.notes


def test_counts_cannot_be_changed_in_place():
    with pytest.raises(ValueError, match="read-only"):
        fc.Counts({0: 1}).count[0] = 2


def test_sequences_accept_either_alphabet_in_any_case():
    assert fc.BirthSequences(["ggB", "FFM", "b"]) == fc.BirthSequences({"GGB": 2, "B": 1})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fc.Counts({}), "no cells"),
        (lambda: fc.Counts([1, 2]), "from_values"),
        (lambda: fc.Counts({0: 0}), "add up to 0"),
        (lambda: fc.Counts({0: 1, 1: -1}), "cell 1 is -1"),
        (lambda: fc.Counts({0: np.nan}), "missing value"),
        (lambda: fc.Counts({0: np.inf}), "cell 0 is inf"),
        (lambda: fc.Counts({0: "many"}), "numbers only"),
        (lambda: fc.Counts({1.5: 3}), "1.5"),
        (lambda: fc.Counts({999: 3}), "limit"),
        (lambda: fc.Counts({"1-2": 3, "2+": 1}), "overlap"),
        (lambda: fc.Counts({0: 3, 1: 1}, minimum=1), "below its minimum"),
        (lambda: fc.Counts.from_intervals([2], [1]), "ends before it starts"),
        (lambda: fc.Counts.from_intervals([120], [130]), "divide months by 12"),
        (lambda: fc.Counts.from_intervals([1, 2], [2, 3, 4]), "upper has 3"),
        (lambda: fc.FamilyTable({(1, -1): 3}), "not possible"),
        (lambda: fc.FamilyTable({1: 3}), r"\(sons, daughters\)"),
        (lambda: fc.FamilyTable({(0, 0): 3}, mothers_only=True), "mothers only"),
        (lambda: fc.BirthSequences(["BXG"]), "not a birth sequence"),
        (lambda: fc.BirthSequences("BG"), "list"),
        (lambda: fc.Counts({0: 1}) + fc.Counts.from_intervals([1], [2]), "different things"),
        (lambda: fc.data_path("nfhs3.csv"), "nfhs3_sons.csv"),
    ],
)
def test_bad_tables_are_refused_with_the_cause(build, message):
    with pytest.raises(fc.DataError, match=message):
        build()


def test_a_failed_write_keeps_the_old_file_and_leaves_nothing_behind(tmp_path, monkeypatch):
    def disk_full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", disk_full)
    target = tmp_path / "kept.txt"
    target.write_text("old")
    with pytest.raises(fc.DataError, match="No space left"):
        write_atomically(target, "new")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("kept.txt", "old")]
