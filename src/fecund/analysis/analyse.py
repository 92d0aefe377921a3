"""Goes from a survey to a report, by writing an analysis file of all that it supports and running it."""

import hashlib
import os
import tomllib
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from fecund.analysis.context import Context
from fecund.analysis.draft import SURVEY, Draft
from fecund.analysis.draft_areas import MapFiles, area_keys, check_files
from fecund.analysis.output import FILES, check_folder
from fecund.analysis.run import Analysis, run_spec
from fecund.analysis.schema import within
from fecund.analysis.sources import SurveySpec
from fecund.analysis.spec import read_spec
from fecund.support.errors import DataError
from fecund.support.paths import bundled_folder
from fecund.support.progress import announce
from fecund.trends.rounds import rounds_of

ANALYSIS_FILE = "analysis.toml"
_SEAL = "# Once this file is edited, fecund analyse will not replace it. As written: "


def analyse_survey(
    readings: Sequence[Mapping[str, Any]],
    by: list[str],
    population: Path | None,
    folder: Path,
    progress: bool,
    places: MapFiles | None = None,
) -> Analysis:
    """Each of ``readings`` has the keys of a survey in an analysis file, with paths from the current folder.

    The latest survey is analysed, and any others join it in a trend.
    """
    places = places or MapFiles()
    paths = [path for reading in readings for path in _paths(reading).values()]
    inputs = {path.resolve() for path in (*paths, *filter(None, [population, places.file, places.names]))}
    check_folder(folder, inputs, (*FILES, ANALYSIS_FILE))
    _refuse_edited(folder / ANALYSIS_FILE)
    columns = check_files(by, population, places)
    if absent := [path for path in paths if not path.exists()]:
        raise DataError(f"There is no file {absent[0]}. Check its name and folder.")
    context = Context(folder.resolve(), progress=progress, files_read=inputs)
    announce("Opening the survey" if len(readings) == 1 else "Opening the surveys", progress)
    # Each survey is read once, for both the draft and the run.
    keys = _read(readings, folder, context)
    areas = area_keys(context, SURVEY, by, population, columns, places, partial(_named_from, folder))
    people = _named_from(folder, population) if population else None
    text = Draft(context.surveys[SURVEY], keys, by, people, areas).text()
    spec = read_spec(tomllib.loads(text))
    # Each section is announced by its title, in place of the progress of its fits.
    context.progress = False
    more_files = {ANALYSIS_FILE: _sealed(text)}
    return run_spec(spec, context, folder / ANALYSIS_FILE, folder, more_files, progress)


def _paths(reading: Mapping[str, Any]) -> dict[str, Path]:
    return {key: Path(reading[key]).expanduser() for key in ("file", "births") if key in reading}


def _read(readings: Sequence[Mapping[str, Any]], folder: Path, context: Context) -> dict[str, dict[str, Any]]:
    """Put the surveys in the context, and return the keys of each by its name, from the earliest."""
    read = []
    for reading in readings:
        keys = {**reading, **{key: _named_from(folder, path) for key, path in _paths(reading).items()}}
        with within(Path(reading["file"]).name if len(readings) > 1 else ""):
            survey = SurveySpec.parse(keys).read(context)
            date = rounds_of(survey, None)[-1].interviews.mean() if len(readings) > 1 else 0.0
        read.append((date, survey, keys))
    if len(read) > 1:
        # Surveys that cannot be pooled are the user's to mend, and no limit of the data.
        rounds_of([survey for _, survey, _ in read], None)
    read.sort(key=lambda each: each[0])
    names = [*(f"round_{number}" for number in range(1, len(read))), SURVEY]
    context.surveys |= {name: survey for name, (_, survey, _) in zip(names, read, strict=True)}
    return {name: keys for name, (_, _, keys) in zip(names, read, strict=True)}


def _named_from(folder: Path, path: Path) -> str:
    """Relative if the two are near enough to move together. A link keeps its name, and so its format."""
    path, folder = path.parent.resolve() / path.name, folder.resolve()
    if path.parent == bundled_folder("data").resolve():
        return f"bundled:{path.name}"
    near = any(path.is_relative_to(base) for base in (folder, *folder.parents[:2]) if base != base.parent)
    name = Path(os.path.relpath(path, folder) if near else path).as_posix()
    return f"./{name}" if name.startswith(("~", "bundled:")) else name


def was_drafted(path: Path) -> bool:
    """Whether ``analyse_survey`` wrote this file beside its results, edited since or not."""
    try:
        return path.name == ANALYSIS_FILE and _SEAL.encode() in path.read_bytes()
    except OSError:
        return False


def _sealed(text: str) -> str:
    return f"{text}\n{_SEAL}{hashlib.sha256(text.encode()).hexdigest()[:12]}\n"


def _refuse_edited(path: Path) -> None:
    try:
        found = path.read_text(encoding="utf-8", errors="replace")
    except FileNotFoundError:
        return
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Choose another folder.") from None
    if found != _sealed(found.partition(f"\n{_SEAL}")[0]):
        raise DataError(
            f"{path} is not as this command wrote it, and your changes would be lost. Run it with "
            "fecund run, or choose another folder with --out."
        )
