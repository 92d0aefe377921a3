"""What a table counts, and where it came from."""

from collections.abc import Mapping
from dataclasses import MISSING, dataclass, field, fields
from typing import Any, Self
from fecund.support.notes import Note


@dataclass(frozen=True, kw_only=True)
class About:
    """``continuous`` and ``mothers_only`` change what cells mean. The other facts describe their source."""

    # Such as "sons", "first_son", "cycles" or "intervals". It is None if nothing says.
    measure: str | None = None
    # Whether the cells are durations in years, and not counts.
    continuous: bool = False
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
    # The women at the interview: columns of their states and weights, and the covariates of their groups.
    women: Mapping[str, Any]
    groups: Mapping[str, Any]
    # Notes on how those groups were formed.
    grouping: list[Note]
    by_marriage: bool
    # The mean month of interview, as a century-month code.
    interview: float
    # The survey's own recent rates: the estimate and standard error of each age group.
    rates: Mapping[str, Mapping[str, float]]
    # Values of covariates that all the women are given.
    at: Mapping[str, Any] | None = None
