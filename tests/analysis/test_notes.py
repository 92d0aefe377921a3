"""Notes are merged and picked by their code and severity, whatever their words."""

from fecund.analysis.notes import across_fits, across_groups, without, without_routine
from fecund.report.content import Content, Section
from fecund.support.messages import for_command_line, option
from fecund.support.notes import Note


def test_many_notes_of_one_kind_do_not_flood_the_run():
    notes = {f"d{i}": [Note("all", "Of all."), Note("set_aside", "x" * i + " gone.")] for i in range(700)}
    notes["d650"].append(Note.warning("few_clusters", "Few clusters."))
    everywhere, counted, rare = across_groups(notes)
    assert (everywhere, rare) == ("Of all.", "Few clusters. (d650)")
    assert counted.endswith("d1; d2; d3; d4; and 695 more.")
    assert (counted.code, rare.code, rare.severity) == ("set_aside", "few_clusters", "warning")
    assert len(across_groups(notes, condense=False)) == 702


def test_the_same_words_of_other_kinds_or_severities_are_not_merged():
    notes = {str(i): [Note("unknown_sex", f"{i} births.")] for i in range(9)}
    notes["7"] = [Note("twins", "7 births.")]
    notes["8"] = [Note.warning("unknown_sex", "8 births.")]
    assert across_groups(notes)[1:] == ["7 births. (7)", "8 births. (8)"]


def test_one_group_keeps_all_its_notes_of_a_kind():
    own = [Note("boundary", f"{name} is at its limit.") for name in "abcdef"]
    assert across_groups({"all": own}) == own
    assert across_groups({"north": own, "south": []}) == [f"{note} (north)" for note in own]


def test_a_merged_note_names_only_the_fits_that_have_it():
    one, two = Note("one", "One."), Note("two", "Two.")
    notes = {("a", "mle"): [one, two], ("b", "mle"): [one], ("a", "bayes"): [], ("b", "bayes"): [two]}
    assert across_fits(notes) == ["One. (mle)", "Two. (a, by mle; b, by bayes)"]


def test_a_merged_note_keeps_both_spellings_of_an_option():
    (note,) = across_groups({("a", 1): [Note("wide", "Give " + option("strata"))], ("b", 1): []})
    assert (note, for_command_line(note)) == ("Give strata= (a, 1)", "Give --strata (a, 1)")


def test_a_warning_is_never_left_out_by_its_kind():
    warning = Note.warning("design", "B")
    assert without([Note("design", "A"), warning], "design") == [warning]


def test_the_report_drops_a_note_by_its_severity_and_not_its_words():
    kept = Note("other", "Rows of the same cell were added up.")
    sections = (
        Section("A", notes=(kept, Note.routine("a", "A."))),
        Section("B", notes=(Note.routine("b", "B."),)),
    )
    assert [section.notes for section in without_routine(Content("", sections=sections)).sections] == [
        (kept,)
    ]
