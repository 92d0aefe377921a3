"""Each woman's numbers of children, sons and daughters: as stated, or else counted in her birth history."""

import numpy as np

from fecund.files.records.column import as_number
from fecund.support.arrays import Bools, Floats
from fecund.support.limits import MAX_BIRTHS
from fecund.support.messages import option
from fecund.support.notes import Note
from fecund.surveys.records.faults import Topic
from fecund.surveys.records.fields import Fields
from fecund.surveys.records.history import History
from fecund.surveys.schema.answers import Answers, State
from fecund.surveys.schema.layout import ColumnDoubt, doubting
from fecund.surveys.schema.source import folded
from fecund.surveys.schema.words import means_zero

_SIZES: dict[Topic, str] = {
    "children": "v201",
    "sons": "v202, v204 and v206, or b4",
    "daughters": "v203, v205 and v207, or b4",
}
_SKIPPED = (State.BLANK, State.NONE, State.DECLARED)


def _count(answers: Answers) -> Floats:
    count = answers.numbers(f"numbers of children, from 0 to {MAX_BIRTHS}", 0, MAX_BIRTHS)
    zeros = (bool(a.words and means_zero(a.words)) for a in answers.distinct)
    is_zero = answers.spread(zeros, False, bool)
    return np.where(is_zero, 0, np.where(count % 1 == 0, count, np.nan))


def stated_sizes(fields: Fields) -> dict[Topic, Floats]:
    """Those of the three numbers that the file states. NaN where one is not known."""
    parts = {role: fields.all_answers(role) for role in _SIZES if fields.answers(role)}
    if "children" in parts:
        parts["children"] = [answers for answers in parts["children"] if answers.distinct][:1]
    other_round = _of_other_rounds_of_mics(fields, parts)
    if other_round.all() or (other_round.any() and "child_sex" in fields.layout.columns):
        parts = {role: columns for role, columns in parts.items() if role == "children"}
    counts = {}
    for role, columns in parts.items():
        with doubting(role):
            counts[role] = np.array([_count(answers) for answers in columns])
    sizes = {role: values.sum(axis=0) for role, values in counts.items()}
    if len(sizes) == len(_SIZES):
        # Questions on sons elsewhere or dead are skipped where there are none, which the total confirms.
        sons, daughters = (np.nansum(counts[role], axis=0) for role in ("sons", "daughters"))
        whole = sons + daughters == sizes["children"]
        by_sex: dict[Topic, Floats] = {"sons": sons, "daughters": daughters}
        for role, added in by_sex.items():
            sizes[role] = np.where(other_round, np.nan, np.where(whole, added, sizes[role]))
    elif "sons" in sizes and "daughters" in sizes:
        sizes["children"] = sizes["sons"] + sizes["daughters"]
    return {role: np.where(size <= MAX_BIRTHS, size, np.nan) for role, size in sizes.items()}


def _of_other_rounds_of_mics(fields: Fields, parts: dict[Topic, list[Answers]]) -> Bools:
    """The women for whom MICS's CM3 to CM10 are not the sons and daughters that they are in round 6."""
    everyone = np.ones(len(fields.row), dtype=bool)
    found = [answers for role in ("sons", "daughters") for answers in parts.get(role, [])]
    is_mics = any(folded(answers.name).startswith("cm") for answers in found)
    if not is_mics or fields.layout.mapped & {"sons", "daughters"}:
        return ~everyone
    if len(parts) < len(_SIZES):
        return everyone
    numbers = np.array([answers.spread(as_number(a.value) for a in answers.distinct) for answers in found])
    with doubting("children"):
        children = _count(parts["children"][0])
    # Rounds 4 and 5 have her age in WB2, and the interview's result in WM7.
    earlier = ~everyone
    for answers in (*fields.all_answers("age"), *fields.all_answers("interview_result")):
        if folded(answers.name) in ("wb2", "wm7"):
            earlier |= answers.given
    # CM10, the last of the numbers, is all her children in those rounds, and her dead daughters in round 6.
    unlike_round_6 = (np.nansum(numbers, axis=0) != children) | (numbers[-1] == children)
    mothers = children > 0
    for other in (~everyone, earlier):
        if (unlike_round_6 & mothers & ~other).sum() <= 0.05 * (mothers & ~other).sum():
            return other
    return everyone


def _fill_skipped(fields: Fields, children: Floats, listed: Floats, single: Bools) -> Floats:
    """Questionnaires skip the number of children for women who have had none, or have never married."""
    answers = fields.answers("children")
    if answers is None:
        return children
    skipped = np.isin(answers.states, _SKIPPED) & np.isnan(children) & fields.faults.usable & (listed == 0)
    never_zero = not (children == 0).any()
    if not fields.layout.child_roles:
        if never_zero and skipped.sum() > max(0.02 * len(children), 2):
            why = (
                f"but {answers.name} is blank or missing for {skipped.sum():,} women and 0 for none. If "
                "they are the childless, fill in 0, label their code 'none' in "
                + option("labels")
                + ", or give their "
                + option("births")
                + "."
            )
            for topic in _SIZES:
                fields.faults.refuse(topic, why)
        return children
    childless = skipped & (never_zero | single)
    if childless.any():
        fields.faults.doubt(
            "everything",
            Note(
                "skipped_as_childless",
                f"{childless.sum():,} women with no answer in {answers.name} and no birth listed count "
                "as childless.",
            ),
        )
    return np.where(childless, 0, children)


def family_sizes(
    fields: Fields, stated: dict[Topic, Floats], history: History, uncounted: Bools, single: Bools
) -> list[Floats]:
    """``uncounted`` marks the women whose histories may lack births, and ``single`` the never married."""
    children, sons, daughters = (stated.get(role) for role in _SIZES)
    listed, faults = np.diff(history.start).astype(float), fields.faults
    if children is not None:
        children = _fill_skipped(fields, children, listed, single)
        sons, daughters = (
            None if size is None else np.where(np.isnan(size) & (children == 0), 0, size)
            for size in (sons, daughters)
        )
        # The stated number is the survey's own figure, and outweighs a few histories that disagree.
        more = listed > children
        doubted = more if more.sum() > 0.05 * (listed > 0).sum() else more & (children == 0)
        faults.add("children", doubted, "more births are listed than children ever born")
    elif fields.layout.child_roles:
        children = np.where((listed <= MAX_BIRTHS) & ~uncounted, listed, np.nan)
    if "child_sex" in fields.layout.columns:
        counted = np.where(listed == children, history.per_woman(history.male), np.nan)
        if sons is None and daughters is None:
            sons = counted
        else:
            _check_against_sexes(fields, counted, sons if sons is not None else listed - daughters)
    if children is not None and daughters is None and sons is not None:
        daughters = children - sons
    if children is not None and sons is None and daughters is not None:
        sons = children - daughters
    sizes = [children, sons, daughters]
    if reason := fields.layout.doubts.get("sons") or fields.layout.doubts.get("daughters"):
        # One is found by taking the other from the total, or checked in that way.
        faults.block("sons", reason)
        faults.block("daughters", reason)
    for (topic, columns), size in zip(_SIZES.items(), sizes, strict=True):
        if size is None:
            if reason := fields.layout.history_doubt:
                faults.block(topic, reason)
            faults.lack(topic, f"the number of {topic} ever born ({columns})")
            continue
        faults.add(topic, np.isnan(size), f"the number of {topic} is unknown or impossible")
        if topic != "children" and children is not None and sons is not None and daughters is not None:
            wrong = (np.abs(sons + daughters - children) > 0) | (np.minimum(sons, daughters) < 0)
            faults.add(topic, wrong, "sons and daughters do not add up to the children ever born")
        faults.refuse_if_common(topic, np.ones(len(size), dtype=bool), "the women")
    return [np.full(len(listed), np.nan) if size is None else size for size in sizes]


def _check_against_sexes(fields: Fields, counted: Floats, sons: Floats) -> None:
    differ = np.abs(counted - sons) > 0
    if differ.sum() > max(len(differ) / 4, 10):
        raise ColumnDoubt(
            f"For {differ.sum():,} women, the sexes in {fields.layout.columns['child_sex'][0]} contradict "
            "the stated numbers of sons and daughters. Check which code is male, and say so in "
            + option("labels")
            + ". Check too that the numbers are of children ever born, the dead included.",
            ["child_sex", "sons", "daughters"],
        )
    topics: list[Topic] = ["sons", "daughters", "birth sexes"]
    for topic in topics:
        fields.faults.add(topic, differ, "the sexes of her births contradict her number of sons")
