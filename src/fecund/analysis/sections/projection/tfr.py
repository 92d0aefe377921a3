"""The key of a projection that sets its total fertility."""

from typing import Annotated, Literal

from pydantic import Discriminator, Tag

from fecund.analysis.context import Context
from fecund.analysis.schema import Spec
from fecund.analysis.sections.projection.assumptions import over_time
from fecund.projection.level import Target
from fecund.projection.typical import typical_tfr
from fecund.support.errors import DataError


class TypicalSpec(Spec):
    """Typical paths from a stated level, by default in the projection's first year."""

    typical: float
    year: int | None = None


def _form(given: object) -> str:
    if isinstance(given, dict):
        return "dates" if any(key[:1].isdigit() for key in given) else "stated"
    return "word" if isinstance(given, str) else "number"


AnyTfr = Annotated[
    Annotated[float, Tag("number")]
    | Annotated[dict[str, float], Tag("dates")]
    | Annotated[Literal["typical", "own", "trend"], Tag("word")]
    | Annotated[TypicalSpec, Tag("stated")],
    Discriminator(_form),
]


def is_stated(spec: AnyTfr | None) -> bool:
    """Whether the level owes nothing to the fertility's own."""
    return spec not in (None, "own", "typical")


def is_typical(spec: AnyTfr | None) -> bool:
    """Whether it follows the paths that countries have taken."""
    return spec in ("typical", "trend") or isinstance(spec, TypicalSpec)


def build_tfr(spec: AnyTfr, start: int, end: int, context: Context) -> object:
    """The argument of Scenario, checked."""
    if isinstance(spec, TypicalSpec):
        year = start if spec.year is None else spec.year
        if year >= end:
            raise DataError(
                f"The typical path starts in {year}, but the projection ends in {end}. Change year."
            )
        return typical_tfr(spec.typical, year, end - year)
    if spec == "own":
        return None
    if spec == "trend":
        if context.trend is None:
            raise DataError("There is no trend to start from. Add a table [trend] with its surveys.")
        Target(context.trend())
        return context.trend()
    Target(spec)
    return spec


def tfr_in_words(spec: AnyTfr, start: int) -> str:
    if isinstance(spec, TypicalSpec):
        return (
            f"{spec.typical:g} in {spec.year or start}, then the paths that countries have taken from there"
        )
    if spec == "own":
        return "the fertility's own"
    if spec == "trend":
        return "the latest level of the trend, then the paths that countries have taken from there"
    if isinstance(spec, str):
        return "the fertility's own, then the paths that countries have taken from there"
    return over_time(spec)
