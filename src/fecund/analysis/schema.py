"""The base of every table in an analysis file, and messages for what is wrong in one."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Annotated, Any, ClassVar, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationError, model_validator
from pydantic_core import ErrorDetails

from fecund.projection.ages import age_range
from fecund.support.errors import DataError, suggest

# The keys that go to the sampler of a Bayesian fit.
SAMPLING_KEYS = ("priors", "draws", "chains", "tune", "target_accept")
# Added to any complaint about these keys, whose usual fault is the unit.
_UNITS = {
    "rest": "It is in years: 18 months is 1.5.",
    "gestation": "It is in years: 9 months is 0.75.",
    "rate": "It is per year.",
    "durations": "They are in years, or inf.",
    "never": "It is a share: 4% is 0.04.",
    "share": "It is a share: 40% is 0.4.",
    "level": "It is a share: 95% is 0.95.",
    "p_male": "It is a share: 105 boys per 100 girls is 0.512.",
    "growth": "It is a yearly rate: 2.2% is 0.022.",
    "ages": "Write a range as [15, 49].",
    "reproductive_ages": "Write a range as [15, 49].",
}
_EXPECTED = {
    "model_type": "a table of keys",
    "dict_type": "a table of keys",
    "list_type": "a list in [brackets]",
}


def _checked_ages(ages: list[int]) -> list[int]:
    age_range("the ages", ages)
    return ages


AgeRange = Annotated[list[int], AfterValidator(_checked_ages)]


class Spec(BaseModel):
    """A table of an analysis file. Unknown keys are refused, and nothing is converted silently."""

    model_config = ConfigDict(strict=True, frozen=True, extra="forbid", protected_namespaces=())

    # Exactly one of these keys must be given.
    one_of: ClassVar[tuple[str, ...]] = ()
    # Keys that mean something only beside one of some others.
    only_with: ClassVar[dict[str, tuple[str, ...]]] = {}

    @classmethod
    def known_keys(cls, given: Mapping[str, object]) -> list[str]:
        return list(cls.model_fields)

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, given: object) -> object:
        if not isinstance(given, dict):
            return given
        known = cls.known_keys(given)
        for key in given:
            if key not in known:
                raise DataError(f"Unknown key {key!r}. {suggest(key, known)}")
        if cls.one_of and len(chosen := [key for key in cls.one_of if key in given]) != 1:
            found = f", not {' and '.join(chosen)}" if chosen else ""
            raise DataError(f"Give exactly one of {', '.join(cls.one_of)}{found}.")
        for key, partners in cls.only_with.items():
            if key in given and not any(partner in given for partner in partners):
                raise DataError(f"{key} has no effect without {' or '.join(partners)}. Leave it out.")
        return given

    @classmethod
    def parse(cls, given: Mapping[str, object]) -> Self:
        try:
            return cls.model_validate(given)
        except ValidationError as failure:
            # A value that may take several forms fails once for each. The form it came nearest says most.
            faults = [(_keys(given, error["loc"]), error) for error in failure.errors()]
            first = faults[0][0]
            related = [fault for fault in faults if fault[0][: len(first)] == first]
            keys, error = max(related, key=lambda f: (len(f[0]), not f[1]["type"].endswith("_type")))
            raise DataError(_message(keys, error)) from None

    def options(self, *names: str) -> dict[str, Any]:
        """Those of the named keys that the file gives, so that the functions' own defaults hold."""
        return {name: getattr(self, name) for name in names if name in self.model_fields_set}


def _keys(given: object, location: tuple[int | str, ...]) -> list[int | str]:
    """The location without the names that pydantic gives to the forms of a value."""
    keys = []
    for key in location:
        if isinstance(given, dict) and key in given:
            given = given[key]
        elif isinstance(given, list) and isinstance(key, int):
            given = given[int(key)]
        else:
            continue
        keys.append(key)
    return keys


def _message(keys: list[int | str], error: ErrorDetails) -> str:
    text: str
    place = "".join(f"[{key + 1}]" if isinstance(key, int) else f".{key}" for key in keys).removeprefix(".")
    if error["type"] == "missing":
        text = f"The key {error['loc'][-1]!r} is missing. Add it."
    elif error["type"] == "value_error":
        cause = error["ctx"]["error"]
        text = cause.message if isinstance(cause, DataError) else str(cause)
    else:
        wanted = _EXPECTED.get(error["type"]) or error["msg"].removeprefix("Input should be ")
        name = next((key for key in reversed(keys) if isinstance(key, str)), "")
        text = f"Expected {wanted}, not {str(repr(error['input']))[:60]}. {_UNITS.get(name, '')}".strip()
    return f"{place}: " + text if place else text


@contextmanager
def within(place: str) -> Iterator[None]:
    """Say where in the file a refusal comes from."""
    try:
        yield
    except DataError as error:
        raise DataError(f"{place}: " + error.message if place else error.message) from None
