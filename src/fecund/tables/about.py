"""What a table counts, and where it came from."""

from collections.abc import Mapping
from dataclasses import MISSING, dataclass, field, fields
from typing import Any, Literal, Self

import pandas as pd

from fecund.support.notes import Note
from fecund.tables import covariates


@dataclass(frozen=True, kw_only=True)
class About:
    """``continuous``, ``calendar_months`` and ``mothers_only`` change what cells mean.

    The other facts describe their source.
    """

    # Such as "sons", "first_son", "cycles" or "intervals". It is None if nothing says.
    measure: str | None = None
    # Whether the cells are durations in years, and not counts.
    continuous: bool = False
    # Whether durations are differences of two dates known to the month, with d months in [d − ½, d + ½).
    calendar_months: bool = False
    mothers_only: bool = False
    ever_married: bool = False
    # Whether only the children alive at the interview are counted.
    living: bool = False
    # For "first_son": the son whose birth order is counted.
    sons: int | None = None
    # For a survey's intervals, the options of Survey.counts.
    start: str | None = None
    intervals: str | None = None
    parity: list[int] | None = None
    window: int | None = None
    # The youngest and oldest age of a survey's women, and their shares at each age between.
    ages: list[int] | None = None
    age_distribution: list[float] | None = None

    @property
    def counted(self) -> Literal["sons", "daughters", "children"]:
        """Whom a table of births counts. It is taken to be sons unless the measure says otherwise."""
        if self.measure == "daughters":
            return "daughters"
        return "children" if self.measure == "children" else "sons"

    @property
    def success(self) -> str:
        """What a table of trials waits for."""
        if self.measure == "cycles":
            return "conception"
        return "a daughter" if self.measure == "daughters" else "a son"

    def to_record(self) -> dict[str, Any]:
        """The facts that are known, as users see them and as a saved fit holds them."""
        values = ((fact, getattr(self, fact.name)) for fact in fields(self))
        return {
            fact.name: value for fact, value in values if fact.default is MISSING or value != fact.default
        }

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Self:
        return cls(**record)

    def shared_with(self, other: "About") -> "About":
        """The facts that hold of both tables."""
        theirs = other.to_record()
        names = {fact.name for fact in fields(About)}
        return About(**{k: v for k, v in self.to_record().items() if k in names and theirs.get(k) == v})


@dataclass(frozen=True, kw_only=True)
class AboutHalfYears(About):
    """What a birth process keeps of its survey, so that a saved fit can be projected."""

    # The years fitted, or None for all.
    window: int | None = field()
    ages: list[int] = field()
    # The youngest and oldest age of the half-years fitted.
    ages_seen: list[int]
    # Whether the survey has the children's sexes.
    sexes: bool
    # The women at the interview: a row for each age, group and state, with its weight.
    women: pd.DataFrame
    # The added covariates, with a row for each group.
    groups: pd.DataFrame
    # The note, if any, that numbers were put in classes to form those groups.
    grouping: list[Note]
    by_marriage: bool
    # The mean month of interview, as a century-month code.
    interview: float
    # The survey's own recent rates: the estimate and standard error of each age group.
    rates: pd.DataFrame
    # Values of covariates that all the women are given.
    at: Mapping[str, object] | None = None

    def to_record(self) -> dict[str, Any]:
        return super().to_record() | {
            "women": {name: self.women[name].to_numpy() for name in self.women},
            "groups": covariates.to_record(self.groups),
            "rates": self.rates.to_dict("index"),
        }

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Self:
        typed = {
            "women": pd.DataFrame(record["women"]),
            "groups": covariates.from_record(record["groups"]),
            "grouping": [grouping_note(text) for text in record["grouping"]],
            "rates": pd.DataFrame.from_dict(record["rates"], orient="index", dtype=float),
        }
        return super().from_record({**record, **typed})


def grouping_note(text: str) -> Note:
    """``grouping`` holds only this kind of note, so a saved fit needs only its text."""
    return Note("covariates_in_classes", text)
