"""Goes from a survey to a report, by writing an analysis file of all that it supports and running it."""

import hashlib
import os
import tomllib
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from fecund.analysis.context import Context
from fecund.analysis.draft import SURVEY, Draft
from fecund.analysis.draft_areas import MapFiles, area_keys, check_files
from fecund.analysis.output import FILES, check_folder
from fecund.analysis.run import Analysis, run_spec
from fecund.analysis.sources import SurveySpec
from fecund.analysis.spec import read_spec
from fecund.support.errors import DataError
from fecund.support.paths import bundled_folder
from fecund.support.progress import announce

ANALYSIS_FILE = "analysis.toml"
_SEAL = "# Once this file is edited, fecund analyse will not replace it. As written: "


def analyse_survey(
    reading: Mapping[str, Any],
    by: list[str],
    population: Path | None,
    folder: Path,
    progress: bool,
    places: MapFiles | None = None,
) -> Analysis:
    """``reading`` has the keys of a survey in an analysis file, with paths from the current folder."""
    places = places or MapFiles()
    paths = {key: Path(reading[key]).expanduser() for key in ("file", "births") if key in reading}
    inputs = {
        path.resolve() for path in (*paths.values(), *filter(None, [population, places.file, places.names]))
    }
    check_folder(folder, inputs, (*FILES, ANALYSIS_FILE))
    _refuse_edited(folder / ANALYSIS_FILE)
    columns = check_files(by, population, places)
    if absent := [path for path in paths.values() if not path.exists()]:
        raise DataError(f"There is no file {absent[0]}. Check its name and folder.")
    keys = {**reading, **{key: _named_from(folder, path) for key, path in paths.items()}}
    context = Context(folder.resolve(), progress=progress, files_read=inputs)
    announce("Opening the survey", progress)
    # The survey is read once, for both the draft and the run.
    survey = context.surveys[SURVEY] = SurveySpec.parse(keys).read(context)
    areas = area_keys(context, SURVEY, by, population, columns, places, partial(_named_from, folder))
    text = Draft(survey, keys, by, _named_from(folder, population) if population else None, areas).text()
    spec = read_spec(tomllib.loads(text))
    # Each section is announced by its title, in place of the progress of its fits.
    context.progress = False
    more_files = {ANALYSIS_FILE: _sealed(text)}
    return run_spec(spec, context, folder / ANALYSIS_FILE, folder, more_files, progress)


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
