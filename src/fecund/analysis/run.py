"""Runs an analysis file from its data to its report."""

import dataclasses
import html
import os
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from fecund.analysis.context import Context
from fecund.analysis.notes import without_routine
from fecund.analysis.output import REPORT, check_folder, write_files
from fecund.analysis.schema import within
from fecund.analysis.sections.data import data_section, simulated
from fecund.analysis.sections.fits.results import ESTIMATE_COLUMNS
from fecund.analysis.spec import AnalysisSpec, read_spec
from fecund.analysis.steps import Steps
from fecund.analysis.store import FitStore
from fecund.analysis.toml_files import find_analysis, read_toml
from fecund.estimation.fit import Fit
from fecund.files.tables.write import csv_text
from fecund.projection.result import Projection
from fecund.report.content import Content
from fecund.report.html import render_report
from fecund.support.cores import without_algebra_threads
from fecund.support.notes import Note
from fecund.support.progress import announce
from fecund.support.wording import escaped, one_line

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
    def notes(self) -> tuple[Note, ...]:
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
        if self.content.warning:
            parts.append(f"<p>{html.escape(self.content.warning)}</p>")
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
    path = find_analysis(name_or_path)
    folder = None if out is None else Path(out).expanduser()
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
        sections = steps.run(by_section)
    files = {
        name: Path(data.file or spec.surveys[str(data.survey)].file).name.removeprefix("bundled:")
        for name, data in spec.data.items()
        if name in context.data
    }
    on_data = data_section(context, files)
    if on_data.notes:
        sections.append(on_data)
    content = Content(
        spec.title or path.stem,
        spec.description.strip(),
        tuple(sections),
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
