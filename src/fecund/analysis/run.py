"""Runs an analysis file from its data to its report."""

import dataclasses
import html
import os
import textwrap
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path, PurePath
from typing import Any, NamedTuple

import pandas as pd

from fecund.analysis.context import Context
from fecund.analysis.notes import data_section, simulated, with_doubts, without_routine
from fecund.analysis.output import REPORT, check_folder, write_files
from fecund.analysis.schema import within
from fecund.analysis.sections.backtest import backtest_section
from fecund.analysis.sections.birth_process import birth_process_section
from fecund.analysis.sections.child_mortality import child_mortality_section
from fecund.analysis.sections.fertility import fertility_section
from fecund.analysis.sections.fits import ESTIMATE_COLUMNS, FitPlan, examine_ahead, fit_section
from fecund.analysis.sections.projection.results import projection_section, rates_section
from fecund.analysis.sections.projection.scenarios import ProjectionPlan
from fecund.analysis.sections.quality import quality_section
from fecund.analysis.sections.ranking import ranking_section
from fecund.analysis.sections.sex_selection import sex_selection_section
from fecund.analysis.sections.son_preference import contingency_section, son_preference_section
from fecund.analysis.sections.target import target_section
from fecund.analysis.spec import AnalysisSpec, read_spec
from fecund.analysis.store import FitStore
from fecund.analysis.toml_files import find_analysis, read_toml
from fecund.analysis.wording import Fitted, data_traits
from fecund.estimation.fit import Fit
from fecund.files.tables.write import csv_text
from fecund.projection.result import Projection
from fecund.report.content import Content, Section
from fecund.report.html import render_report
from fecund.support.cores import without_algebra_threads
from fecund.support.errors import DataError
from fecund.support.progress import announce
from fecund.support.wording import escaped, one_line

# -- Reads the data of an analysis, checks its sections, and runs them.

Work = Callable[[], Section]
# Which sections are the likeliest to hold the answer: those that build on others come first.
_ANSWERS = ["projection", "time_to_target", "fertility", "son_preference", "sex_selection", "child_mortality"]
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
        self._fit_plans: list[FitPlan] = []
        # The title of each section that failed, and why.
        self.failures: list[tuple[str, str]] = []
        self._read_data()
        planners: dict[str, Callable[[str, Any], Work]] = {
            "quality": partial(self._single, quality_section),
            "fertility": partial(self._single, fertility_section),
            "fits": self._fit,
            "rankings": self._ranking,
            "birth_processes": partial(self._fitting, birth_process_section),
            "son_preference": partial(self._fitting, son_preference_section),
            "sex_selection": partial(self._direct, sex_selection_section),
            "child_mortality": partial(self._direct, child_mortality_section),
            "contingency": partial(self._single, contingency_section),
            "time_to_target": partial(self._single, target_section),
            "backtest": partial(self._single, backtest_section),
            "projection": self._projection,
        }
        for key, planner in planners.items():
            given = getattr(spec, key)
            for name, part in (given if isinstance(given, dict) else {"": given} if given else {}).items():
                step = _Step(key, name, part.title or f"[{key}.{name}]")
                with self._attempt(step):
                    self._ready[step] = planner(name, part)
        if not self._ready and not self.failures:
            raise DataError(
                "There is nothing to run. Add [fits.NAME], [birth_processes.NAME], [time_to_target] or "
                "[projection]."
            )

    def run(self, announce: Callable[[str], None]) -> list[Section]:
        sections: dict[_Step, Section] = {}
        examine_ahead(self._fit_plans, self._context)
        for step, work in self._ready.items():
            announce(step.title)
            with self._attempt(step):
                sections[step] = replace(work(), rank=_ANSWERS.index(step.key))
        if not sections:
            raise DataError(f"No section could be run. {'. '.join(self.failures[0])}")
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
        return f" ({', '.join(filter(None, said))})" * any(said)

    @contextmanager
    def _attempt(self, step: _Step) -> Iterator[None]:
        """With keep_going, a failure is recorded, and what the section had written is taken back."""
        context = self._context
        if not self._spec.keep_going:
            # The projection names its own places, which include the scenarios.
            with within("" if step.key == "projection" else step.place):
                yield
            return
        outputs, inputs = {file: list(parts) for file, parts in context.outputs.items()}, list(context.inputs)
        noted, projection = set(context.noted), context.projection
        try:
            yield
        except Exception as error:
            reason = str(error)
            if not isinstance(error, DataError):
                reason = (
                    f"This is a fault in fecund ({type(error).__name__}: {error}). To see "
                    "where, run the analysis file without keep_going."
                )
            context.outputs, context.inputs, context.noted, context.projection = (
                outputs,
                inputs,
                noted,
                projection,
            )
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

    def _fit(self, name: str, part: Any) -> Work:
        context = self._context
        plan, data = FitPlan(name, part, context), self._spec.data[part.data]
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

        self._fit_plans.append(plan)

        def work() -> Section:
            plan.run(context)
            return fit_section(plan, context)

        return work

    def _ranking(self, name: str, part: Any) -> Work:
        part.groups(self._context)
        return partial(ranking_section, name, part, self._context)

    def _fitting(self, section: Callable[..., Section], name: str, part: Any) -> Work:
        part.plan(name, self._context)
        return partial(section, name, part, self._context)

    def _direct(self, section: Callable[..., Section], name: str, part: Any) -> Work:
        part.plan(self._context)
        return partial(section, name, part, self._context)

    def _single(self, section: Callable[..., Section], name: str, part: Any) -> Work:
        self._context.check_references(part)
        if survey := getattr(part, "survey", None):
            self._context.survey(survey)
        return partial(section, part, self._context)

    def _projection(self, name: str, part: Any) -> Work:
        section = rates_section if part.population.rates_only else projection_section
        return partial(section, ProjectionPlan(part, self._spec.scenarios, self._context), self._context)


# -- Runs an analysis file from its data to its report.

_INDICATOR_COLUMNS = ["scenario", "year", "indicator", "age", "value", "lower", "upper"]


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """The result of ``run_analysis``.

    ``fits[name][group, method]`` is a Fit; the group of data that are not grouped is "all". ``tables``
    holds each CSV file by its name without ".csv", and ``files`` are the paths written.
    """

    content: Content
    fits: Mapping[str, Mapping[tuple[str, str], Fit]]
    projection: Projection | None
    tables: Mapping[str, pd.DataFrame]
    files: tuple[Path, ...] = ()

    @property
    def estimates(self) -> pd.DataFrame:
        return self.tables["estimates"]

    @property
    def indicators(self) -> pd.DataFrame:
        return self.tables["indicators"]

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(note for section in self.content.sections for note in section.notes)

    @property
    def _findings(self) -> list[tuple[str, tuple[str, ...]]]:
        found = [(section.title, section.findings) for section in self.content.sections]
        found.append(("Left out", tuple(f"{what}. {why}" for what, why in self.content.left_out)))
        return [(title, findings) for title, findings in found if findings]

    def __repr__(self) -> str:
        lines = [self.content.title, *filter(None, [self.content.warning])]
        for title, findings in self._findings:
            lines += ["", title]
            lines += [textwrap.fill(f, 100, initial_indent="- ", subsequent_indent="  ") for f in findings]
        return escaped("\n".join([*lines, "", self._pointer]))

    def _repr_html_(self) -> str:
        parts = [f"<h3>{html.escape(self.content.title)}</h3>"]
        parts += [f"<p>{html.escape(self.content.warning)}</p>"] * bool(self.content.warning)
        for title, findings in self._findings:
            items = "".join(f"<li>{html.escape(finding)}</li>" for finding in findings)
            parts.append(f"<p><b>{html.escape(title)}</b></p><ul>{items}</ul>")
        return one_line(f"<div>{''.join(parts)}<p>{self._pointer}</p></div>")

    @property
    def _pointer(self) -> str:
        return f"The numbers are in .tables. Read .notes ({len(self.notes)}) before quoting them."


def run_analysis(
    name_or_path: str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    progress: bool = True,
    fresh: bool = False,
) -> Analysis:
    """Run a bundled analysis or a TOML file, and write its tables and report to the folder ``out``.

    Bayesian fits that an earlier run saved there are reused if nothing about them has changed, unless
    ``fresh`` is true.

    >>> run_analysis("time_to_target").tables["time_to_target"].shape
    (48, 8)
    """
    path, folder = find_analysis(name_or_path), None if out is None else Path(out).expanduser()
    given = read_toml(path)
    if folder is not None:
        check_folder(folder, set())
    with within(path.name):
        spec = read_spec(given)
    return run_spec(spec, Context(path.parent, spec.seed, progress, FitStore(folder, fresh)), path, folder)


@without_algebra_threads()
def run_spec(
    spec: AnalysisSpec,
    context: Context,
    path: Path,
    folder: Path | None,
    more_files: Mapping[str, str] | None = None,
    by_section: bool = False,
) -> Analysis:
    """``more_files`` are written too, and ``by_section`` announces each section as it starts."""
    with within(path.name):
        steps = Steps(spec, context)
    if folder is not None:
        check_folder(folder, context.files_read)
    with within(path.name), context.store.opened():
        sections = steps.run(partial(announce, show=by_section))
    files = {
        name: Path(data.file or spec.surveys[str(data.survey)].file).name.removeprefix("bundled:")
        for name, data in spec.data.items()
        if name in context.data
    }
    if (data := data_section(context, files)).notes:
        sections.append(data)
    content = Content(
        spec.title or path.stem,
        spec.description.strip(),
        tuple(with_doubts(section, context) for section in sections),
        tuple(context.inputs),
        tuple(spec.credits),
        spec.summary,
        (*spec.left_out.items(), *steps.failures),
        simulated(context, spec.description),
    )
    analysis = Analysis(content, context.fits, context.projection, _tables(content, context))
    if folder is None:
        return analysis
    announce("Drawing the report", by_section or context.progress)
    texts = {f"{name}.csv": csv_text(frame) for name, frame in analysis.tables.items()}
    texts |= more_files or {}
    texts[REPORT] = render_report(without_routine(content), spec.keep_going)
    return dataclasses.replace(analysis, files=write_files(folder, texts, context.files_read))


def _tables(content: Content, context: Context) -> dict[str, pd.DataFrame]:
    """Estimates and indicators are always there, so that a program can count on their files."""
    tables = {
        "estimates": pd.DataFrame(columns=ESTIMATE_COLUMNS),
        "indicators": pd.DataFrame(columns=_INDICATOR_COLUMNS),
    }
    for file, parts in context.outputs.items():
        tables[file.removesuffix(".csv")] = pd.concat(parts, ignore_index=True)
    if content.inputs:
        tables["inputs"] = pd.DataFrame(map(dataclasses.asdict, content.inputs))
    if content.left_out:
        tables["left_out"] = pd.DataFrame(content.left_out, columns=["what", "why"])
    return tables
