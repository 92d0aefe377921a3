"""Works out which women a file holds: all, the ever married, wives or mothers, and of which ages."""

from dataclasses import dataclass

import numpy as np

from fecund.support.arrays import Bools, Floats, Ints
from fecund.support.errors import DataError
from fecund.support.messages import columns_option, option
from fecund.support.notes import Note
from fecund.surveys.records.fields import Fields
from fecund.surveys.records.history import History
from fecund.surveys.records.sampling import Surveys
from fecund.surveys.schema.layout import ColumnDoubt, doubting
from fecund.surveys.schema.words import EVER_MARRIED_SAMPLE, MARRIED, NEVER_MARRIED

CHILDBEARING_AGES = (15, 49)
# Among this many women, it is no accident if none is single, widowed or old.
_MANY = 100
# Where this many are expected, there is none in under 1 sample in 1,000.
_SURELY_SOME = 7


@dataclass(frozen=True)
class Coverage:
    """Of one survey. If it is ``ever_married`` only, ``no_factor`` says why the others cannot be added."""

    ages: tuple[int, int]
    ever_married: bool
    no_factor: str | None


def find_coverage(
    fields: Fields, surveys: Surveys, age: Floats, status: Floats, married: Floats, children: Floats
) -> list[Coverage]:
    """``married`` is finite for a woman known to have married, and infinite for one known not to have."""
    found = []
    flagged = np.zeros(len(age), dtype=bool)
    if flags := fields.answers("ever_married_sample"):
        with doubting("ever_married_sample"):
            flagged = flags.meanings(EVER_MARRIED_SAMPLE, fields.notes) == 1
    factor, usable = fields.numbers("all_women_factor"), fields.faults.usable
    inflated = (factor > 0) & (factor != 1) & (factor != 100)
    for members in surveys.members():
        women = members[usable[members]] if usable[members].any() else members
        stated = bool(flagged[women].any() or inflated[women].any())
        evidence = _only_married(fields, women, status[women], married[women], children[women])
        no_factor = (
            None if inflated[women].any() else "the file has no all-women factor (awfactt) that adds any"
        )
        single = (status[women] == NEVER_MARRIED).mean()
        if stated and single > 0.1 and len(women) >= _MANY:
            if no_factor is None:
                raise ColumnDoubt(
                    f"The all-women factor is for a sample of ever-married women, but {single:.0%} of "
                    "these have never married, and would count twice. Check the marital status. If it is "
                    "right, leave the factor out: " + columns_option("all_women_factor", []) + ".",
                    ["all_women_factor"],
                )
            note = (
                f"The file says that only the ever married were sampled, but {single:.0%} have never married."
            )
            fields.faults.doubt(
                "everything", Note.warning("single_women_present", f"{note} They are taken as all women.")
            )
            stated = False
        if stated:
            fields.notes.append(Note("ever_married_sample", "Only ever-married women were interviewed."))
        elif evidence:
            fields.notes.append(evidence)
        elif not flags and not single and not np.isinf(married[women]).any():
            _doubt_all_women(fields)
        if no_factor is None and len(women) >= _MANY and _only_wives(fields, women, status[women]):
            no_factor = "all are married now, and the all-women factor does not add the widowed and divorced"
        if single == 1 and len(women) >= _MANY:
            fields.faults.doubt(
                "everything",
                Note.warning("none_married", "No woman has married, so these are not all women."),
            )
        found.append(Coverage(_design_ages(age[women]), stated or bool(evidence), no_factor))
    return found


def _doubt_all_women(fields: Fields) -> None:
    """No woman is known to be single. That matters if a column which would have shown it was set aside."""
    if reason := fields.layout.doubts.get("ever_married_sample"):
        fields.faults.block("never married", reason)
    elif "marital_status" in fields.layout.doubts:
        note = Note.warning(
            "sample_in_doubt",
            "With the marital status in doubt, nothing shows whether single women were interviewed. "
            "These are taken as all women.",
        )
        fields.faults.doubt("never married", note)


def _all_answer(fields: Fields, role: str, women: Ints) -> str | None:
    answers = fields.answers(role)
    return answers.name if answers and len(women) >= _MANY and answers.given[women].mean() > 0.99 else None


def _only_wives(fields: Fields, women: Ints, status: Floats) -> bool:
    known = status[np.isfinite(status)]
    return bool((known == MARRIED).all() if len(known) else _all_answer(fields, "husband", women))


def _only_married(
    fields: Fields, women: Ints, status: Floats, married: Floats, children: Floats
) -> Note | None:
    """What shows that the never married are absent, if anything does."""
    unknown = np.isnan(status)
    # A group of mostly childless women with no status may be the never married themselves.
    may_be_single = unknown.mean() > 0.01 and not (children[unknown] > 0).mean() > 0.5
    if not unknown.all():
        has_single = (status == NEVER_MARRIED).any() or may_be_single
        evidence = None if has_single else "No woman is never-married"
    elif name := _all_answer(fields, "husband", women):
        evidence = f"Every woman has a husband's answers ({name}), as in a couples' file"
    elif name := _all_answer(fields, "age_at_marriage", women):
        evidence = f"Every woman has an age at marriage ({name})"
    elif len(women) >= _MANY and np.isfinite(married).any() and not np.isinf(married).any():
        evidence = "No woman is shown as single by her date of marriage"
    else:
        evidence = None
    if evidence is None:
        return None
    return Note("ever_married_sample", f"{evidence}, so the sample is taken to be of ever-married women.")


def _design_ages(age: Floats) -> tuple[int, int]:
    """The childbearing ages that the survey set out to cover.

    The range stops within a five-year group only where many women are followed by almost none. Where they
    thin out, as the married do toward 15, the group counts whole.
    """
    age = age[np.isfinite(age)].astype(np.intp)
    if len(age) < _MANY:
        return CHILDBEARING_AGES
    # Stray records do not stretch the range.
    low, high = (int(edge) for edge in np.quantile(age, [0.001, 0.999], method="nearest"))
    if high - low < 4:
        return CHILDBEARING_AGES
    women = np.bincount(age)
    young, old = np.median(women[low + 1 : low + 16]), np.median(women[high - 4 : high])
    # A few have had a birthday since they were chosen, or are about to.
    if women[low] < 0.2 * young and women[low + 1] >= 0.8 * young:
        low += 1
    if women[high] < 0.2 * old and high % 5 != 4:
        high -= 1
    youngest = low if women[low] >= max(0.7 * young, 20) else low // 5 * 5
    oldest = high if women[high] >= max(0.5 * old, 20) else high // 5 * 5 + 4
    youngest, oldest = max(youngest, CHILDBEARING_AGES[0]), min(oldest, CHILDBEARING_AGES[1])
    return (youngest, oldest) if youngest < oldest else CHILDBEARING_AGES


def has_mothers_only(fields: Fields, surveys: Surveys, stated: bool, children: Floats, age: Floats) -> bool:
    layout, usable = fields.layout, fields.faults.usable
    childless = (children == 0) & usable
    if stated and childless.any():
        raise DataError(f"mothers_only is true, yet {childless.sum():,} women have no birth. Leave it out.")
    counted = np.bincount(surveys.of_woman, np.isfinite(children) & usable)
    # At least 1% of older women are childless anywhere, and a tenth of the young, even of wives.
    fewest = np.bincount(surveys.of_woman, np.where(age < 25, 0.1, 0.01) * (np.isfinite(children) & usable))
    no_accident = (counted >= _MANY) & (fewest >= _SURELY_SOME)
    without = (np.bincount(surveys.of_woman, childless) == 0) & no_accident
    if without.any() and childless.any():
        raise DataError(
            f"The survey {surveys.names[without.argmax()]} has mothers only, and another has childless women "
            "too. Read them apart, or keep only the mothers of each."
        )
    if (counted >= _MANY).any() and (least := np.nanmin(children[usable])) > 1:
        note = Note.warning(
            "no_small_families",
            f"No woman has fewer than {least:.0f} children, so these are not all mothers, and a fit "
            "misleads.",
        )
        fields.faults.doubt("everything", note)
    if stated or without.any() or (layout.only_births and not childless.any()):
        fields.notes.append(
            Note("mothers_only_file", "The file has mothers only: women without a birth are not in it.")
        )
        return True
    if not childless.any() and fields.faults.has("children"):
        note = Note(
            "may_be_mothers_only",
            "Every woman has a birth. If only mothers were sampled, give "
            + option("mothers_only", True)
            + ".",
        )
        if counted.sum() >= _MANY:
            note = Note.warning(note.code, note)
        fields.faults.doubt("everything", note)
    elif childless.sum() == counted.sum() >= _MANY:
        fields.faults.doubt(
            "everything",
            Note.warning("none_with_birth", "No woman has had a birth, so these are not all women."),
        )
    return False


def keep_to_mothers(fields: Fields, has_event: Bools, children: Floats) -> None:
    """A file of pregnancies lacks the never pregnant, so its childless women are not typical of them."""
    childless = children == 0
    if childless.any() and has_event.mean() > 0.98:
        fields.faults.exclude(childless)
        fields.notes.append(
            Note(
                "pregnancy_file",
                f"The rows are pregnancies, so women with none may be absent. The {childless.sum():,} "
                "with no live birth are left out too. For all women, give their own file first and "
                "this one as " + option("births") + ".",
            )
        )


def check_recent_mothers(fields: Fields, history: History, interview: Floats, age: Floats) -> None:
    """Women picked for a recent birth have short intervals and large families."""
    mothers = np.flatnonzero(np.diff(history.start) > 0)
    if len(mothers) < 0.95 * fields.faults.usable.sum():
        return
    waited = interview[mothers] - history.date[history.start[mothers + 1] - 1]
    older = waited[(age[mothers] >= 40) & np.isfinite(waited)]
    if len(older) >= 30 and (longest := older.max()) <= 72:
        found = f"every mother over 40 has given birth in the last {np.ceil(longest / 12):.0f} years"
        why = f"{found}, so women seem to have been picked for a recent birth. Use the file of all women."
        fields.faults.refuse("birth dates", f"but {why}")
        fields.faults.doubt(
            "everything", Note.warning("picked_by_recent_birth", f"These are not typical women: {why}")
        )
