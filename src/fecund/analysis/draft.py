"""Writes an analysis file of all that a survey can support, with its comments."""

import json
import re
import textwrap
from collections.abc import Callable, Mapping
from typing import Any

from fecund.analysis.direct import large_groups, picked_by_age, some_groups, survey_year
from fecund.analysis.draft_areas import AreaKeys
from fecund.analysis.notes import group_label
from fecund.analysis.sections.quality import who_was_asked
from fecund.analysis.spec import VERSION
from fecund.projection.mortality import Mortality
from fecund.support.errors import DataError
from fecund.support.wording import one_line
from fecund.surveys.estimates.never_married import with_never_married
from fecund.surveys.records.deaths import deaths_of
from fecund.surveys.records.faults import Topic
from fecund.surveys.survey import Survey, sample_of
from fecund.tables.families import P_MALE

SURVEY = "women"
_AREAS = "areas"
_PEOPLE = "Future numbers of people and births"
_DRAWS = 400
_ON = {"survey": SURVEY}
_FEWEST_FOR_SONS, _MOST_GROUPS_FITTED = 250, 40
_RECENT_YEARS = 3
_E0 = "mortality.e0 = { female = 70, male = 67 }"
_MODELS: dict[str, dict[str, Any]] = {
    "poisson_beta_binomial": {"model": "PoissonBetaBinomial", "fix": {"mu": P_MALE}, "free": ["childless"]},
    "stopped_sons": {"model": "StoppedSons"},
}
_TITLES = {
    "PoissonBetaBinomial": "the Poisson beta-binomial model",
    "StoppedSons": "the model with an excess at two sons",
}


class Draft:
    """``population`` is the file of people by age and sex, as the analysis file names it."""

    def __init__(
        self,
        survey: Survey,
        keys: Mapping[str, Any],
        by: list[str],
        population: str | None,
        areas: AreaKeys | None = None,
    ) -> None:
        self._survey = survey
        self._sample = sample_of(survey)
        self._keys = keys
        self._areas = areas = areas or AreaKeys()
        self._by = [areas.state, *by] if areas.state else by or None
        self._population = {"file": population, **areas.population} if population else None
        self._left_out = dict(areas.left_out)
        self._smoothed: list[str] = []
        # A wrong name is the user's to mend, and no limit of the survey.
        if by:
            next(self._sample.groups(by))

    def text(self) -> str:
        parts: dict[str, Callable[[], list[str]]] = {
            "Fertility and its trend": self._fertility,
            "Models of sons ever born": self._sons,
            "The birth process": self._process,
            "Son preference": self._preference,
            "Sex selection": self._selection,
            "Child mortality": self._mortality,
            "Estimates for small areas": self._small_areas,
            "The projection": self._projection,
            "Projections by area": self._area_projection,
        }
        tables = [
            self._head(),
            table_text(f"surveys.{SURVEY}", self._keys, "Paths are relative to this file."),
            table_text("quality", _ON, "The design, records set aside, and heaped or displaced dates."),
        ]
        for title, part in parts.items():
            try:
                tables += part()
            except DataError as error:
                # The reader ran fecund analyse, so the remedy is given as its flags.
                self._left_out[title] = error.message.command_line
        if self._left_out:
            about = "The report lists these with their reasons. Delete a line if you add its section."
            tables.append(table_text("left_out", self._left_out, about))
        return "\n\n".join(tables) + "\n"

    def _head(self) -> str:
        where = "; ".join(
            f"{name} {' or '.join(values)}" for name, values in self._keys.get("where", {}).items()
        )
        title = f"Births in the survey {self._sample.records.source.name}"
        keys = {
            "version": VERSION,
            "title": f"{title} ({where})" if where else title,
            "description": f"From {who_was_asked(self._sample)}. A 95% interval shows how far "
            "the chance of sampling could move a figure. It does not cover mistakes in the answers.",
            "summary": True,
            "keep_going": True,
            "seed": 0,
        }
        return table_text(
            "",
            keys,
            "Written by fecund analyse. Edit it, and run it with: fecund run THIS_FILE",
            summary="Open the report with at most eight findings in plain words, each with its picture.",
            keep_going="List a section that fails as left out, and run the rest.",
        )

    def _needs(self, *topics: Topic) -> None:
        self._sample.usable(*topics)

    def _needs_all_women(self, what: str) -> None:
        if self._sample.records.mothers_only:
            raise DataError(f"{what} needs childless women too, and the file has mothers only.")
        if picked_by_age(self._sample):
            raise DataError(f"{what} needs women of all ages, and these were picked by age.")
        self._sample.with_births_of_last(12 * _RECENT_YEARS, "own birth date")
        if not self._sample.picked_by_marriage:
            self._sample.records.faults.require("never married")

    def _lacks_the_single(self) -> bool:
        try:
            with_never_married(self._sample, required=True)
        except DataError:
            return True
        return False

    def _fertility(self) -> list[str]:
        self._needs_all_women("A birth rate")
        marital = self._lacks_the_single() or self._sample.picked_by_marriage
        return [
            table_text(
                "fertility",
                _ON | {"years": _RECENT_YEARS, "marital": marital or None, "by": self._by},
                "Birth rates counted directly, with no model, and their trend over 15 years.",
                marital="The sample does not stand for all women, so the rates are those of wives.",
            )
        ]

    def _sons(self) -> list[str]:
        self._needs("sons")
        about = (
            "Two models of sons ever born, tested and ranked. Add methods = ['mle', 'bayes'] for posteriors."
        )
        tables = self._compared("sons", "", about, {}, {})
        if self._by:
            large, small = large_groups(self._sample, self._by, _FEWEST_FOR_SONS)
            if len(large) > _MOST_GROUPS_FITTED:
                self._left_out["Models of sons in each group"] = (
                    f"Testing {len(large):,} groups is slow. To fit them, add by to [data.sons] in the "
                    "analysis file."
                )
                return tables
            if small:
                reason = f"They have under {_FEWEST_FOR_SONS} women: {some_groups(self._by, small)}."
                self._left_out[f"Models of sons in {len(small):,} of the groups"] = reason
            if large:
                groups = {"groups": [group_label(key) for key in large] if small else None}
                tables += self._compared("sons_by_group", ", by group", "", {"by": self._by}, groups)
        return tables

    def _compared(
        self, data: str, suffix: str, about: str, options: Mapping[str, object], more: Mapping[str, object]
    ) -> list[str]:
        tables = [table_text(f"data.{data}", {**_ON, "measure": "sons", **options}, about)]
        names = [name + data.removeprefix("sons") for name in _MODELS]
        for name, keys in zip(names, _MODELS.values(), strict=True):
            fit = {"title": f"Sons ever born{suffix}: {_TITLES[keys['model']]}", "data": data, **keys, **more}
            if self._sample.records.mothers_only:
                # Without childless women, their excess cannot be seen.
                fit |= {"fix": keys.get("fix", {}) | {"childless": 0}, "free": None}
            remark = "Sons alone cannot give mu, the share of boys, so it is held." if "fix" in keys else ""
            tables.append(table_text(f"fits.{name}", fit, fix=remark))
        ranking = {"title": f"The models of sons compared{suffix}", "fits": names}
        return [*tables, table_text(f"rankings.{data}", ranking)]

    def _process(self) -> list[str]:
        self._needs_all_women("It")
        self._needs("birth dates")
        if self._lacks_the_single():
            raise DataError(
                "It needs all women. Only the ever married were interviewed, and no all-women factor "
                "(awfactt) stands in for the others."
            )
        about = (
            "The chance of a birth by age, family and time since the last one, with its checks.\n"
            "covariates = ['education'] would add a column of the survey."
        )
        return [table_text("birth_processes.histories", _ON | {"window": 3}, about)]

    def _preference(self) -> list[str]:
        self._needs("birth sexes")
        about = "Do families short of sons go on more often?"
        return [
            table_text("data.sequences", _ON | {"measure": "sequences"}, about),
            table_text("son_preference.families", {"data": "sequences"}),
        ]

    def _selection(self) -> list[str]:
        self._needs("birth sexes")
        about = "Girls missing at birth in the last ten years, against the natural share of boys, p_male."
        process = None if "The birth process" in self._left_out else "histories"
        keys = _ON | {"p_male": P_MALE, "by": self._by, "process": process}
        remark = "Set the births that a wish for sons adds beside the missing girls."
        return [table_text("sex_selection.births", keys, about, process=remark)]

    def _mortality(self) -> list[str]:
        deaths_of(self._sample.records)
        self._sample.require_whole_histories()
        about = "Deaths under five, by period and sex, as DHS works them out."
        return [table_text("child_mortality.children", _ON | {"years": 5, "by": self._by}, about)]

    def _small_areas(self) -> list[str]:
        keys = self._areas.smoothing
        if not keys:
            return []
        needs = {
            "tfr": "Fertility and its trend",
            "sex_ratio": "Sex selection",
            "under_five": "Child mortality",
        }
        measures = [measure for measure, section in needs.items() if section not in self._left_out]
        if not measures:
            raise DataError("The survey gives neither fertility, the sexes of births nor child mortality.")
        self._smoothed = measures
        about = (
            "Each area borrows from the others, and the findings on groups use these estimates.\n"
            "formula = '~ literacy' and covariates.file = 'census.csv' would add what is known of the areas."
        )
        return [
            table_text(
                f"small_areas.{_AREAS}",
                {
                    "title": f"Smoothed estimates by {keys['by']}",
                    **keys,
                    "measures": measures,
                    "add_up": "nation",
                },
                about,
                within="The survey shows that the areas lie within these.",
                add_up="The areas' mean is the survey's own figure. 'state' would make it so in each state.",
            )
        ]

    def _area_projection(self) -> list[str]:
        if not self._areas.population:
            return []
        if "The projection" in self._left_out:
            raise DataError("They build on the projection, which is left out.")
        if "tfr" not in self._smoothed:
            raise DataError("They start from each area's total fertility, which is left out.")
        if _PEOPLE in self._left_out:
            raise DataError(
                "They need death rates. Once the analysis file's [projection] has them, add a table "
                f'[area_projection] with small_areas = "{_AREAS}".'
            )
        keys = {
            "title": f"The next 15 years by {self._areas.smoothing['by']}",
            "small_areas": _AREAS,
            "step": 5,
        }
        about = "The projection above, for each area from its own people and smoothed fertility."
        return [table_text("area_projection", keys, about, step="1 gives every year, and takes longer.")]

    def _projection(self) -> list[str]:
        if "The birth process" in self._left_out:
            raise DataError("It builds on the birth process, which is left out.")
        if len(self._sample.coverage) > 1:
            raise DataError("The file holds several surveys. Pick one, as with --where survey=NAME.")
        if self._sample.picked_by_marriage:
            raise DataError("Women picked by their marital status are no population that can be projected.")
        year = survey_year(self._sample)
        file = ", ".join(_pair(*item) for item in (self._population or {"file": "people.csv"}).items())
        on_people = "The year is the survey's, and a population is taken as of that year."
        to_count = (
            f"For numbers of people and births, replace rates_only = true with\n{file}\n(a table of "
            f"age, female and male), and add a line of life expectancies, as\n{_E0}"
        )
        keys = {
            "title": "The next 15 years",
            "years": 15,
            "level": 0.8,
            "draws": _DRAWS,
            **self._people(year),
            "fertility": {"process": "histories"},
            "tfr": "typical",
        }
        return [
            table_text(
                "projection",
                keys,
                level="The band whose coverage has been tried on countries' later years.",
                tfr="From the survey's level, follow the paths that countries have taken. Delete this line "
                "to hold the fitted chances.",
                population=on_people if "mortality" in keys else f"{on_people}\n{to_count}",
                mortality="A model life table at the survey's under-five mortality. If life expectancy is "
                f"known, give it in its place, as in\n{_E0}",
            )
        ]

    def _people(self, year: int) -> dict[str, object]:
        if self._population is None:
            self._left_out[_PEOPLE] = "A survey does not count the population. Give it with --population."
        elif why := self._no_mortality(year):
            self._left_out[_PEOPLE] = (
                "They need death rates. Give life expectancies in the analysis file, as its [projection] "
                f"says, for the survey's child mortality gives none. {why}"
            )
        else:
            return {"population": {"year": year, **self._population}, "mortality": _ON}
        return {"population": {"year": year, "rates_only": True}}

    def _no_mortality(self, year: int) -> str:
        try:
            Mortality(self._survey, None).at(year, "female")
        except DataError as error:
            return error.message.command_line
        return ""


def _comment(text: str) -> list[str]:
    return [f"# {line}" for part in text.split("\n") for line in textwrap.wrap(one_line(part), 100)]


def value_text(value: object) -> str:
    """
    >>> print(value_text({"b*2": [8888], "x": {"on": True, "name": 'a "b"'}}))
    { "b*2" = [8888], x = { on = true, name = "a \\"b\\"" } }
    """
    if isinstance(value, Mapping):
        return "{ " + ", ".join(_pair(key, item) for key, item in value.items()) + " }"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(value_text, value))}]"
    # JSON's escapes are TOML's too, but JSON lets two kinds of character through that TOML does not.
    text = json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")
    if re.search("[\ud800-\udfff]", text):
        raise DataError(f"{value!a} is not UTF-8 text, so an analysis file cannot hold it. Rename it.")
    return text


def _pair(key: str, value: object) -> str:
    return f"{key if re.fullmatch(r'[A-Za-z0-9_-]+', key) else value_text(key)} = {value_text(value)}"


def table_text(name: str, keys: Mapping[str, object], about: str = "", **remarks: str) -> str:
    """``about`` stands above the table, and each remark above its key. A key that is None is left out."""
    lines = _comment(about)
    if name:
        lines.append(f"[{name}]")
    for key, value in keys.items():
        if value is not None:
            lines += [*_comment(remarks.get(key, "")), _pair(key, value)]
    return "\n".join(lines)
