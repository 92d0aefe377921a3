"""The table that a birth process is fitted to, with what a projection needs to know of the survey."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from fecund.models.process.lives import Lives, grouped, of_childbearing_age
from fecund.models.process.states import (
    BEGINNINGS,
    COVARIATES,
    END_AGE,
    LONGEST_WAIT,
    PERIODS,
    TOP_OF_A_SEX,
    TOP_PARITY,
    States,
    period_of,
)
from fecund.support.arrays import Ints
from fecund.support.errors import DataError
from fecund.support.notes import Note
from fecund.surveys.estimates.fertility import AgeClasses, fertility_rates
from fecund.surveys.estimates.sample import Sample
from fecund.tables.about import AboutHalfYears
from fecund.tables.covariates import refined
from fecund.tables.design import Design
from fecund.tables.half_years import Exposures

# The test of fit needs these, whatever the formulas use.
_ALWAYS = ("age", "parity", "waited")
_TOPS = {"sons": TOP_OF_A_SEX, "daughters": TOP_OF_A_SEX, "began": len(BEGINNINGS), "ago": PERIODS[-1]}
RECENT_YEARS = 3


def tabulate(lives: Lives, window: int | None, used: Collection[str], levels: Collection[str]) -> Exposures:
    """``used`` names the covariates of the formulas, and ``levels`` those taken as categories."""
    own = [name for name in COVARIATES if name in used or name in _ALWAYS]
    profile, first = refined(np.zeros(len(lives), dtype=np.intp), lives.covariates)
    tops = [top if name in own else 0 for name, top in _TOPS.items()]
    shape = (len(first), END_AGE, LONGEST_WAIT + 1, TOP_PARITY + 1, *(top + 1 for top in tops), 3, 3, 3)
    keys, women, weights = [], [], []
    for back in lives.half_years_in(window):
        woman, state, weight = lives.everyone(back)
        outcome = (
            np.append(part, np.zeros(len(woman) - len(lives), dtype=np.intp)) for part in _born(lives, back)
        )
        parts = [state.age, state.waited, state.parity, state.sons, state.daughters, state.began]
        index = [profile[woman], *parts, np.full(len(woman), period_of(back)), *outcome]
        kept = of_childbearing_age(state.age)
        keys.append(np.ravel_multi_index(index, shape, mode="clip")[kept])
        women.append(woman[kept].astype(np.int32))
        weights.append(weight[kept] / lives.weight.mean())
    if not sum(map(len, keys)):
        raise DataError("No woman was aged 12 to 49 in the years to be fitted. Choose other women or years.")
    cell, distinct = pd.factorize(np.concatenate(keys))
    del keys
    kind, age, waited, parity, sons, daughters, began, ago, *outcomes = np.unravel_index(distinct, shape)
    states = States(age, waited, began, parity, sons, daughters, 2 * ago)
    rows = lives.covariates.take(first[kind]).reset_index(drop=True)
    rows = rows.assign(**{name: 1.0 * COVARIATES[name](states) for name in own})

    sample = lives.sample
    cluster, stratum, description, remarks = sample.records.sampling.of(sample.women)
    design = Design(stratum, cluster[np.concatenate(women)], cell, np.concatenate(weights), description)
    del women, weights
    about = _about(lives, levels, window, (int(age.min()) // 2, int(age.max()) // 2))
    notes = [*sample.notes, *remarks, *_notes(lives, window)]
    cells = np.column_stack([parity > 0, *outcomes]).astype(float)
    count = np.bincount(cell, design.weight).astype(float)
    return Exposures(cells, count, about, notes, design if len(stratum) > 1 else None, rows)


def direct_rates(sample: Sample, years: int) -> pd.DataFrame:
    """The survey's own rates in the five-year age groups that it saw, and last their "TFR" if it saw all."""
    try:
        classes = AgeClasses.of_survey(sample, None, 5)
    except DataError:
        return pd.DataFrame(columns=["estimate", "se"])
    return fertility_rates(sample, classes, years, False, "TFR")[0].dropna()


def _born(lives: Lives, back: int) -> tuple[Ints, Ints, Ints]:
    """Each woman's babies, boys and girls in a half-year. A third baby is left out."""
    now = lives.back == back
    counted = now & (lives.opens_delivery | np.roll(lives.opens_delivery, 1))
    boys, girls = (lives.per_woman(counted & (lives.male == sex)) for sex in (1, 0))
    return lives.per_woman(counted), boys, girls


def _about(
    lives: Lives, levels: Collection[str], window: int | None, seen: tuple[int, int]
) -> AboutHalfYears:
    """The women as they were at the interview, in the ages that the survey covers, and their recent rates."""
    sample = lives.sample
    years = lives.months // 12
    # Lives may have been put back to before the interview.
    shift = int(np.median(sample.records.age[sample.women] - years))
    youngest = max(min(coverage.ages[0] for coverage in sample.coverage) - shift, int(years.min()))
    oldest = min(max(coverage.ages[1] for coverage in sample.coverage) - shift, int(years.max()))
    group, groups, notes = grouped(lives.covariates, lives.weight, levels)
    woman, state, weight = lives.everyone(-1)
    columns = {"age": years[woman], "group": group[woman], "waited": state.waited, "began": state.began}
    columns |= {"parity": state.parity, "sons": np.where(lives.has_sexes, state.sons, 0)}
    frame = pd.DataFrame(columns | {"weight": weight})
    women = frame.groupby(list(columns), as_index=False).sum()
    interview = np.average(sample.records.interview[sample.women], weights=lives.weight)
    return AboutHalfYears(
        measure="half_years",
        window=window,
        sexes=lives.has_sexes,
        ages=[youngest, oldest],
        ages_seen=[seen[0], min(seen[1], oldest)],
        women=women,
        groups=groups,
        grouping=notes,
        by_marriage=sample.picked_by_marriage,
        interview=float(interview),
        rates=pd.DataFrame() if shift else direct_rates(sample, RECENT_YEARS),
    )


def _notes(lives: Lives, window: int | None) -> list[Note]:
    sample, notes = lives.sample, []
    outside = int((lives.born_in(window) & ~of_childbearing_age(lives.mothers_age)).sum())
    if outside:
        notes.append(
            Note(
                "births_outside_ages",
                "Births before age 12 or from age 50 count toward parity, but are not modelled: "
                f"{outside:,}.",
            )
        )
    unknown = int(np.isnan(lives.male).sum())
    if lives.has_sexes and unknown:
        notes.append(
            Note(
                "unknown_sex",
                f"Children of unknown sex: {unknown:,}. They say nothing of p_male, and count as sons and "
                "daughters by turns.",
            )
        )
    if sample.picked_by_marriage:
        notes.append(
            Note.warning(
                "chosen_by_marriage",
                "These women were chosen by their marital status at the interview, which often follows from "
                "a birth. Their chances of a first birth are not those of any population.",
            )
        )
    if len(sample.coverage) > 1:
        notes.append(
            Note(
                "surveys_pooled",
                "Several surveys are pooled. Time is counted back from each woman's own interview.",
            )
        )
    return notes
