"""Reads what family building needs out of numbers, models and fits, and refuses what cannot serve."""

from collections.abc import Mapping
from numbers import Real
from typing import TypeAlias, TypeGuard, TypeVar

import numpy as np
import pandas as pd

from fecund.estimation.fit import Fit
from fecund.estimation.model import Model, law_of
from fecund.models.family.sampler import ModelOrFit, Sampler
from fecund.support.arrays import Floats
from fecund.support.errors import DataError
from fecund.support.limits import MAX_BIRTHS, whole_number
from fecund.support.notes import Note
from fecund.tables.about import About
from fecund.tables.counts import Counts
from fecund.tables.families import P_MALE
from fecund.tables.half_years import HalfYears
from fecund.tables.table import about_of

LEAST_P_MALE, MOST_P_MALE = 0.45, 0.58

# One chance for all mothers, or a chance from each parity on.
Never: TypeAlias = float | Mapping[int, float] | pd.Series
_Share = TypeVar("_Share", float, Floats)


def is_process(source: object) -> TypeGuard[Fit]:
    """Whether it is the fit of a birth process."""
    return isinstance(source, Fit) and isinstance(source.data, HalfYears)


def model_of(source: ModelOrFit) -> Model:
    return source.model if isinstance(source, Fit) else source


def about_source(source: object) -> About:
    """What is known of a fit's table. Nothing is known for a model or a number."""
    return about_of(source.data) if isinstance(source, Fit) else About()


def was_fitted(source: object, *names: str) -> bool:
    """Whether any of these parameters was estimated from data."""
    return isinstance(source, Fit) and any(name in source.estimated for name in names)


def number_within(name: str, value: object, least: float, most: float, remedy: str = "") -> float:
    """The value of a numeric argument, checked against its limits."""
    if isinstance(value, bool) or not isinstance(value, Real) or not least <= float(value) <= most:
        raise DataError(f"{name} must be a number from {least:g} to {most:g}, not {value!r}.{remedy}")
    return float(value)


def require_usable(name: str, source: object, kind: str, needed: tuple[str, ...]) -> None:
    """Refuse anything but a model or a converged fit with values for the ``needed`` parameters."""
    if not isinstance(source, Model | Fit):
        raise DataError(f"{name} must be {kind}, not {type(source).__name__}.")
    if is_process(source):
        raise DataError(f"{name} cannot be a birth process. Give that fit to Scenario as its fertility.")
    model = model_of(source)
    if law_of(model).formulas:
        raise DataError(f"{name} depends on covariates. Choose a case with fit.at(...), and give that.")
    if any(parameter not in source.params for parameter in needed):
        raise DataError(f"{name} must be {kind}, not {type(model).__name__}.")
    if isinstance(source, Fit) and not source.converged:
        raise DataError(
            f"The fit given as {name} did not converge or has no valid solution. "
            "Read its notes, and refit with another method or with a parameter held."
        )
    missing = [parameter for parameter in needed if source.params[parameter] is None]
    if missing:
        raise DataError(f"{name} has no value for {', '.join(missing)}. Give one, or fit the model first.")


def _counted(source: object) -> str:
    """What a fit's table counts. Any other table, and a model without data, is taken to be of sons."""
    about = about_source(source)
    return "cycles" if about.measure == "cycles" else about.counted


def _for_counted_sex(source: object, share: _Share) -> _Share:
    """Turns a share of boys into that of the sex which the source counts, and back."""
    return 1 - share if _counted(source) == "daughters" else share


def _is_fit_of_counts(source: ModelOrFit) -> bool:
    return isinstance(source, Fit) and isinstance(source.data, Counts)


def _require_sex_ratio(name: str, source: ModelOrFit) -> None:
    mu, counted = source.params["mu"], _counted(source)
    # Births until a son may be headed "children" too.
    if counted == "cycles" or (counted == "children" and "lam" in source.params):
        raise DataError(
            f"{name} is a fit to counts of {counted}, so its mu is no share of male births. Give a fit to "
            "sons, to daughters or to both, or a number."
        )
    if not LEAST_P_MALE <= _for_counted_sex(source, mu) <= MOST_P_MALE:
        least, most = sorted(_for_counted_sex(source, share) for share in (LEAST_P_MALE, MOST_P_MALE))
        sex = "female" if counted == "daughters" else "male"
        raise DataError(
            f"{name} has mu = {mu:.4g}, which is no share of {sex} births "
            f"({least:g} to {most:g}). From counts of {counted} alone, mu also absorbs childless women and "
            "age. Refit with mu held at the known share, as in "
            f"PoissonBetaBinomial(mu={_for_counted_sex(source, P_MALE):g}, childless=None), fit a table of "
            "sons by daughters, or give a number."
        )


def check_p_male(p_male: float | ModelOrFit) -> list[Note]:
    """Refuse what is not a chance of a son, and return the notes on what is."""
    if not isinstance(p_male, Model | Fit):
        value = number_within("p_male", p_male, 0.01, 0.99, " For 105 boys per 100 girls, give 105 / 205.")
        if LEAST_P_MALE <= value <= MOST_P_MALE:
            return []
        text = f"p_male = {value:g} is far from any natural share of male births."
        return [Note.warning("unnatural_sex_ratio", text)]
    require_usable("p_male", p_male, "a number, or a beta model or its fit", ("mu", "theta"))
    _require_sex_ratio("p_male", p_male)
    counted, notes = _counted(p_male), []
    if counted == "daughters":
        notes.append(
            Note(
                "fit_of_daughters",
                "The fit given as p_male is of daughters, so the chance of a son is 1 − mu.",
            )
        )
    of_one_sex = _is_fit_of_counts(p_male) and "lam" in p_male.params
    if of_one_sex and was_fitted(p_male, "theta") and p_male.params["theta"] > 0:
        notes.append(
            Note(
                "theta_from_one_sex",
                f"theta = {p_male.params['theta']:.3g} was fitted to counts of {counted} alone, where it "
                "also absorbs differences in family size, so it overstates how couples differ in their "
                f"chance of a son. Give p_male={_for_counted_sex(p_male, p_male.params['mu']):.4g} to leave "
                "it out.",
            )
        )
    if about_source(p_male).living and was_fitted(p_male, "mu"):
        notes.append(
            Note(
                "living_children",
                "The fit given as p_male is of living children, whose sex ratio is not that at birth.",
            )
        )
    return notes


def chance_of_son(p_male: float | ModelOrFit, sampler: Sampler) -> tuple[Floats, Floats]:
    """mu and theta, by draw."""
    if not isinstance(p_male, Model | Fit):
        return np.array([float(p_male)]), np.zeros(1)
    params = sampler.params(p_male)
    return _for_counted_sex(p_male, params["mu"]), params["theta"]


def never_by_parity(never: Never) -> Floats:
    """The chance of no further birth at parity 0, 1, …; the last holds for all later parities."""
    steps = dict(never.items()) if isinstance(never, Mapping | pd.Series) else {1: never}
    remedy = " By parity, give a mapping such as {0: 0.02, 1: 0.04, 5: 0.1}."
    checked = {
        whole_number("A parity in never", parity, 0, MAX_BIRTHS): number_within("never", chance, 0, 1, remedy)
        for parity, chance in steps.items()
    }
    chances = np.zeros(max(checked, default=0) + 1)
    for parity in sorted(checked):
        chances[parity:] = checked[parity]
    return chances


def check_children(children: float | ModelOrFit) -> list[Note]:
    """Refuse what gives no mean number of children, and return the notes on what does."""
    if not isinstance(children, Model | Fit):
        number_within("children", children, 0.001, MAX_BIRTHS)
        return []
    kind = "a number, or a PoissonBetaBinomial or StoppedSons fit of sons or families"
    poisson = "lam" in children.params
    needed = ("lam", "mu", "childless") if poisson else ("mean", "dispersion", "childless", "stop")
    require_usable("children", children, kind, needed)
    if about_source(children).living:
        raise DataError("The fit given as children is of living children. Fit those ever born.")
    notes = []
    counted = _counted(children)
    if counted == "cycles":
        raise DataError("The fit given as children is of cycles until a pregnancy. Fit counts of births.")
    if counted == "children":
        notes.append(
            Note(
                "mean_of_both_sexes",
                "The fit is of children of both sexes, so its mean is the mean number of children.",
            )
        )
    elif not poisson:
        by = "1 − p_male" if counted == "daughters" else "p_male"
        notes.append(
            Note(
                "mean_from_one_sex",
                f"The mean number of children is the model's mean number of {counted} divided by {by}.",
            )
        )
    elif was_fitted(children, "lam"):
        _require_sex_ratio("The fit given as children", children)
        if was_fitted(children, "mu") and _is_fit_of_counts(children):
            notes.append(
                Note(
                    "mean_confounded_with_mu",
                    f"Counts of {counted} barely tell the mean number of children from mu. Hold mu instead.",
                )
            )
    if about_source(children).mothers_only:
        notes.append(
            Note(
                "childless_assumed",
                "The data are of mothers only, so the share of childless women in the mean is assumed.",
            )
        )
    return notes


def mean_children(children: float | ModelOrFit, p_male: float | ModelOrFit, sampler: Sampler) -> Floats:
    """The mean number of children, by draw."""
    if not isinstance(children, Model | Fit):
        return np.array([float(children)])
    params, both_sexes = sampler.params(children), _counted(children) == "children"
    if "lam" in params and not both_sexes:
        return params["lam"] * (1 - params["childless"])
    model = model_of(children)
    rows = np.broadcast(*params.values())
    mean = np.array([model.replace(**dict(zip(params, row, strict=True))).mean() for row in rows])
    if both_sexes:
        return mean
    return mean / _for_counted_sex(children, chance_of_son(p_male, sampler)[0])
