"""Finds an analysis file, and reads its top level."""

import os
import tomllib
from pathlib import Path
from typing import Any, ClassVar

from pydantic import Field

from fecund.analysis.schema import Spec
from fecund.analysis.sections.backtest import BacktestSpec
from fecund.analysis.sections.birth_process import BirthProcessSpec
from fecund.analysis.sections.child_mortality import ChildMortalitySpec
from fecund.analysis.sections.fertility import FertilitySectionSpec
from fecund.analysis.sections.fits import FitSpec
from fecund.analysis.sections.projection.scenarios import ProjectionSpec, ScenarioSpec
from fecund.analysis.sections.quality import QualitySpec
from fecund.analysis.sections.ranking import RankingSpec
from fecund.analysis.sections.sex_selection import SexSelectionSpec
from fecund.analysis.sections.son_preference import ContingencySpec, SonPreferenceSpec
from fecund.analysis.sections.target import TargetSpec
from fecund.analysis.sources import DataSpec, SurveySpec
from fecund.support.errors import DataError, suggest
from fecund.support.paths import bundled_folder

# -- Finds analysis files and reads their TOML.

_MAX_BYTES = 5 * 2**20


def bundled_analyses() -> dict[str, str]:
    """The title of each analysis that ships with fecund, by name."""
    return {path.stem: read_toml(path)["title"] for path in sorted(bundled_folder("models").glob("*.toml"))}


def find_analysis(name_or_path: str | os.PathLike[str]) -> Path:
    """A bare name is a bundled analysis if there is one; anything else is a path."""
    bundled = {path.stem: path for path in sorted(bundled_folder("models").glob("*.toml"))}
    if isinstance(name_or_path, str) and name_or_path in bundled:
        return bundled[name_or_path]
    path = Path(name_or_path).expanduser()
    if not os.path.isfile(path):
        raise DataError(
            f"{str(name_or_path)!r} is neither an analysis file nor a bundled analysis. "
            f"{suggest(path.stem, bundled)}"
        )
    return path


def read_toml(path: Path) -> dict[str, Any]:
    try:
        if path.stat().st_size > _MAX_BYTES:
            raise DataError(
                f"{path.name} is over 5 MB. Give the TOML file that names the data, not the data."
            )
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise DataError(f"{path.name} is not UTF-8 text. Save the analysis file as UTF-8.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise DataError(
            f"{path.name} is not valid TOML: {error}. Text goes in quotes, and each key is given once."
        ) from None


# -- The top level of an analysis file.

VERSION = 1


class AnalysisSpec(Spec):
    only_with: ClassVar = {"scenarios": ("projection",)}

    version: int
    title: str | None = None
    description: str = ""
    credits: list[str] = Field(default_factory=list)
    seed: int = Field(default=0, ge=0, lt=2**32)
    summary: bool = False
    keep_going: bool = False
    left_out: dict[str, str] = Field(default_factory=dict)
    surveys: dict[str, SurveySpec] = Field(default_factory=dict)
    data: dict[str, DataSpec] = Field(default_factory=dict)
    quality: QualitySpec | None = None
    fertility: FertilitySectionSpec | None = None
    fits: dict[str, FitSpec] = Field(default_factory=dict)
    birth_processes: dict[str, BirthProcessSpec] = Field(default_factory=dict)
    rankings: dict[str, RankingSpec] = Field(default_factory=dict)
    contingency: ContingencySpec | None = None
    son_preference: dict[str, SonPreferenceSpec] = Field(default_factory=dict)
    sex_selection: dict[str, SexSelectionSpec] = Field(default_factory=dict)
    child_mortality: dict[str, ChildMortalitySpec] = Field(default_factory=dict)
    time_to_target: TargetSpec | None = None
    backtest: BacktestSpec | None = None
    projection: ProjectionSpec | None = None
    scenarios: dict[str, ScenarioSpec] = Field(default_factory=dict)


def read_spec(given: dict[str, Any]) -> AnalysisSpec:
    """The version is checked first, as a later one may have keys that this one does not know."""
    if "version" not in given:
        raise DataError(f"The file has no version. Make its first line: version = {VERSION}")
    if given["version"] != VERSION:
        raise DataError(
            f"The file is of version {given['version']!r}, and this fecund reads version {VERSION}. "
            "Upgrade fecund, or correct the version."
        )
    return AnalysisSpec.parse(given)
