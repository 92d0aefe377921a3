"""Reads each woman's marital status, and the date of her first marriage or her age at it."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fecund.support.arrays import Bools, Floats
from fecund.support.notes import Note
from fecund.surveys.records.faults import Topic
from fecund.surveys.records.fields import OLDEST, Fields
from fecund.surveys.records.history import History
from fecund.surveys.schema.answers import Answer, Answers, State
from fecund.surveys.schema.layout import doubting
from fecund.surveys.schema.words import MARITAL_STATUS, NEVER_MARRIED


def read_status(fields: Fields) -> Floats:
    answers = fields.answers("marital_status")
    if answers is None:
        fields.faults.lack("marital status", "the marital status (v501)")
        return np.full(len(fields.row), np.nan)
    answers = replace(answers, distinct=[_unless_never_married(answer) for answer in answers.distinct])
    assumed: list[Note] = []
    with doubting("marital_status"):
        status = answers.meanings(MARITAL_STATUS, assumed)
    for note in assumed:
        fields.faults.doubt("marital status", note)
    return status


def _unless_never_married(answer: Answer) -> Answer:
    """missing= lists the codes for "none" too, and a woman with no marriage is never married, not unknown."""
    words = answer.words or answer.usual
    if answer.declared and words and MARITAL_STATUS.possible(words) == {NEVER_MARRIED}:
        return replace(answer, declared=False)
    return answer


def marriage_answers(fields: Fields, status: Floats) -> Answers | None:
    """The dates of marriage. A code that only the never married have needs no declaring."""
    answers = fields.answers("marriage_date")
    if answers is None:
        return None
    single = answers.at(status == NEVER_MARRIED).uses
    is_code = answers.spread((single > max(single.sum() / 2, 2)) & (single > 0.9 * answers.uses), False, bool)
    return replace(answers, index=np.where(is_code, -1, answers.index))


def read_marriage(
    fields: Fields, months: Mapping[str, Floats], status: Floats, history: History, born: Floats, age: Floats
) -> tuple[Floats, Floats]:
    """The month of first marriage, and the age at it. Both are infinite for a woman who has not married.

    ``born`` may be known only to a year.
    """
    faults, unknown = fields.faults, np.full(len(status), np.nan)
    date, interview = months.get("marriage_date", unknown), months.get("interview_date", unknown)
    is_dated = (date <= interview) & (date >= np.fmax(born, interview - 12 * OLDEST))
    contradicted = (status == NEVER_MARRIED) & is_dated
    contradiction = "she is single but has a marriage date"
    if faults.has("marital status"):
        faults.add("marital status", np.isnan(status), "the marital status is unknown")
        faults.add("marital status", contradicted, contradiction)
        faults.refuse_if_common("marital status", np.ones(len(status), dtype=bool), "the women")

    stated_age = _stated_age(fields, age)
    answers = fields.answers("marriage_date" if np.isfinite(date).any() else "age_at_marriage")
    if answers is None or not (np.isfinite(date).any() or np.isfinite(stated_age).any()):
        for topic in ("marriage date", "age at marriage"):
            _lack(fields, topic, "the date of first marriage (v509), or the age at it (v511)")
        return unknown, unknown
    if np.isfinite(status).any():
        single = status == NEVER_MARRIED
    else:
        single = _without_date(fields, answers, interview - born) & np.isnan(stated_age)
    if not (faults.has("own birth date") and faults.has("marriage date")):
        _check_stated_ages(fields, stated_age, single)
    married_at = np.where(single, np.inf, stated_age)
    if faults.is_blocked("marriage date"):
        return unknown, married_at
    from_age = np.isnan(date) & ~single & np.isfinite(stated_age) & _is_born_on_known_date(fields)
    if np.isnan(interview).all() or not (np.isfinite(date).any() or from_age.any()):
        faults.lack("marriage date", "the dates of first marriage (v509) and of the interview (v008)")
        return unknown, married_at

    date = np.where(single, np.inf, np.where(from_age, _middle_of_age(stated_age, born, interview), date))
    faults.add("marriage date", contradicted, contradiction)
    reason = "the date of marriage is missing, after the interview or before her birth"
    faults.add("marriage date", ~(is_dated | from_age | single), reason)
    faults.refuse_if_common("marriage date", ~single | contradicted, "the women who have married")
    _check_first_intervals(fields, date, history, is_dated & ~single, from_age)
    if faults.has("own birth date"):
        married_at = np.floor((date - born) / 12)
    return date, married_at


def _lack(fields: Fields, topic: Topic, what: str) -> None:
    doubts = fields.layout.doubts
    if reason := doubts.get("marriage_date") or doubts.get("age_at_marriage") or doubts.get("age"):
        fields.faults.block(topic, reason)
    fields.faults.lack(topic, what)


def _stated_age(fields: Fields, age: Floats) -> Floats:
    """The age at first marriage that the file gives, where it is possible."""
    stated = np.floor(fields.numbers("age_at_marriage"))
    return np.where((stated >= 0) & (stated <= age), stated, np.nan)


def _check_stated_ages(fields: Fields, stated_age: Floats, single: Bools) -> None:
    """Where dates cannot give them, ages at marriage rest on the stated ones alone."""
    if np.isnan(stated_age).all():
        _lack(fields, "age at marriage", "the age at first marriage (v511), or her date of birth (v011)")
        return
    reason = "the age at marriage is missing, or above her age"
    fields.faults.add("age at marriage", np.isnan(stated_age) & ~single, reason)
    fields.faults.refuse_if_common("age at marriage", ~single, "the women who have married")


def _is_born_on_known_date(fields: Fields) -> Bools:
    return fields.faults.has("own birth date") & ~fields.faults.fails("own birth date")


def _middle_of_age(age: Floats, born: Floats, interview: Floats) -> Floats:
    """The month in the middle of a year of age, or of the part of it that she had lived by the interview."""
    birthday = born + 12 * age
    return np.minimum(np.floor((birthday + np.minimum(birthday + 12, interview + 1)) / 2), interview)


def _check_first_intervals(
    fields: Fields, date: Floats, history: History, is_dated: Bools, from_age: Bools
) -> None:
    """The wait for a first birth needs the very month of the marriage, and a marriage that came first."""
    faults = fields.faults
    if (from_age & faults.usable).any():
        name = fields.layout.columns["age_at_marriage"][0]
        faults.doubt(
            "marriage date",
            Note(
                "marriage_from_age",
                f"For {(from_age & faults.usable).sum():,} women, only the age at marriage is known "
                f"({name}). Each is taken to have married in the middle of that year of age.",
            ),
        )
    for survey in range(faults.survey.max() + 1):
        own = from_age & (faults.survey == survey)
        if own.sum() > 0.1 * (own | (is_dated & (faults.survey == survey))).sum():
            why = "but her age gives the time of marriage only to a year. Use the intervals between births."
            faults.refuse_in(survey, "first birth interval", why)
        else:
            faults.add("first birth interval", own, "only her age at marriage is known, not the month")
    early = is_dated & history.any_birth(history.date < date[history.woman])
    faults.add("first birth interval", early, "the first birth came before marriage")


def _without_date(fields: Fields, answers: Answers, months_old: Floats) -> Bools:
    """The never married, where only the date of marriage shows them.

    They have a label for none, or else the commonest of the missing codes. Other codes are for not known.
    """
    states, single = answers.states, answers.states == State.NONE
    is_declared = answers.spread((answer.declared for answer in answers.distinct), False, bool)
    unlabelled = ((states == State.BLANK) | is_declared) & ~single & fields.faults.usable
    code = "no date of marriage"
    if unlabelled.sum() > single.sum():
        commonest = np.bincount(answers.index[unlabelled].astype(np.intp) + 1).argmax() - 1
        coded = answers.index == commonest
        if commonest >= 0:
            code = f"{answers.distinct[commonest].value} in {answers.name}"
        # Single women are many, or young. A few of all ages are wives who do not know the date.
        few = 10 <= coded.sum() < 0.1 * len(coded) and np.isfinite(months_old[coded]).any()
        if not (few and np.nanmean(months_old[coded]) > np.nanmean(months_old) - 12):
            single = single | coded
    if single.any():
        note = Note(
            "single_by_marriage_date", f"There is no marital status, so women with {code} count as single."
        )
        fields.faults.doubt("marriage date", note)
        fields.faults.doubt("age at marriage", note)
    return single
