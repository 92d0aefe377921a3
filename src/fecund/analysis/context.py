"""What the parts of one analysis share: its folder, data, fits and seed."""

import os
from collections.abc import Container, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeVar

import pandas as pd

from fecund.analysis.fit_names import Fitted, model_words
from fecund.analysis.schema import Spec
from fecund.analysis.store import FitStore
from fecund.estimation.fit import Fit
from fecund.estimation.result import METHODS
from fecund.projection.population import Population
from fecund.projection.result import Projection
from fecund.report.content import Input
from fecund.support.errors import DataError, require_choice
from fecund.support.notes import Note
from fecund.support.paths import data_path
from fecund.support.wording import listed, some
from fecund.surveys.survey import Survey
from fecund.tables.table import Table

# These would load SciPy for every fit.
if TYPE_CHECKING:
    from fecund.areas.maps.map import Map
    from fecund.areas.result import SmallAreas

Defined = TypeVar("Defined")
Method = Literal["moments", "mle", "bayes"]
# The value of each covariate.
Case = dict[str, bool | int | float | str]
# A fit's name, group and method.
FitKey = tuple[str, str, str]
# The label of the only table of data that are not grouped.
ALL = "all"


class FitRef(Spec):
    """One fit. ``group`` may be left out if there is only one, and ``method`` is by default its last.

    ``at`` gives the covariates of the case meant, if the fit has formulas.
    """

    fit: str
    group: str | None = None
    method: Method | None = None
    at: Case | None = None


class Smoothed(NamedTuple):
    """One table of [small_areas]. ``estimates`` are by measure, and are filled in when it has run."""

    survey: str
    by: str
    within: str | None
    are_many_and_small: bool
    estimates: dict[str, "SmallAreas"]


@dataclass
class Context:
    folder: Path
    seed: int = 0
    progress: bool = False
    store: FitStore = field(default_factory=FitStore)
    surveys: dict[str, Survey] = field(default_factory=dict)
    # Tables by the name of their data and their group's label.
    data: dict[str, dict[str, Table]] = field(default_factory=dict)
    # The groups and methods of each fit, known before anything is fitted.
    planned: dict[str, tuple[list[str], list[str]]] = field(default_factory=dict)
    # What each fit is, in words.
    fitted: dict[str, Fitted] = field(default_factory=dict)
    # The covariates of each fit that has formulas.
    covariates: dict[str, list[str]] = field(default_factory=dict)
    fits: dict[str, dict[tuple[str, str], Fit]] = field(default_factory=dict)
    # The survey and the added covariates of each birth process.
    processes: dict[str, tuple[str, list[str]]] = field(default_factory=dict)
    # For each fit of a survey's table: the survey, and the columns that make its groups.
    surveyed: dict[str, tuple[str, list[str]]] = field(default_factory=dict)
    # The data and groups whose notes a section has given, and the fits whose misfit matters.
    noted: set[tuple[str, str]] = field(default_factory=set)
    rejected: set[tuple[str, str, str]] = field(default_factory=set)
    files_read: set[Path] = field(default_factory=set)
    # The parts of each CSV file to be written, and what the report lists as inputs.
    outputs: dict[str, list[pd.DataFrame]] = field(default_factory=dict)
    inputs: list[Input] = field(default_factory=list)
    projection: Projection | None = None
    # Maps and populations by area, under the keys that say how to read each.
    maps: dict[str, "Map"] = field(default_factory=dict)
    populations: dict[str, dict[Any, Population]] = field(default_factory=dict)
    smoothed: dict[str, Smoothed] = field(default_factory=dict)
    # Why each of the "data" and "fits" that failed cannot be used, in an analysis that keeps going.
    lost: dict[tuple[str, str], str] = field(default_factory=dict)

    def keep(self, file: str, frame: pd.DataFrame) -> str:
        """Add rows to one of the CSV files, and return its name."""
        self.outputs.setdefault(file, []).append(frame)
        return file

    def keep_under(self, file: str, frame: pd.DataFrame, **label: str) -> str:
        """``keep``, with a first column that says which part of the analysis the rows are from."""
        return self.keep(file, frame.assign(**label)[[*label, *frame.columns]])

    def path(self, file: str) -> Path:
        """A file named relative to the analysis file, or as "bundled:NAME"."""
        if file.startswith("bundled:"):
            path = data_path(file.removeprefix("bundled:"))
        else:
            path = self.folder / Path(file).expanduser()
        if not self.folder.exists():
            # The file is yet to be written there, so ".." cannot be followed on the disk.
            path = Path(os.path.normpath(path))
        if not path.exists():
            raise DataError(f"There is no file {path}. Paths are relative to the analysis file.")
        self.files_read.add(path.resolve())
        return path

    def survey(self, name: str) -> Survey:
        return _named("surveys", name, self.surveys)

    def is_smoothed(self, survey: str, by: list[str], measure: str) -> bool:
        """Whether these groups are many and small, and have smoothed estimates for the findings to use."""
        return any(
            own.survey == survey and set(by) in ({own.by}, {own.by, own.within}) and measure in own.estimates
            for own in self.smoothed.values()
            if own.are_many_and_small
        )

    def tables(self, name: str) -> dict[str, Table]:
        self._refuse_lost("data", name)
        return _named("data", name, self.data)

    def process(self, name: str) -> tuple[str, list[str]]:
        self._refuse_lost("fits", name)
        return _named("birth_processes", name, self.processes)

    def plan(self, name: str) -> tuple[list[str], list[str]]:
        self._refuse_lost("fits", name)
        if name in self.processes:
            raise DataError(f"{name!r} is a birth process. To project it, give fertility.process = {name!r}.")
        return _named("fits", name, self.planned)

    def _refuse_lost(self, table: str, name: str) -> None:
        if (table, name) in self.lost:
            raise DataError(self.lost[table, name])

    def locate(self, ref: FitRef) -> tuple[str, str]:
        """The group and method meant. It can be asked before fitting, to refuse a wrong name early."""
        groups, methods = self.plan(ref.fit)
        if ref.group is None and len(groups) > 1:
            raise DataError(f"The fit {ref.fit!r} has several groups. Add one, as group = {groups[0]!r}.")
        group, method = ref.group or groups[0], ref.method or methods[-1]
        require_choice(f"group of the fit {ref.fit!r}", group, groups)
        require_choice(f"method of the fit {ref.fit!r}", method, methods)
        return group, method

    def fit(self, ref: FitRef) -> Fit:
        key = self.locate(ref)
        self._check_case(ref)
        fit = self.fits[ref.fit][key]
        return fit.at(**ref.at or {}) if ref.fit in self.covariates else fit

    def _check_case(self, ref: FitRef) -> None:
        if ref.at is not None and ref.fit not in self.covariates:
            raise DataError(f"The fit {ref.fit!r} has no formulas, so at has no effect. Leave it out.")
        needed = self.covariates.get(ref.fit, [])
        for name in ref.at or ():
            require_choice(f"covariate of the fit {ref.fit!r}", name, needed)
        if lacking := [name for name in needed if name not in (ref.at or ())]:
            raise DataError(
                f"The fit {ref.fit!r} differs by {listed(lacking)}. Say which case is meant, as "
                f"at = {{ {', '.join(f'{name} = …' for name in needed)} }}."
            )

    def describe(self, ref: FitRef) -> str:
        group, method = self.locate(ref)
        model = model_words(ref.fit, self.fitted)
        text = f"{model}, fitted by {METHODS[method]} to {self.fitted[ref.fit].measure}"
        if group != ALL:
            text += f" for {group}"
        if ref.at:
            text += f" at {listed(f'{name} = {value}' for name, value in ref.at.items())}"
        return text

    def warnings_on_fits(
        self, *specs: Spec, processes: Iterable[str | None] = (), for_shape: Container[FitKey] = ()
    ) -> list[Note]:
        """On the failed and ill-fitting fits that these tables of the file and birth processes bring in.

        Those ``for_shape`` do not set a projection's level, so their misfit gets a plain note.
        """
        named = self.fits_in(*specs, processes=processes)
        failed = [
            text
            for (name, group, method), text in named.items()
            if not self.fits[name][group, method].converged
        ]
        misfits = {key: text for key, text in named.items() if key in self.rejected}
        notes = []
        if failed:
            notes.append(Note.warning("rests_on_failed_fit", _rests_on(failed, "did not converge")))
        if decisive := [text for key, text in misfits.items() if key not in for_shape]:
            fault = "the chi-square test rejects, with a misfit large enough to matter"
            notes.append(Note.warning("rests_on_rejected_fit", _rests_on(decisive, fault)))
        if others := [text for key, text in misfits.items() if key in for_shape]:
            text = (
                f"A fit with a large misfit is used, but not for the level of fertility: {some(others, 2)}."
            )
            notes.append(Note("shaped_by_rejected_fit", text))
        return notes

    def fits_in(self, *specs: object, processes: Iterable[str | None] = ()) -> dict[FitKey, str]:
        """The fits that these parts of the file and birth processes name, each with its description."""
        named = {
            (ref.fit, *self.locate(ref)): self.describe(ref) for spec in specs for ref in _references(spec)
        }
        for name in filter(None, processes):
            named |= {(name, *key): "the birth process" for key in self.fits.get(name, ())}
        return named

    def check_references(self, spec: Spec) -> None:
        """Refuse every wrong name of a fit in a table of the file, before anything is fitted."""
        for ref in _references(spec):
            self.locate(ref)
            self._check_case(ref)


def _rests_on(fits: list[str], fault: str) -> str:
    return f"This rests on {'fits' if len(fits) > 1 else 'a fit'} that {fault}: {some(fits, 2)}."


def _references(value: object) -> Iterator[FitRef]:
    if isinstance(value, FitRef):
        yield value
    elif isinstance(value, Spec | dict):
        for member in dict(value).values():
            yield from _references(member)


def _named(table: str, name: str, known: Mapping[str, Defined]) -> Defined:
    if not known:
        raise DataError(f"{name!r} is not defined. Add a table [{table}.{name}].")
    require_choice(f"name in [{table}]", name, known)
    return known[name]
