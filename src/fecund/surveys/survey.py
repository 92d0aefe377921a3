"""A survey of women, and the tables and estimates that it gives."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import pandas as pd

from fecund.support.errors import DataError, require_choice
from fecund.support.limits import MAX_BIRTHS, whole_number
from fecund.support.messages import option
from fecund.support.notes import Note, announced, distinct
from fecund.surveys.estimates import counts, fertility, summary_measures
from fecund.surveys.estimates.child_mortality import mortality_table
from fecund.surveys.estimates.fertility import AgeClasses, Estimate
from fecund.surveys.estimates.intervals import IntervalChoice, interval_table, spacing_table
from fecund.surveys.estimates.living import LIVING
from fecund.surveys.estimates.sample import Key, Sample, age_label, age_range
from fecund.surveys.records.coverage import CHILDBEARING_AGES
from fecund.surveys.records.faults import NoRecords
from fecund.surveys.schema.layout import as_names
from fecund.tables.table import Table, with_notes

By = str | Sequence[str] | None
Ages = Sequence[int] | None
Result = TypeVar("Result")

_NUMBERS = ("sons", "daughters", "children", *LIVING)
MEASURES = (*_NUMBERS, "families", "first_son", "sequences", "intervals")
_LONGEST_RECALL = 40


class Survey:
    """Women with their births, weights, clusters and strata. Get one from ``read_survey``.

    ``by`` names columns of the file, or "age_group", "married", "survey", or one of "region", "state",
    "district", "residence", "education", "religion", "caste" and "wealth" for its usual column. A missing
    code forms no group. ``ages=(20, 34)`` includes both ends. Every group keeps the whole design. DataFrames
    carry their notes in ``.attrs["notes"]``.
    """

    def __init__(self, sample: Sample) -> None:
        if not isinstance(sample, Sample):
            raise DataError("A Survey is not built directly. Give the file or DataFrame to read_survey.")
        self._sample = sample

    @property
    def notes(self) -> tuple[Note, ...]:
        """What was assumed in reading the file, and how many records were set aside."""
        records, women = self._sample.records, self._sample.women
        counted = records.faults.to_frame().groupby(["from", "reason"], sort=False).size()
        lines = [
            Note("set_aside_in_file", f"Set aside from {topic}, {n:,}: {reason}.")
            for (topic, reason), n in counted.items()
        ]
        doubts = [*records.faults.doubts(), *records.surveys.doubts(women), *records.sampling.thinness(women)]
        return distinct([*records.layout.file_notes, *records.notes, *doubts, *lines])

    @property
    def set_aside(self) -> pd.DataFrame:
        """Each faulty record: its ``row`` in the file, ``id``, what it is left out ``from``, and why."""
        records = self._sample.records
        faults = records.faults.to_frame().sort_values("woman", kind="stable", ignore_index=True)
        rows = records.row[faults.pop("woman").to_numpy()]
        parts = [records.source[name] for name in records.layout.columns.get("id", [])]
        ids = [" ".join(str(c.values[c.index[row]]) for c in parts if c.index[row] >= 0) for row in rows]
        return pd.concat([pd.DataFrame({"row": rows + 1, "id": ids}), faults], axis=1)

    def subset(self, /, *, ages: Ages = None, **values: object) -> "Survey":
        """The women with these codes or labels: ``subset(region="north", v106=[2, 3], married=True)``."""
        return Survey(self._sample.aged(ages).matching(values))

    def counts(
        self,
        measure: str,
        *,
        by: By = None,
        ages: Ages = None,
        sons: int = 1,
        intervals: str = "all",
        start: str = "birth",
        parity: int | Sequence[int] | None = None,
        window: int | None = None,
        covariates: By = None,
    ) -> Any:
        """A weighted table that keeps the design, or with ``by`` a dict of them keyed by tuples.

        - "sons", "daughters", "children": ``Counts`` of the number ever born.
        - "living_sons", "living_daughters", "living_children": the same of those alive at the interview.
        - "families": a ``FamilyTable`` of sons by daughters.
        - "first_son": ``Counts`` of the birth order of the first son, or of son number ``sons``,
          censored for mothers who have not had him.
        - "sequences": mothers' ``BirthSequences``, with the time since the last birth.
        - "intervals": ``Counts`` of the years to the next delivery, from a birth or from
          ``start="marriage"``. Open intervals are censored; ``intervals="closed"`` or "open" keeps one
          sort. ``parity=2`` or ``(2, 4)`` keeps those that follow that many births. ``window=5`` keeps
          the time lived in the last five years, with intervals then under way entering late.

        ``covariates`` names what a model's formulas may use: whatever ``by`` takes, "age" and
        "years_married". For intervals, these two, "age_group", "parity", "sons", "daughters" and "date"
        are as at the interval's start, and so are "living_sons", "dead_sons" and the same of daughters
        and children. Labelled columns and groups are categories, and others numbers.
        """
        require_choice("measure", measure, MEASURES)
        choice = IntervalChoice.checked(intervals, start, parity, window)
        if measure != "intervals" and choice != IntervalChoice("all", "birth", None, None):
            raise DataError(
                option("intervals")
                + ", "
                + option("start")
                + ", "
                + option("parity")
                + " and "
                + option("window")
                + f" are for 'intervals', not {measure!r}."
            )
        if measure != "first_son" and sons != 1:
            raise DataError(f"sons= is for the measure 'first_son', not {measure!r}.")
        others: dict[str, Callable[..., Table]] = {
            "families": counts.families,
            "first_son": partial(counts.order_of_son, sons=whole_number("sons", sons, 1, MAX_BIRTHS)),
            "sequences": counts.sequences,
            "intervals": partial(interval_table, choice=choice),
        }
        tabulate = others.get(measure, partial(counts.number_born, measure=measure))
        if wanted := list(dict.fromkeys(as_names("covariates", covariates))):
            if measure == "sequences":
                raise DataError(
                    "Sequences take no covariates. Compare groups with "
                    + option("by")
                    + ", or use 'intervals'."
                )
            tabulate = partial(tabulate, covariates=wanted)
        sample, names = self._sample.aged(ages), as_names("by", by)
        if not names:
            return tabulate(sample)
        tables, notes = _each_group(sample, names, tabulate)
        return {key: with_notes(table, *notes) for key, table in tables.items()}

    def mean(self, measure: str = "children", *, by: By = None, ages: Ages = None) -> pd.DataFrame:
        """Mean "children", "sons" or "daughters" ever born, or "living_sons" and so on, with its error."""
        require_choice("measure", measure, _NUMBERS)
        frame = _estimated(self._sample.aged(ages), by, partial(fertility.mean_born, measure=measure))
        return frame.droplevel("measure") if frame.index.nlevels > 1 else frame

    def fertility_rates(
        self, *, by: By = None, marital: bool = False, years: int = 3, ages: Ages = None, width: int = 5
    ) -> pd.DataFrame:
        """Births per woman-year by age at the birth, and the TFR, in the ``years`` before the interview.

        ``marital=True`` counts women married at the interview, from their first marriage on, and its
        last row is "TMFR". ``width=1`` gives single ages. By default the ages are 15 to 49. If the survey
        covers fewer, they are its own, and the last row says so, as "TFR 15-44".
        """
        years = whole_number("years", years, 1, _LONGEST_RECALL)
        classes, total = AgeClasses.of_survey(self._sample, ages, width), "TMFR" if marital else "TFR"
        if ages is None and classes.ages != CHILDBEARING_AGES:
            total = f"{total} {age_label(*classes.ages)}"
        rates = partial(fertility.fertility_rates, classes=classes, years=years, marital=marital, total=total)
        return _estimated(self._sample, by, rates)

    def general_fertility_rate(self, *, by: By = None, years: int = 3) -> pd.DataFrame:
        """Births a year per 1,000 women aged 15-44, in the ``years`` before the interview, with its error.

        As in DHS's reports, births to women aged 45-49 are counted too.
        """
        years = whole_number("years", years, 1, _LONGEST_RECALL)
        frame = _estimated(self._sample, by, partial(summary_measures.general_fertility_rate, years=years))
        return frame.droplevel("measure") if frame.index.nlevels > 1 else frame

    def median_age(self, first: str = "marriage", *, by: By = None, ages: Ages = None) -> pd.DataFrame:
        """The median age at first "marriage" or first "birth" among all women aged 25-49, with its error.

        ``ages`` chooses other women. As in DHS's reports, there is no median unless half of them had married,
        or had a birth, before reaching the youngest of those ages. It is then NaN, with a note.
        """
        require_choice("first", first, summary_measures.EVENTS)
        among = summary_measures.MEDIAN_AGES if ages is None else age_range(ages)
        median = partial(summary_measures.median_age, event=first, ages=among)
        frame = _estimated(self._sample, by, median, explains_gaps=True)
        return frame.droplevel("first") if frame.index.nlevels > 1 else frame

    def marital_status(self, *, by: By = None, ages: Ages = None, width: int = 5) -> pd.DataFrame:
        """The shares never married, married or in a union, and formerly married, by age, with errors."""
        classes = AgeClasses.of_survey(self._sample, ages, width)
        return _estimated(self._sample, by, partial(fertility.marital_status, classes=classes))

    def marriage_ages(self, *, by: By = None, window: int | None = None) -> pd.DataFrame:
        """The share of all women who first marry at each single age, by a life table.

        The shares add up to the share who ever marry. ``window=5`` uses only each woman's last five
        completed years of age, and so gives the recent pattern.
        """
        window = None if window is None else whole_number("window", window, 1, _LONGEST_RECALL)
        return _estimated(self._sample, by, partial(fertility.marriage_ages, window=window))

    def birth_intervals(self, *, by: By = None, ages: Ages = None, years: int = 5) -> pd.DataFrame:
        """DHS's table: the percentage of recent non-first births by months since the preceding birth.

        It ends with the weighted number of births and the median. ``by`` also takes "birth_order",
        "preceding_sex" and "preceding_survival". To fit a model, use ``counts("intervals")``.
        """
        years = whole_number("years", years, 1, _LONGEST_RECALL)
        frame, sample = spacing_table(self._sample.aged(ages), as_names("by", by), years)
        frame.attrs["notes"] = announced(sample.notes, stacklevel=3)
        return frame

    def child_mortality(self, years: int = 5, *, by: By = None) -> pd.DataFrame:
        """Neonatal, infant, child (ages 1-4) and under-five deaths per 1,000, as DHS works them out.

        Rows are by period of ``years`` before the interview, back to 15, and by rate. ``lower`` and
        ``upper`` are a 95% interval, and ``children`` the fewest seen at any of the rate's ages. ``by``
        also takes the child's "sex", "birth_order" and "earlier_sons".
        """
        years = whole_number("years", years, 1, _LONGEST_RECALL)
        frame, notes = mortality_table(self._sample, as_names("by", by), years)
        design = Note("design", f"Design: {self._sample.records.sampling.description}.")
        frame.attrs["notes"] = announced([design, *notes], stacklevel=3)
        return frame

    def __len__(self) -> int:
        return len(self._sample.women)

    def __repr__(self) -> str:
        records, ages = self._sample.records, self._sample.ages
        aged = f" aged {ages[0]}-{ages[1]}" if ages else ""
        origin = f"from {records.source.name}: {records.sampling.description}"
        head = (
            f"<Survey of {len(self):,} {'births' if records.layout.motherless else 'women'}{aged} {origin}>"
        )
        return "\n".join([head, *(f"Note: {note}" for note in self.notes)])


def sample_of(survey: Survey) -> Sample:
    return survey._sample


def _each_group(
    sample: Sample, by: list[str], compute: Callable[[Sample], Result]
) -> tuple[dict[Key, Result], list[Note]]:
    results, empty = {}, []
    for key, group in sample.groups(by):
        try:
            results[key] = compute(group)
        except NoRecords as error:
            empty.append((key, error))
    if not results:
        raise empty[0][1]
    return results, [
        Note("empty_groups", f"Left out for want of records: {_listed([key for key, _ in empty])}.")
    ] if empty else []


def _listed(keys: Sequence[object]) -> str:
    names = [" ".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in keys]
    return ", ".join(names[:10]) + (f" and {len(names) - 10:,} more" if len(names) > 10 else "")


def _estimated(
    sample: Sample, by: By, estimate: Callable[[Sample], Estimate], explains_gaps: bool = False
) -> pd.DataFrame:
    """An estimate is NaN where no woman was observed, unless it ``explains_gaps`` with notes of its own."""
    names, sampling = as_names("by", by), sample.records.sampling
    if names:
        results, notes = _each_group(sample, names, estimate)
        frames = {key: frame for key, (frame, _) in results.items()}
        frame = pd.concat(frames, names=[*names, next(iter(frames.values())).index.name])
        shared = set.intersection(*(set(used.notes) for _, used in results.values()))
        for key, (_, used) in results.items():
            notes += [note if note in shared else note.about(_listed([key])) for note in used.notes]
        if thin := [key for key, (_, used) in results.items() if sampling.thinness(used.women)]:
            notes.append(
                Note.warning(
                    "few_clusters",
                    "Few clusters, or few degrees of freedom, make the standard errors unreliable for: "
                    f"{_listed(thin)}.",
                )
            )
    else:
        frame, used = estimate(sample)
        notes = [*used.notes, *sampling.thinness(used.women)]
    unknown = frame.iloc[:, 0].isna()
    is_unobserved = unknown.any() and not explains_gaps
    if is_unobserved and not names:
        raise DataError(
            f"No woman was observed at age {unknown.idxmax()}. Narrow "
            + option("ages")
            + ", or take a wider group."
        )
    if is_unobserved:
        notes.append(
            Note(
                "unobserved",
                f"No woman was observed, so the estimate is NaN, for: {_listed(frame.index[unknown])}.",
            )
        )
    if (no_error := frame.iloc[:, -1].isna() & ~unknown).any():
        notes.append(
            Note(
                "no_standard_error",
                f"One cluster gives no standard error, so it is NaN, for: {_listed(frame.index[no_error])}.",
            )
        )
    frame.attrs["notes"] = announced(
        [Note("design", f"Design: {sampling.description}."), *notes], stacklevel=4
    )
    return frame
