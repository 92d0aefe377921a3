"""The top level of an analysis file."""

from collections.abc import Mapping
from typing import ClassVar

from pydantic import Field

from fecund.analysis.schema import Spec
from fecund.analysis.sections.backtest import BacktestSpec
from fecund.analysis.sections.birth_process import BirthProcessSpec
from fecund.analysis.sections.child_mortality import ChildMortalitySpec
from fecund.analysis.sections.contingency import ContingencySpec
from fecund.analysis.sections.fertility import FertilitySectionSpec
from fecund.analysis.sections.fits.plan import FitSpec
from fecund.analysis.sections.projection.areas import AreaProjectionSpec
from fecund.analysis.sections.projection.scenarios import ProjectionSpec, ScenarioSpec
from fecund.analysis.sections.quality import QualitySpec
from fecund.analysis.sections.ranking import RankingSpec
from fecund.analysis.sections.sex_selection import SexSelectionSpec
from fecund.analysis.sections.small_areas import SmallAreasSpec
from fecund.analysis.sections.son_preference import SonPreferenceSpec
from fecund.analysis.sections.target import TargetSpec
from fecund.analysis.sources import DataSpec, SurveySpec
from fecund.support.errors import DataError

VERSION = 1


class AnalysisSpec(Spec):
    only_with: ClassVar = dict.fromkeys(("scenarios", "area_projection"), ("projection",))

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
    small_areas: dict[str, SmallAreasSpec] = Field(default_factory=dict)
    time_to_target: TargetSpec | None = None
    backtest: BacktestSpec | None = None
    projection: ProjectionSpec | None = None
    area_projection: AreaProjectionSpec | None = None
    scenarios: dict[str, ScenarioSpec] = Field(default_factory=dict)


def read_spec(given: Mapping[str, object]) -> AnalysisSpec:
    """The version is checked first, as a later one may have keys that this one does not know."""
    if "version" not in given:
        raise DataError(f"The file has no version. Make its first line: version = {VERSION}")
    if given["version"] != VERSION:
        raise DataError(
            f"The file is of version {given['version']!r}, and this fecund reads version {VERSION}. "
            "Upgrade fecund, or correct the version."
        )
    return AnalysisSpec.parse(given)
