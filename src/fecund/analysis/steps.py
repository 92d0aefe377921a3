"""Reads the data of an analysis, checks its sections, and runs them."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import PurePath
from typing import NamedTuple

from fecund.analysis.context import Context
from fecund.analysis.fit_names import Fitted, data_traits
from fecund.analysis.schema import Spec, within
from fecund.analysis.sections.backtest import backtest_section
from fecund.analysis.sections.birth_process import BirthProcessSpec, birth_process_section
from fecund.analysis.sections.child_mortality import ChildMortalitySpec, child_mortality_section
from fecund.analysis.sections.contingency import contingency_section
from fecund.analysis.sections.fertility import fertility_section
from fecund.analysis.sections.fits.plan import FitPlan, FitSpec
from fecund.analysis.sections.fits.results import fit_section
from fecund.analysis.sections.projection.areas import (
    AreaProjectionSpec,
    area_projection_section,
    doubts_on_people,
)
from fecund.analysis.sections.projection.results import projection_section, rates_section
from fecund.analysis.sections.projection.scenarios import ProjectionPlan, ProjectionSpec
from fecund.analysis.sections.quality import quality_section
from fecund.analysis.sections.ranking import RankingSpec, ranking_section
from fecund.analysis.sections.sex_selection import SexSelectionSpec, sex_selection_section
from fecund.analysis.sections.small_areas import SmallAreasSpec, small_areas_section
from fecund.analysis.sections.son_preference import SonPreferenceSpec, son_preference_section
from fecund.analysis.sections.target import target_section
from fecund.analysis.sections.trend import TrendSpec, trend_section
from fecund.analysis.spec import AnalysisSpec
from fecund.report.content import Section
from fecund.support.errors import DataError, require_choice
from fecund.support.progress import announce

Work = Callable[[], Section]
# Which sections are the likeliest to hold the answer: those that build on others come first.
_ANSWERS = ["projection", "area_projection", "time_to_target", "small_areas", "trend", "fertility"]
_ANSWERS += ["son_preference", "sex_selection", "child_mortality"]
_ANSWERS += ["rankings", "birth_processes", "fits", "backtest", "contingency", "quality"]
_SELECTING = ("where", "ages", "parity", "window", "intervals", "sheet")


class _Step(NamedTuple):
    """``key`` and ``name`` are its place in the file."""

    key: str
    name: str
    title: str

    @property
    def place(self) -> str:
        return f"{self.key}.{self.name}" if self.name else self.key


class Steps:
    """All that can be checked without fitting is checked on making it."""

    def __init__(self, spec: AnalysisSpec, context: Context) -> None:
        self._spec, self._context = spec, context
        self._ready: dict[_Step, Work] = {}
        # The title of each section that failed, and why.
        self.failures: list[tuple[str, str]] = []
        self._plan: ProjectionPlan | None = None
        self._read_data()
        planners: dict[str, Callable[..., Work]] = {
            "quality": partial(self._single, quality_section),
            "trend": self._trend,
            "fertility": partial(self._single, fertility_section),
            "fits": self._fit,
            "rankings": self._ranking,
            "birth_processes": partial(self._fitting, birth_process_section),
            "son_preference": partial(self._fitting, son_preference_section),
            "sex_selection": partial(self._direct, sex_selection_section),
            "child_mortality": partial(self._direct, child_mortality_section),
            "small_areas": self._small_areas,
            "contingency": partial(self._single, contingency_section),
            "time_to_target": partial(self._single, target_section),
            "backtest": partial(self._single, backtest_section),
            "projection": self._projection,
            "area_projection": self._area_projection,
        }
        for key, planner in planners.items():
            given = getattr(spec, key)
            if given is None:
                continue
            parts = given if isinstance(given, dict) else {"": given}
            for name, part in parts.items():
                step = _Step(key, name, part.title or f"[{key}.{name}]")
                with self._attempt(step):
                    self._ready[step] = planner(name, part)
        if not self._ready and not self.failures:
            raise DataError(
                "There is nothing to run. Add [fits.NAME], [birth_processes.NAME], [time_to_target] or "
                "[projection]."
            )

    def run(self, announced: bool) -> list[Section]:
        """With ``announced``, the progress gives each section's title as it starts."""
        sections: dict[_Step, Section] = {}
        # The direct estimates need to know whether smoothed ones will speak for their groups.
        for step, work in sorted(self._ready.items(), key=lambda item: item[0].key != "small_areas"):
            announce(step.title, announced)
            with self._attempt(step):
                sections[step] = replace(work(), rank=_ANSWERS.index(step.key))
        if not sections:
            title, reason = self.failures[0]
            raise DataError(f"No section could be run. {title}. " + reason)
        sections = {step: sections[step] for step in self._ready if step in sections}
        titles = Counter(section.title for section in sections.values())
        return [
            replace(section, title=section.title + self._subject(step))
            if titles[section.title] > 1
            else section
            for step, section in sections.items()
        ]

    def _subject(self, step: _Step) -> str:
        """The end of a title that another section has too."""
        part = getattr(self._spec, step.key)
        part = part[step.name] if step.name else part
        data = self._spec.data.get(getattr(part, "data", ""), part)
        survey = self._spec.surveys.get(getattr(data, "survey", None) or "")
        where = [str(value) for value in survey.where.values()] if survey else []
        file = getattr(survey or data, "file", None)
        said = [file and PurePath(file.removeprefix("bundled:")).name, *where, getattr(part, "group", None)]
        return f" ({', '.join(filter(None, said))})" if any(said) else ""

    @contextmanager
    def _attempt(self, step: _Step) -> Iterator[None]:
        """With keep_going, a failure is recorded, and what the section had written is taken back."""
        context = self._context
        if not self._spec.keep_going:
            # The projection names its own places, which include the scenarios.
            with within("" if step.key == "projection" else step.place):
                yield
            return
        outputs = {file: list(parts) for file, parts in context.outputs.items()}
        inputs = list(context.inputs)
        noted = set(context.noted)
        projection = context.projection
        try:
            yield
        except Exception as error:
            if isinstance(error, DataError):
                reason: str = error.message
            else:
                reason = (
                    f"This is a fault in fecund ({type(error).__name__}: {error}). To see "
                    "where, run the analysis file without keep_going."
                )
            context.outputs = outputs
            context.inputs = inputs
            context.noted = noted
            context.projection = projection
            if step.key == "data":
                # The sections that use the data give the reason.
                context.lost["data", step.name] = reason
                return
            self.failures.append((step.title, reason))
            mixture = step.key == "son_preference" and self._spec.son_preference[step.name].mixture
            if mixture or step.key in ("fits", "birth_processes"):
                context.fits.pop(step.name, None)
                context.lost["fits", step.name] = f"It builds on '{step.title}', which is left out."

    def _read_data(self) -> None:
        spec, context = self._spec, self._context
        for name, survey in spec.surveys.items():
            if name not in context.surveys:
                with within(f"surveys.{name}"):
                    context.surveys[name] = survey.read(context)
        for name, data in spec.data.items():
            in_formulas = [c for fit in spec.fits.values() if fit.data == name for c in fit.covariates]
            with self._attempt(_Step("data", name, name)):
                context.data[name] = data.read(context, in_formulas)

    def _fit(self, name: str, part: FitSpec) -> Work:
        context = self._context
        plan = FitPlan(name, part, context)
        data = self._spec.data[part.data]
        if data.survey:
            context.surveyed[name] = data.survey, data.by_names
        survey = self._spec.surveys.get(data.survey or "")
        selection = (survey.options("where", "ages") if survey else {}) | (data.model_extra or {})
        selection = {key: value for key, value in selection.items() if key in _SELECTING}
        file = survey.file if survey else str(data.file)
        traits = data_traits(file, data.by_names, selection, list(plan.tables), plan.methods)
        context.fitted[name] = Fitted.of(
            plan.models.values(), next(iter(plan.tables.values())), part.title, **traits
        )
        return partial(fit_section, plan, context)

    def _ranking(self, name: str, part: RankingSpec) -> Work:
        part.groups(self._context)
        return partial(ranking_section, name, part, self._context)

    def _fitting(
        self, section: Callable[..., Section], name: str, part: BirthProcessSpec | SonPreferenceSpec
    ) -> Work:
        part.plan(name, self._context)
        return partial(section, name, part, self._context)

    def _direct(
        self, section: Callable[..., Section], name: str, part: SexSelectionSpec | ChildMortalitySpec
    ) -> Work:
        part.plan(self._context)
        return partial(section, name, part, self._context)

    def _single(self, section: Callable[..., Section], name: str, part: Spec) -> Work:
        self._context.check_references(part)
        if survey := getattr(part, "survey", None):
            self._context.survey(survey)
        return partial(section, part, self._context)

    def _trend(self, name: str, part: TrendSpec) -> Work:
        part.plan(self._context)
        return partial(trend_section, part, self._context)

    def _projection(self, name: str, part: ProjectionSpec) -> Work:
        section = rates_section if part.population.rates_only else projection_section
        self._plan = ProjectionPlan(part, self._spec.scenarios, self._context)
        return partial(section, self._plan, self._context)

    def _small_areas(self, name: str, part: SmallAreasSpec) -> Work:
        return partial(small_areas_section, name, part, part.plan(name, self._context), self._context)

    def _area_projection(self, name: str, part: AreaProjectionSpec) -> Work:
        if not self._spec.small_areas:
            raise DataError(
                f"{part.small_areas!r} is not defined. Add a table [small_areas.{part.small_areas}]."
            )
        require_choice("name in [small_areas]", part.small_areas, self._spec.small_areas)
        estimates = self._spec.small_areas[part.small_areas]
        if "tfr" not in estimates.measures:
            raise DataError(f"It needs total fertility. Add 'tfr' to the measures of {part.small_areas!r}.")
        if self._plan is None:
            raise DataError("It builds on the projection, which is left out.")
        part.check(self._plan)
        self._plan.notes += doubts_on_people(self._plan, estimates, self._context)
        spellings = estimates.spellings(self._context)
        return partial(area_projection_section, part, self._plan, spellings, self._context)
