"""A note's code and a message's two spellings survive whatever is done to them on the way to a reader."""

import copy
import json
import pickle

import pandas as pd
import pytest

import fecund as fc
from fecund.support.messages import Message, for_command_line, option, option_name, sentences
from fecund.support.notes import Note, announced, distinct, note_codes, notes_from_json

NOTE = Note.warning("few_clusters", "Widen " + option("ages") + ".")


def through_attrs(value):
    frame = pd.DataFrame({"a": [1, 2]})
    frame.attrs["notes"] = (value,)
    return pickle.loads(pickle.dumps(frame.copy().head(1))).attrs["notes"][0]


COPIES = {
    "pickle": lambda value: pickle.loads(pickle.dumps(value)),
    "copy": copy.copy,
    "deepcopy": copy.deepcopy,
    "attrs": through_attrs,
}


@pytest.mark.parametrize("how", COPIES)
def test_a_copy_keeps_the_code_the_severity_and_both_spellings(how):
    note = COPIES[how](NOTE)
    assert (note, note.command_line) == ("Widen ages=.", "Widen --ages.")
    assert (note.code, note.severity) == ("few_clusters", "warning")
    message = COPIES[how](option("pool", True))
    assert (message, message.command_line) == ("pool=True", "--pool")


def test_adding_keeps_both_spellings_from_either_side():
    text = "Set " + option_name("add_up") + " or " + option("width", 1)
    assert (text, for_command_line(text)) == ("Set add_up or width=1", "Set --add-up or --width 1")
    assert for_command_line(sentences(["Wrong.", NOTE])) == "Wrong. Widen --ages."
    assert for_command_line("by=") == "by="
    with pytest.raises(TypeError):
        Message("one") + 1


def test_a_note_about_a_group_is_the_same_kind_of_note():
    note = NOTE.about("Bihar")
    assert (note, note.command_line) == ("Bihar: Widen ages=.", "Bihar: Widen --ages.")
    assert (note.code, note.is_warning) == ("few_clusters", True)


def test_json_keeps_codes_and_older_files_still_load():
    notes = [NOTE, Note.routine("only_sheet", "One sheet.")]
    texts, codes = json.loads(json.dumps([notes, note_codes(notes)]))
    loaded = notes_from_json(texts, codes)
    assert [(n, n.code, n.severity) for n in loaded] == [(n, n.code, n.severity) for n in notes]
    assert {(note.code, note.severity) for note in notes_from_json(texts, None)} == {("saved", "note")}


def test_only_warnings_are_announced_and_each_once():
    plain = Note("rows_set_aside", "Rows were set aside.")
    with pytest.warns(UserWarning, match="Widen") as warned:
        assert announced([plain, NOTE, NOTE], stacklevel=1) == distinct([plain, NOTE]) == (plain, NOTE)
    assert len(warned) == 1


@pytest.mark.parametrize("how", COPIES)
def test_an_error_is_safe_to_print_in_both_spellings(how):
    error = COPIES[how](fc.DataError("\x1b: set " + option("by")))
    assert (str(error), error.message.command_line) == (r"\x1b: set by=", r"\x1b: set --by")
    assert fc.DataError("plain").message.command_line == "plain"
