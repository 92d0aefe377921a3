"""Every area's direct estimate from a survey in one pass, with sampling variances pooled over the areas.

Each measure is a function of a few ratios of totals: rates by age, a share of boys, or chances of dying.
"""

from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fecund.areas.direct import Direct, SurveyTotals, labels_of, which
from fecund.areas.scales import Scale
from fecund.files.records.column import Column, cross, share_straddling
from fecund.studies.sex_shares import births_in
from fecund.support.arrays import Bools, Floats, Ints
from fecund.support.errors import DataError, require_choice
from fecund.support.limits import whole_number
from fecund.support.messages import option
from fecund.support.notes import Note
from fecund.surveys.estimates.child_mortality import under_five_exposure
from fecund.surveys.estimates.fertility import AgeClasses, births_and_exposure
from fecund.surveys.estimates.sample import Sample, age_label, find_nestings, split
from fecund.surveys.records.coverage import CHILDBEARING_AGES
from fecund.surveys.records.faults import NoRecords, set_aside_note
from fecund.surveys.survey import Survey
from fecund.tables.design import ENOUGH_DEGREES

_YEARS = {"tfr": 3, "sex_ratio": 5, "under_five": 5}
_LONGEST_PERIOD = 15
# An area's own variance counts as much as the pooled one when it has this many degrees of freedom.
_DEGREES_OF_POOLED = 100

# Takes ratios with a row per area, and gives each area's value and its slopes on those ratios.
Combine = Callable[[Floats], tuple[Floats, Floats]]


@dataclass(frozen=True, eq=False)
class _Ratios:
    """Weighted contributions to ``kinds`` ratios. ``woman`` is a position in the survey's records."""

    label: str
    events_name: str
    scale: Scale
    combine: Combine
    kinds: int
    woman: Ints
    kind: Ints
    events: Floats
    exposure: Floats
    notes: list[Note]


def survey_estimates(
    sample: Sample, measure: str, by: str, within: str | None, years: int | None, ages: object
) -> Direct:
    require_choice("measure", measure, _YEARS)
    years = _YEARS[measure] if years is None else whole_number("years", years, 1, _LONGEST_PERIOD)
    if ages is not None and measure != "tfr":
        raise DataError(option("ages") + f" is for 'tfr', not {measure!r}. Leave it out.")
    columns = sample.columns([by] if within is None else [within, by])
    area, first_women = _areas_of_women(sample, columns)
    notes = [Note("design", f"Design: {sample.records.sampling.description}.")]
    notes += _mixed_places(sample, columns, area)
    if ungrouped := int((area < 0).sum()):
        missing = " or ".join(column.name for column in columns)
        notes.append(set_aside_note(ungrouped, f"{missing} is missing, so in no area"))
    # Areas that were left out by name may be held back, to see how well they are predicted.
    is_subset = bool(sample.picked_by - {columns[-1].name})
    sample = replace(sample, picked_by=sample.picked_by | {column.name for column in columns})
    if measure == "tfr":
        ratios = _fertility(sample, years, ages)
    else:
        ratios = _sex_ratio(sample, years) if measure == "sex_ratio" else _mortality(sample, years)

    states = None if within is None else _at(columns[0].names(), columns[0], first_women)
    areas = _names(columns[-1], first_women, states)
    totals = _ClusterTotals.of(sample, area, ratios)
    own = _OwnEstimates.of(totals, ratios)
    noise, clustering, remarks = _pooled_variances(totals, ratios.scale, own)
    is_whole = totals.by_area(totals.exposure).min(axis=1) > 0
    value = np.where(is_whole, own.value, np.nan)
    se = np.where(is_whole & (totals.clusters > 1), np.sqrt(own.variance), np.nan)
    remarks += _thin_areas(ratios, labels_of(areas, states), own.value, is_whole, totals.clusters)
    of_survey = SurveyTotals(
        _at(columns[-1].values, columns[-1], first_women),
        totals.clusters,
        clustering,
        # The first ratio's exposure counts births. Women are spread over all the classes of age.
        totals.by_area(totals.exposure)[:, slice(None) if measure == "tfr" else slice(1)].sum(axis=1),
        partial(_of_groups, totals.by_area(totals.events), totals.by_area(totals.exposure), ratios.combine),
        is_subset,
    )
    notes += [*ratios.notes, *remarks]
    return Direct(
        measure, ratios.label, ratios.scale, areas, states, value, se, own.value, noise, (*notes,), of_survey
    )


# --- Who is in which area ---


def _areas_of_women(sample: Sample, columns: list[Column]) -> tuple[Ints, Ints]:
    """Each woman's area, or -1, and one woman of each area."""
    if len({column.name for column in columns}) < len(columns):
        raise DataError(
            option("by") + " and " + option("within") + f" both mean {columns[0].name}. Give only the first."
        )
    groups, _ = split(columns, len(sample.women))
    if not groups:
        names = " and ".join(column.name for column in columns)
        raise DataError(f"No woman has a value of {names}. Choose another column.")
    area = np.full(len(sample.women), -1)
    for number, members in enumerate(groups.values()):
        area[members] = number
    return area, np.array([members[0] for members in groups.values()])


def _at(names: list[Hashable], column: Column, women: Ints) -> list[Hashable]:
    return [names[position] for position in column.index[women]]


def _names(column: Column, women: Ints, states: list[Hashable] | None) -> list[Hashable]:
    """Labels as maps have them. One keeps its code only if its state does not tell it from another."""
    bare = _at([column.labels.get(value, value) for value in column.values], column, women)
    places = list(zip(bare, states or [None] * len(bare), strict=True))
    uses, coded = Counter(places), _at(column.names(), column, women)
    return [place[0] if uses[place] == 1 else name for place, name in zip(places, coded, strict=True)]


def _mixed_places(sample: Sample, columns: list[Column], area: Ints) -> list[Note]:
    """Refuse codes that start again in each state or survey, or note that they may."""
    notes = []
    for nesting in find_nestings(sample.records, columns[-1].name):
        if share_straddling(area, nesting.parent[sample.women]):
            found = f"One value of {nesting.name} occurs in more than one {nesting.parent_name}"
            remedy: str = "Give " + option("within", nesting.parent_name) + "."
            if nesting.parent_name == "survey":
                remedy = "Take one survey at a time, with subset."
            if nesting.certain:
                raise DataError(f"{found}, so different places would be taken for one. " + remedy)
            doubt = f"{found}, and may not be the same place in each. "
            notes.append(Note.warning("places_mixed", doubt + remedy))
    return notes


# --- The three measures ---


def _period(what: str, years: int) -> Note:
    return Note("period", f"{what} in the {'year' if years == 1 else f'{years} years'} before the interview.")


def _fertility(sample: Sample, years: int, ages: object) -> _Ratios:
    if sample.picked_by_marriage:
        raise DataError(
            "Women picked by their marital status have no total fertility, which is of all women. Keep "
            "those of every status."
        )
    classes = AgeClasses.of_survey(sample, ages, 5)
    (woman, kind, births, lived), sample = births_and_exposure(sample, classes, years)
    label, notes = "Total fertility rate", [_period("The rates are of births", years), *sample.notes]
    if classes.ages != CHILDBEARING_AGES:
        label = f"{label} at ages {age_label(*classes.ages)}"
        notes.append(Note("narrow_ages", f"The total is for ages {age_label(*classes.ages)}, not 15-49."))
    combine, woman = partial(_sum, classes.width), sample.women[woman]
    return _Ratios(label, "births", Scale("log"), combine, classes.number, woman, kind, births, lived, notes)


def _sex_ratio(sample: Sample, years: int) -> _Ratios:
    births, notes = births_in(Survey(sample), years, with_orders=False)
    woman = sample.records.history.woman[births.birth]
    return _Ratios(
        "Boys per 100 girls at birth",
        "boys",
        Scale("logit", 100, as_odds=True),
        partial(_sum, 1),
        1,
        woman,
        np.zeros_like(woman),
        births.weight * births.male,
        births.weight,
        [_period("The ratios are of births", years), *notes],
    )


def _mortality(sample: Sample, years: int) -> _Ratios:
    lives, dying, exposed, notes = under_five_exposure(sample, years)
    segment, child = np.nonzero(exposed)
    return _Ratios(
        "Under-five deaths per 1,000 births",
        "deaths",
        Scale("logit", 1000),
        _chance_of_dying,
        len(exposed),
        sample.records.history.woman[lives.birth][child],
        segment,
        lives.weight[child] * dying[segment, child],
        lives.weight[child] * exposed[segment, child],
        [_period("The rates are by DHS's synthetic cohort life table, for deaths", years), *notes],
    )


def _sum(width: int, rates: Floats) -> tuple[Floats, Floats]:
    return width * rates.sum(axis=1), np.full(rates.shape, float(width))


def _chance_of_dying(chances: Floats) -> tuple[Floats, Floats]:
    survives = 1 - np.minimum(chances, 1)
    others = [np.delete(survives, segment, axis=1).prod(axis=1) for segment in range(survives.shape[1])]
    return 1 - survives.prod(axis=1), np.stack(others, axis=1)


# --- Estimates and their variances ---


def _summed(group: Ints, rows: Floats, groups: int) -> Floats:
    return np.stack([np.bincount(group, column, groups) for column in rows.T], axis=1)


def _divided(above: Floats, below: Floats) -> Floats:
    """0 where there is nothing to divide by."""
    return above / np.where(below > 0, below, np.inf)


def _of_groups(events: Floats, exposure: Floats, combine: Combine, group: Ints) -> Floats:
    """NaN for a group that was not seen at some age."""
    events, exposure = (_summed(group, rows, group.max() + 1) for rows in (events, exposure))
    return np.where(exposure.all(axis=1), combine(_divided(events, exposure))[0], np.nan)


@dataclass(frozen=True, eq=False)
class _ClusterTotals:
    """A row for each cluster of each area, and a column for each ratio.

    ``squares`` is the exposure times its weights, which sets the variance of independent events. A
    ``part`` is the clusters that an area has in one stratum, and ``part_size`` all that the stratum has.
    """

    areas: int
    area: Ints
    events: Floats
    exposure: Floats
    squares: Floats
    cases: Floats
    part: Ints
    part_area: Ints
    part_size: Ints

    @classmethod
    def of(cls, sample: Sample, area_of_woman: Ints, ratios: _Ratios) -> "_ClusterTotals":
        records, sampling = sample.records, sample.records.sampling
        cluster_of_woman = sampling.cluster[sample.women]
        row_of_woman = cross([area_of_woman, cluster_of_woman], len(sample.women))
        rows = int(row_of_woman.max()) + 1
        # Women of no area, numbered -1, fall in a last row that is dropped.
        area, cluster = np.empty((2, rows + 1), dtype=np.intp)
        area[row_of_woman], cluster[row_of_woman] = area_of_woman, cluster_of_woman
        area, stratum = area[:rows], sampling.stratum[cluster[:rows]]
        row_of_record = np.full(len(records.row), rows)
        row_of_record[sample.women] = row_of_woman % (rows + 1)
        place = row_of_record[ratios.woman] * ratios.kinds + ratios.kind

        def total(values: Floats) -> Floats:
            totals = np.bincount(place, values, (rows + 1) * ratios.kinds).astype(float, copy=False)
            return totals.reshape(-1, ratios.kinds)[:rows]

        part = cross([area, stratum], rows)
        first = np.unique(part, return_index=True)[1]
        return cls(
            int(area.max()) + 1,
            area,
            total(ratios.events),
            total(ratios.exposure),
            total(ratios.exposure * records.weight[ratios.woman]),
            total(np.sign(ratios.events)),
            part,
            area[first],
            np.bincount(sampling.stratum)[stratum[first]],
        )

    def by_area(self, rows: Floats) -> Floats:
        return _summed(self.area, rows, self.areas)

    def by_part(self, rows: Floats) -> Floats:
        return _summed(self.part, rows, len(self.part_area))

    @property
    def clusters(self) -> Ints:
        return np.bincount(self.area[self.exposure.any(axis=1)], minlength=self.areas)

    def design_variance(self, squares: Floats, squared_sums: Floats) -> Floats:
        """Each area's ``clustered_covariance``, from its clusters' squared residuals and its parts' sums."""
        size = self.part_size[:, None]
        about_mean = self.by_part(squares) - squared_sums * (size > 1) / size
        of_parts = (about_mean * size / np.maximum(size - 1, 1)).sum(axis=1)
        return np.maximum(np.bincount(self.part_area, of_parts, self.areas), 0)

    def expected_design_variance(self, variance: Floats, share: Floats) -> Floats:
        """What ``design_variance`` averages, if clusters have these variances and shares of their areas.

        It falls short of their sum in an area of few clusters, whose residuals are from its own mean.
        """
        whole = self.by_area(variance)

        def of_residual(variance: Floats, share: Floats, area: Ints) -> Floats:
            return variance * (1 - 2 * share) + share**2 * whole[area]

        of_parts = of_residual(self.by_part(variance), self.by_part(share), self.part_area)
        return self.design_variance(of_residual(variance, share, self.area), of_parts)


class _Source(NamedTuple):
    """What a source of error adds to each area's variance, and on average to the design's estimate of it."""

    true: Floats
    seen: Floats


@dataclass(frozen=True, eq=False)
class _OwnEstimates:
    """Each area's ``value``, which is NaN if it has no sample, and its ``variance`` by the design.

    ``chance`` is the variance of independent events, for each unit of the scale's slope. ``clusters`` is
    that of clusters with a variance of 1 about their area. ``overall`` is the whole survey's value.
    """

    value: Floats
    variance: Floats
    chance: _Source
    clusters: _Source
    overall: Floats

    @classmethod
    def of(cls, totals: _ClusterTotals, ratios: _Ratios) -> "_OwnEstimates":
        scale, area = ratios.scale, totals.area
        events, exposure = totals.by_area(totals.events), totals.by_area(totals.exposure)
        usual = _divided(events.sum(axis=0), exposure.sum(axis=0))
        overall, usual_slopes = ratios.combine(usual[None])
        _refuse_nothing_to_smooth(ratios, exposure, overall)

        # An area not seen at some age takes the survey's rate there, scaled to its own at other ages.
        seen, own = exposure > 0, _divided(events, exposure)
        usual_seen = seen @ usual
        value, slopes = ratios.combine(
            np.where(seen, own, _divided(own.sum(axis=1), usual_seen)[:, None] * usual)
        )
        residual = (totals.events - own[area] * totals.exposure) * _divided(slopes, exposure)[area]
        residual = residual.sum(axis=1, keepdims=True)
        variance = totals.design_variance(residual**2, totals.by_part(residual) ** 2)

        def source(variance: Floats, share: Floats) -> _Source:
            return _Source(
                totals.by_area(variance).sum(axis=1), totals.expected_design_variance(variance, share)
            )

        shares, scaled_up = _divided(totals.exposure, exposure[area]), _divided(usual.sum(), usual_seen)
        influence = _divided(usual_slopes, exposure) * scaled_up[:, None]
        chance = source(
            totals.squares * scale.slope(usual) / scale.slope(overall) * influence[area] ** 2, shares
        )
        share = _divided(shares @ usual, usual_seen[area])[:, None]
        return cls(
            np.where(usual_seen > 0, value, np.nan), variance, chance, source(share**2, share), overall
        )


def _refuse_nothing_to_smooth(ratios: _Ratios, exposure: Floats, overall: Floats) -> None:
    if not exposure.any(axis=0).all():
        remedy = "Narrow " + option("ages") + ", or take" if ratios.events_name == "births" else "Take"
        raise NoRecords(
            "At some age, nobody was seen in any area. " + remedy + " a wider group or a longer period."
        )
    if not ratios.scale.slope(overall)[0] > 0:
        found = "no" if overall[0] == 0 else "only"
        raise NoRecords(
            f"There are {found} {ratios.events_name} in the period. Take a wider group or a longer period."
        )


def _pooled_variances(
    totals: _ClusterTotals, scale: Scale, own: _OwnEstimates
) -> tuple[Floats, Floats, list[Note]]:
    """The two parts of ``Direct.dispersion``, and a note.

    Whatever all areas' variances have beyond chance is put down to differences between clusters. An area's
    own variance counts only if it has many clusters. With few, one odd cluster moves both the estimate and
    its variance, and weighing areas by that would bias them all.
    """
    slope = scale.slope(np.nan_to_num(own.value))
    # The square of a noisy level would be too high, so the whole survey's stands in for one factor.
    by_chance, by_clusters = own.chance.seen * slope, own.clusters.seen * slope * scale.slope(own.overall)
    clusters = np.maximum(totals.clusters - 1, 0)
    weight = _divided(clusters, own.chance.true)
    degrees = np.minimum(clusters, totals.by_area(totals.cases).sum(axis=1)) * (by_chance > 0)
    effect = float(_divided(weight @ own.variance, weight @ by_chance))
    if degrees.sum() < ENOUGH_DEGREES or effect == 0:
        effect, degrees = max(effect, 1), 0 * degrees
        note = Note.warning(
            "few_clusters",
            "Too few areas have several clusters and events to show how clusters vary. The design effect is "
            f"taken as {effect:.2f}, and differences between clusters may pass for those of areas.",
        )
    else:
        note = Note(
            "pooled_variances",
            "An area's own standard error is too noisy to weigh it by. Its variance is taken mostly from its "
            f"weights, its fitted level, and the design effect of clustering in all areas: {effect:.2f}.",
        )
    of_chance = min(effect, 1)
    of_clusters = (effect - of_chance) * _divided(weight @ by_chance, weight @ by_clusters)
    relative = _divided(own.variance, of_chance * by_chance + of_clusters * own.clusters.seen * slope**2)
    factor = 1 + (relative - 1) * degrees**2 / (degrees**2 + _DEGREES_OF_POOLED**2)
    return factor * of_chance * own.chance.true, factor * of_clusters * own.clusters.true, [note]


def _thin_areas(
    ratios: _Ratios, labels: list[Hashable], value: Floats, is_whole: Bools, clusters: Ints
) -> list[Note]:
    sampled = np.isfinite(value)
    doubts = [
        ("unseen_ages", sampled & ~is_whole, "Areas with nobody seen at some age have no direct estimate"),
        (
            "one_cluster",
            sampled & (clusters == 1),
            "Areas of one cluster have no standard error of their own",
        ),
        ("no_events", value == 0, f"Areas with no {ratios.events_name} in the sample"),
        ("no_events", (value == 1) & ratios.scale.as_odds, "Areas with no girls in the sample"),
    ]
    return [
        Note(code, f"{text}: {which(labels, chosen)}. What they show still counts toward their estimates.")
        for code, chosen, text in doubts
        if chosen.any()
    ]
