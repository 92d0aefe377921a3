"""The inputs of a projection in an analysis file: population, mortality, marriage, fertility, migration."""

from collections.abc import Callable, Hashable
from typing import Any, ClassVar, Literal

import pandas as pd
from pydantic import Field

from fecund.analysis.context import Case, Context, FitRef
from fecund.analysis.couples import CouplesSpec, SterilitySpec
from fecund.analysis.schema import AgeRange, Spec, within
from fecund.analysis.sources import FILE_OPTIONS, ByAgeSpec, Cell, FileSpec
from fecund.estimation.fit import Fit
from fecund.models.family.building import FamilyBuilding
from fecund.projection.life_table import LifeTable
from fecund.projection.marriage import Marriage, in_words, patterns_of
from fecund.projection.mortality import ModelLifeTables, Mortality
from fecund.projection.population import SEX_RATIO, Population, check_sex_ratio, cohorts_of
from fecund.projection.timeline import Timeline
from fecund.report.content import Input
from fecund.support.errors import DataError, require_choice
from fecund.support.notes import Note
from fecund.tables.table import about_of

OverTime = float | dict[str, float]


def over_time(value: OverTime) -> str:
    if not isinstance(value, dict):
        return f"{value:g}"
    ends = dict.fromkeys([*list(value.items())[:1], *list(value.items())[-1:]])
    return " to ".join(f"{number:g} in {time}" for time, number in ends)


class E0Spec(Spec):
    female: OverTime
    male: OverTime | None = None


class BySexSpec(Spec):
    female: ByAgeSpec | None = None
    male: ByAgeSpec | None = None

    @property
    def origin(self) -> str:
        return " and ".join(dict.fromkeys(spec.origin for _, spec in self if spec))


class ModelTablesSpec(FileSpec):
    file: str
    family: str = "CD_West"


class MortalitySpec(Spec):
    one_of: ClassVar = ("e0", "death_rates", "survivors", "person_years", "survey")
    only_with: ClassVar = {"model_tables": ("e0", "survey"), "radix": ("person_years",)}

    e0: E0Spec | None = None
    model_tables: ModelTablesSpec | None = None
    death_rates: BySexSpec | None = None
    survivors: BySexSpec | None = None
    person_years: BySexSpec | None = None
    radix: float = 100_000
    survey: str | None = None

    def build(self, context: Context, notes: list[Note]) -> dict[str, Any]:
        """The arguments ``mortality`` and ``model_tables``."""
        if self.e0 is not None or self.survey is not None:
            tables = None
            if spec := self.model_tables:
                tables = ModelLifeTables.read(
                    context.path(spec.file), spec.family, **spec.options(*FILE_OPTIONS)
                )
            levels = self.e0.options("female", "male") if self.e0 else context.survey(str(self.survey))
            return {"mortality": levels, "model_tables": tables}
        builders: dict[str, Callable[[pd.Series, str], LifeTable]] = {
            "death_rates": LifeTable.from_death_rates,
            "survivors": LifeTable.from_survivors,
            "person_years": lambda years, sex: LifeTable.from_person_years(years, self.radix),
        }
        ((kind, by_sex),) = self.options(*builders).items()
        build = builders[kind]
        mortality: dict[str, LifeTable | dict[Hashable, LifeTable]] = {}
        for sex, column in by_sex.options("female", "male").items():
            with within(f"{kind}.{sex}"):
                found = column.read(context, notes)
                if isinstance(found, dict):
                    mortality[sex] = {time: build(values, sex) for time, values in found.items()}
                else:
                    mortality[sex] = build(found, sex)
        return {"mortality": mortality, "model_tables": None}

    def describe(self, built: Mortality, year: int) -> Input:
        family = self.model_tables.family if self.model_tables else "approximate West"
        if self.survey is not None:
            levels = "; ".join(f"{sex} {built.at(year, sex).e0:.1f}" for sex in ("female", "male"))
            matched = f"{family} tables with the under-five mortality of the survey {self.survey!r}"
            return Input("Mortality", f"{matched}, giving e0 {levels}. Adult mortality is inferred", "solved")
        if self.e0 is not None:
            levels = "; ".join(f"{sex} {over_time(e0)}" for sex, e0 in self.e0 if e0 is not None)
            return Input("Mortality", f"{family} tables with e0 {levels}", "assumed")
        ((kind, by_sex),) = self.options(*self.one_of).items()
        levels = "; ".join(f"{sex} {built.at(year, sex).e0:.1f}" for sex, column in by_sex if column)
        value = f"{kind.replace('_', ' ')} {by_sex.origin}, giving in {year} e0 {levels}"
        return Input("Mortality", value, "assumed")


class PatternSpec(Spec):
    one_of: ClassVar = ("probabilities", "shares_single", "shares_marrying", "survey")
    only_with: ClassVar = {"smooth": ("shares_single", "survey"), "exact": ("shares_marrying",)}

    probabilities: ByAgeSpec | None = None
    shares_single: ByAgeSpec | None = None
    shares_marrying: ByAgeSpec | None = None
    survey: str | None = None
    smooth: bool = False
    exact: bool = False

    def pattern(self, context: Context, notes: list[Note], **options: Any) -> Marriage:
        if self.probabilities:
            return Marriage(self.probabilities.read(context, notes), **options)
        if self.shares_marrying:
            shares = self.shares_marrying.read_constant(context, notes)
            return Marriage.from_ages(shares, exact=self.exact, **options)
        if self.shares_single:
            single = self.shares_single.read_constant(context, notes)
        else:
            status = context.survey(str(self.survey)).marital_status()
            single = status["never_married"]
            notes += status.attrs["notes"]
        return Marriage.from_shares_single(single, smooth=self.smooth, **options)

    @property
    def origin(self) -> str:
        ((kind, source),) = self.options(*self.one_of).items()
        return (
            f"shares single in the survey {source!r}"
            if self.survey
            else f"{kind.replace('_', ' ')} {source.origin}"
        )


class ConvergenceSpec(PatternSpec):
    start: float
    end: float
    path: Literal["linear", "geometric"] = "linear"


class MarriageSpec(PatternSpec):
    age_gap: int = 5
    bride_share: float | None = None
    converge_to: ConvergenceSpec | None = None

    def build(self, context: Context, notes: list[Note]) -> Marriage:
        marriage = self.pattern(context, notes, **self.options("age_gap", "bride_share"))
        if (target := self.converge_to) is None:
            return marriage
        with within("converge_to"):
            return marriage.converging_to(
                target.pattern(context, notes), target.start, target.end, target.path
            )

    def describe(self, built: Marriage) -> list[Input]:
        inputs = [
            Input(
                "Marriage",
                f"{self.origin}: {in_words(patterns_of(built))}",
                "data" if self.survey else "assumed",
            ),
            Input("Husband's age less wife's", f"{self.age_gap} years", "assumed"),
        ]
        if target := self.converge_to:
            value = f"{target.path}, from {target.start:g} to {target.end:g}, toward {target.origin}"
            inputs.append(Input("Change in marriage", value, "assumed"))
        if self.bride_share:
            inputs.append(Input("Brides a year", f"{self.bride_share:.1%} of married women", "assumed"))
        return inputs


class StableSpec(Spec):
    total: float
    growth: float = Field(ge=-0.1, le=0.1)


class PopulationSpec(FileSpec):
    one_of: ClassVar = ("file", "stable", "rates_only")
    only_with: ClassVar = dict.fromkeys(
        ("by", "columns", "where", "unit", "allow_overlap", *FILE_OPTIONS), ("file",)
    )

    year: int
    file: str | None = None
    by: str | list[str] | None = None
    columns: dict[str, str] | None = None
    where: dict[str, Cell | list[Cell]] | None = None
    unit: float = Field(default=1, gt=0)
    allow_overlap: bool = False
    stable: StableSpec | None = None
    rates_only: Literal[True] | None = None
    married: float | None = None
    widows_from: int = 0

    def read_areas(self, context: Context) -> dict[Any, Population]:
        """Empty unless the file is ``by`` area."""
        if not self.by:
            return {}
        key = self.model_dump_json()
        if key not in context.populations:
            options = self.options(*(name for name in self.only_with if name != "by"))
            path = context.path(str(self.file))
            context.populations[key] = Population.read(path, self.year, by=self.by, **options)
        return context.populations[key]

    def build(self, context: Context, mortality: dict[str, Any], sex_ratio: OverTime | None) -> Population:
        if self.rates_only:
            # The engine needs people, and nothing that is shown depends on their number.
            return Population.stable(self.year, 1e6, 0, **mortality)
        if self.stable is None:
            return Population.read(context.path(str(self.file)), self.year, **self.options(*self.only_with))
        ratio = Timeline("sex_ratio", sex_ratio or SEX_RATIO, check_sex_ratio).at(self.year)
        return Population.stable(
            self.year, self.stable.total, self.stable.growth, **mortality, sex_ratio=ratio
        )

    def describe(self) -> Input:
        name = f"Population in {self.year}"
        if self.rates_only:
            return Input(name, "none, so only rates are projected", "assumed")
        married = f"; {self.married:,.0f} married women of reproductive age" if self.married else ""
        if self.stable is None:
            added = ", with its areas added up" if self.by else ""
            return Input(name, f"from {str(self.file).removeprefix('bundled:')}{added}{married}", "data")
        value = f"a stable one of {self.stable.total:,.0f}, growing {self.stable.growth:.1%} a year{married}"
        return Input(name, value, "assumed")


class MatchSpec(Spec):
    """The mean number of children to which the conception rate is solved."""

    children: float | FitRef
    ages: AgeRange | None = None
    ever_married: bool = False


class FertilitySpec(CouplesSpec):
    one_of: ClassVar = ("waiting", "table", "survey", "process")
    only_with: ClassVar = dict.fromkeys(
        ("rule", "p_male", "gestation", "never", "sterility", "match"), ("waiting",)
    ) | {"at": ("process",), "rates": ("waiting", "table", "survey")}

    table: ByAgeSpec | None = None
    survey: str | None = None
    rates: Literal["marital", "all_women", "per_woman_on_married"] | None = None
    sterility: SterilitySpec | None = None
    match: MatchSpec | None = None
    process: str | None = None
    at: Case | None = None

    @property
    def has_rate(self) -> bool:
        """Whether it has a waiting time whose conception rate is fitted, given or matched."""
        return isinstance(self.waiting, FitRef) or bool(self.match or self.value_of("rate"))

    def check_process(self, context: Context) -> None:
        added = context.process(str(self.process))[1]
        if self.at and not added:
            raise DataError(f"The birth process {self.process!r} has no added covariates. Leave at out.")
        for name in self.at or ():
            require_choice(f"covariate of the birth process {self.process!r}", name, added)

    def fitted_process(self, context: Context) -> Fit:
        context.process(str(self.process))
        (fit,) = context.fits[str(self.process)].values()
        return fit.at(**self.at) if self.at else fit

    def rates_by_age(self, context: Context, notes: list[Note]) -> pd.Series | dict[Hashable, pd.Series]:
        if self.table is not None:
            return self.table.read(context, notes)
        found = context.survey(str(self.survey)).fertility_rates(marital=self.rates == "marital")
        text = "The survey's fertility rates are used without their sampling error."
        notes += [*found.attrs["notes"], Note("rates_without_error", text)]
        return found["estimate"]

    def building(
        self, context: Context, population: Population, marriage: Marriage | None, sterility: pd.Series | None
    ) -> FamilyBuilding:
        building = self.build(context)
        if self.match is None:
            return building
        if self.value_of("rate") is not None:
            raise DataError(
                "match solves for the rate. Leave rate out of waiting and the grid, or match out."
            )
        if marriage is None:
            raise DataError("match depends on the ages at marriage. Add [projection.marriage].")
        given = self.match.children
        children = context.fit(given) if isinstance(given, FitRef) else given
        pattern = patterns_of(marriage).at(population.year)
        women = None
        knows_ages = isinstance(children, Fit) and about_of(children.data).age_distribution is not None
        if self.match.ages is None and not knows_ages:
            raise DataError(
                "A mean number of children depends on the women's ages. Add them to match, as "
                "ages = [15, 49], or [49, 49] for completed families."
            )
        if self.match.ages is not None:
            first, last = self.match.ages
            if last >= cohorts_of(population).closed_end:
                raise DataError(
                    f"match.ages ends at {last}, past the population's closed age groups. Lower it."
                )
            women = pd.Series(cohorts_of(population).regrouped(1).women.sum(axis=0)).loc[first:last]
            if self.match.ever_married:
                # The ever-married are older than women as a whole.
                women *= pattern.marrying.cumsum()[first : last + 1]
        return building.match_children(
            children, pattern.weddings, sterility, ages=women, ever_married=self.match.ever_married
        )


class MigrationSpec(BySexSpec):
    total: OverTime | None = None

    def build(self, context: Context, notes: list[Note]) -> dict[str, object] | OverTime | None:
        by_sex = {sex: spec.read(context, notes) for sex, spec in self.options("female", "male").items()}
        if bool(by_sex) == (self.total is not None):
            raise DataError("Give either total, or female and male by age.")
        return by_sex or self.total

    def describe(self) -> Input:
        by_age = " and ".join(dict.fromkeys(spec.origin for spec in self.options("female", "male").values()))
        return Input(
            "Net migrants a year", by_age if self.total is None else over_time(self.total), "assumed"
        )
