"""The data of an analysis: surveys, tables to fit, and values by age."""

import inspect
from collections.abc import Callable, Hashable, Mapping
from typing import Any, ClassVar, Literal, Self

import pandas as pd
from pydantic import ConfigDict, Field, TypeAdapter, ValidationError, model_validator

from fecund.analysis.context import ALL, Context
from fecund.analysis.notes import group_label
from fecund.analysis.schema import AgeRange, Spec
from fecund.files.tables.columns import read_table
from fecund.files.tables.read import read_counts, read_families, read_sequences
from fecund.files.tables.selection import as_names
from fecund.support.errors import DataError
from fecund.support.notes import Note
from fecund.surveys.read import read_survey
from fecund.surveys.survey import Survey
from fecund.tables.table import Table

# Each gives a table, or with groups a dict of them.
_READERS: dict[str, Callable[..., Any]] = {
    "counts": read_counts,
    "families": read_families,
    "sequences": read_sequences,
}
Cell = str | int | float
FILE_OPTIONS = ("sheet", "encoding", "separator", "decimal")


class FileSpec(Spec):
    """The keys that say how to read a file, where that cannot be worked out."""

    sheet: str | int | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None


class SurveySpec(FileSpec):
    file: str
    births: str | None = None
    sheet: str | int | list[str | int] | None = None  # type: ignore[assignment]
    strata: str | list[str] | None = None
    columns: dict[str, str | list[str]] | None = None
    labels: dict[str, dict[str, str]] | None = None
    missing: dict[str, Cell | list[Cell]] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    keep: str | list[str] | None = None
    mothers_only: bool = False
    where: dict[str, Any] = Field(default_factory=dict)
    ages: AgeRange | None = None

    def read(self, context: Context) -> Survey:
        options = self.options(
            "strata", "columns", "labels", "missing", "date_order", "keep", "mothers_only", *FILE_OPTIONS
        )
        births = None if self.births is None else context.path(self.births)
        survey = read_survey(context.path(self.file), births=births, progress=context.progress, **options)
        return survey.subset(ages=self.ages).subset(**self.where) if self.where or self.ages else survey


class DataSpec(Spec):
    """Tables from a file or a survey. Other keys are the arguments of the reader or of ``Survey.counts``."""

    model_config = ConfigDict(extra="allow")
    one_of: ClassVar = ("file", "survey")
    only_with: ClassVar = {"kind": ("file",), "measure": ("survey",)}

    file: str | None = None
    kind: Literal["counts", "families", "sequences"] = "counts"
    survey: str | None = None
    measure: str = "sons"
    by: str | list[str] | None = None

    @staticmethod
    def _arguments(given: Mapping[str, object]) -> dict[str, Any]:
        reader = Survey.counts if "survey" in given else _READERS.get(str(given.get("kind")), read_counts)
        parameters = inspect.signature(reader).parameters.values()
        return {p.name: p.annotation for p in parameters if p.kind == p.KEYWORD_ONLY}

    @classmethod
    def known_keys(cls, given: Mapping[str, object]) -> list[str]:
        return list(dict.fromkeys([*cls.model_fields, *cls._arguments(given)]))

    @model_validator(mode="after")
    def _check_arguments(self) -> Self:
        types = self._arguments(self.options("survey", "kind"))
        for key, value in (self.model_extra or {}).items():
            try:
                TypeAdapter(types[key]).validate_python(value, strict=True)
            except ValidationError as failure:
                raise DataError(f"{key} cannot be {value!r}. {failure.errors()[0]['msg']}.") from None
        if self.survey and "measure" not in self.model_fields_set:
            raise DataError("Say what to tabulate from the survey, as measure = 'sons'.")
        return self

    @property
    def by_names(self) -> list[str]:
        return [self.by] if isinstance(self.by, str) else self.by or []

    def read(self, context: Context, in_formulas: list[str]) -> dict[str, Table]:
        options = {**(self.model_extra or {}), "by": self.by_names or None}
        if in_formulas:
            if self.kind == "sequences":
                raise DataError("Sequences take no covariates, so no fit of them can have formulas.")
            options["covariates"] = [*as_names(options.get("covariates")), *in_formulas]
        if self.survey is not None:
            found = context.survey(self.survey).counts(self.measure, **options)
        else:
            found = _READERS[self.kind](context.path(str(self.file)), **options)
        return {group_label(key): table for key, table in found.items()} if self.by_names else {ALL: found}


class ByAgeSpec(FileSpec):
    """Values by age, and perhaps by date or period: written out, or a column of a file."""

    one_of: ClassVar = ("values", "file")
    only_with: ClassVar = dict.fromkeys(("column", "age", "time", "where", *FILE_OPTIONS), ("file",)) | {
        "period_years": ("time",)
    }

    values: dict[str, float] | dict[str, dict[str, float]] | None = None
    file: str | None = None
    column: str | None = None
    age: str = "age"
    time: str | None = None
    period_years: int | None = Field(default=None, ge=1)
    where: dict[str, Cell | list[Cell]] = Field(default_factory=dict)
    per: float = Field(default=1, gt=0)
    unit: float = Field(default=1, gt=0)

    @property
    def origin(self) -> str:
        return (
            "given in the analysis file"
            if self.file is None
            else f"from {self.file.removeprefix('bundled:')}"
        )

    def read(self, context: Context, notes: list[Note]) -> pd.Series | dict[Hashable, pd.Series]:
        """A Series by age, or a dict of them by date or period."""
        scale = self.unit / self.per
        if self.values is not None:
            if any(isinstance(value, dict) for value in self.values.values()):
                return {time: pd.Series(by_age, dtype=float) * scale for time, by_age in self.values.items()}
            return pd.Series(self.values, dtype=float) * scale
        if self.column is None:
            raise DataError("Name the column of values, as column = 'rate'.")
        required = [self.age, self.column, *([self.time] if self.time else [])]
        path = context.path(str(self.file))
        frame = read_table(
            path, numeric=[self.column], required=required, where=self.where, **self.options(*FILE_OPTIONS)
        )
        notes += [note.about(path.name) for note in frame.attrs["notes"]]
        frame = frame.set_index(self.age)
        if self.time is None:
            return frame[self.column] * scale
        return {self._period(time): rows[self.column] * scale for time, rows in frame.groupby(self.time)}

    def _period(self, time: Hashable) -> Hashable:
        if self.period_years is None:
            return time
        if not str(time).isdecimal():
            raise DataError(f"period_years needs the first year of each period in {self.time}, not {time!r}.")
        return f"{time}-{int(str(time)) + self.period_years}"

    def read_constant(self, context: Context, notes: list[Note]) -> pd.Series:
        found = self.read(context, notes)
        if isinstance(found, dict):
            raise DataError("This input cannot change over time. Give one value per age.")
        return found
