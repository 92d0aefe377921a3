"""Reads what family building needs out of numbers, models and fits, with draws of the fitted ones."""

import zlib
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from fecund.estimation.fit import Fit, result_of
from fecund.estimation.model import Model, law_of
from fecund.support.arrays import Floats
from fecund.support.errors import DataError
from fecund.support.limits import MAX_BIRTHS, MAX_DRAWS, whole_number
from fecund.support.notes import Note
from fecund.tables.about import About
from fecund.tables.counts import Counts
from fecund.tables.families import P_MALE
from fecund.tables.half_years import HalfYears
from fecund.tables.table import about_of

# -- Turns models and fits into arrays of parameters, and remembers work that scenarios share.

Result = TypeVar("Result")


def is_fit(source: object) -> bool:
    return isinstance(source, Fit)


def is_process(source: Any) -> bool:
    """Whether it is the fit of a birth process."""
    return is_fit(source) and isinstance(source.data, HalfYears)


def model_of(source: Any) -> Any:
    """The model behind a fit; anything else as it is."""
    return source.model if is_fit(source) else source


def was_fitted(source: Any, *names: str) -> bool:
    """Whether any of these parameters was estimated from data."""
    return is_fit(source) and any(name in source.estimated for name in names)


def _fingerprint(fit: Fit) -> int:
    """Of what was fitted, and not of the estimates, whose last bits differ between machines."""
    whole = result_of(fit).whole
    # So may those of weighted counts, and of values that are held at other estimates.
    given = [f"{name} {value or 0:.6g}" for name, value in whole.law.params.items()]
    table = np.column_stack([whole.table.cells, whole.table.count]).astype("<f4")
    return zlib.crc32(ascii([whole.law.name, whole.method, *whole.names, *given]).encode() + table.tobytes())


class Sampler:
    """The parameters of every input: ``draws`` values for a fit, or one where nothing varies.

    A fit's draws are seeded by its data, model and method, so one fit gives the same draws wherever it is
    used, and fits that differ in these give independent ones. Without ``draws``, a fit gives its estimates.
    """

    def __init__(self, draws: int | None = None, seed: int = 0, method: str | None = None) -> None:
        self.draws = None if draws is None else whole_number("draws", draws, 1, MAX_DRAWS)
        self._seed = whole_number("seed", seed, 0, 2**63)
        self.method = method
        self._results: dict[tuple[Any, ...], tuple[Any, Any]] = {}

    def once(self, owner: object, key: tuple[Any, ...], compute: Callable[[], Result]) -> Result:
        """The result of ``compute``, worked out once for each object and key."""
        full_key = (id(owner), *key)
        if full_key not in self._results:
            # Keeping the owner stops its id from passing to another object.
            self._results[full_key] = owner, compute()
        return self._results[full_key][1]

    def normal(self, count: int) -> Floats:
        """Standard normal values, by draw: the same for every caller, and independent of every fit's."""
        if self.draws is None:
            return np.zeros((1, count))
        from scipy.special import ndtri
        from scipy.stats.qmc import Halton

        # Evenly spread points make bands vary less with the seed.
        return ndtri(Halton(count, seed=self._seed).random(self.draws))

    def params(self, source: Any) -> dict[str, Floats]:
        """Each parameter of a model or fit that has a value."""
        return self.once(source, ("params",), lambda: self._params(source))

    def _params(self, source: Any) -> dict[str, Floats]:
        values = {name: np.array([v], dtype=float) for name, v in source.params.items() if v is not None}
        if self.draws is not None and is_fit(source) and len(source.estimated):
            # Cases of one fit share its draws, so that a difference between them has its own band.
            entropy = [self._seed, _fingerprint(source)]
            seed = int(np.random.SeedSequence(entropy).generate_state(1)[0])
            drawn = source.draws(self.draws, seed, self.method)[list(source.estimated)].to_numpy(float)
            values |= dict(zip(source.estimated, drawn.T, strict=True))
        return values


# -- Reads what family building needs out of numbers, models and fits, and refuses what cannot serve.

LEAST_P_MALE, MOST_P_MALE = 0.45, 0.58


def number_within(name: str, value: Any, least: float, most: float, remedy: str = "") -> float:
    """The value of a numeric argument, checked against its limits."""
    if isinstance(value, bool) or not isinstance(value, Real) or not least <= float(value) <= most:
        raise DataError(f"{name} must be a number from {least:g} to {most:g}, not {value!r}.{remedy}")
    return float(value)


def require_usable(name: str, source: Any, kind: str, needed: tuple[str, ...]) -> None:
    """Refuse anything but a model or a converged fit with values for the ``needed`` parameters."""
    if is_process(source):
        raise DataError(f"{name} cannot be a birth process. Give that fit to Scenario as its fertility.")
    if isinstance(model := model_of(source), Model) and law_of(model).formulas:
        raise DataError(f"{name} depends on covariates. Choose a case with fit.at(...), and give that.")
    if not hasattr(source, "params") or any(parameter not in source.params for parameter in needed):
        raise DataError(f"{name} must be {kind}, not {type(model_of(source)).__name__}.")
    if is_fit(source) and not source.converged:
        raise DataError(
            f"The fit given as {name} did not converge or has no valid solution. "
            "Read its notes, and refit with another method or with a parameter held."
        )
    missing = [parameter for parameter in needed if source.params[parameter] is None]
    if missing:
        raise DataError(f"{name} has no value for {', '.join(missing)}. Give one, or fit the model first.")


def _counted(source: Any) -> str:
    """What a fit's table counts. Any other table, and a model without data, is taken to be of sons."""
    about = about_of(source.data) if is_fit(source) else About()
    return "cycles" if about.measure == "cycles" else about.counted


def _for_counted_sex(source: Any, share: Any) -> Any:
    """Turns a share of boys into that of the sex which the source counts, and back."""
    return 1 - share if _counted(source) == "daughters" else share


def _require_sex_ratio(name: str, source: Any) -> None:
    mu, counted = source.params["mu"], _counted(source)
    # Births until a son may be headed "children" too.
    if counted == "cycles" or (counted == "children" and "lam" in source.params):
        raise DataError(
            f"{name} is a fit to counts of {counted}, so its mu is no share of male births. Give a fit to "
            "sons, to daughters or to both, or a number."
        )
    if not LEAST_P_MALE <= _for_counted_sex(source, mu) <= MOST_P_MALE:
        least, most = sorted(_for_counted_sex(source, share) for share in (LEAST_P_MALE, MOST_P_MALE))
        raise DataError(
            f"{name} has mu = {mu:.4g}, which is no share of {'fe' * (counted == 'daughters')}male births "
            f"({least:g} to {most:g}). From counts of {counted} alone, mu also absorbs childless women and "
            "age. Refit with mu held at the known share, as in "
            f"PoissonBetaBinomial(mu={_for_counted_sex(source, P_MALE):g}, childless=None), fit a table of "
            "sons by daughters, or give a number."
        )


def check_p_male(p_male: Any) -> list[Note]:
    """Refuse what is not a chance of a son, and return the notes on what is."""
    if not hasattr(p_male, "params"):
        value = number_within("p_male", p_male, 0.01, 0.99, " For 105 boys per 100 girls, give 105 / 205.")
        usual = LEAST_P_MALE <= value <= MOST_P_MALE
        return (
            []
            if usual
            else [
                Note.warning(
                    "unnatural_sex_ratio", f"p_male = {value:g} is far from any natural share of male births."
                )
            ]
        )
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
    one_sex = was_fitted(p_male, "theta") and isinstance(p_male.data, Counts) and "lam" in p_male.params
    if one_sex and p_male.params["theta"] > 0:
        notes.append(
            Note(
                "theta_from_one_sex",
                f"theta = {p_male.params['theta']:.3g} was fitted to counts of {counted} alone, where it "
                "also absorbs differences in family size, so it overstates how couples differ in their "
                f"chance of a son. Give p_male={_for_counted_sex(p_male, p_male.params['mu']):.4g} to leave "
                "it out.",
            )
        )
    if is_fit(p_male) and about_of(p_male.data).living and was_fitted(p_male, "mu"):
        notes.append(
            Note(
                "living_children",
                "The fit given as p_male is of living children, whose sex ratio is not that at birth.",
            )
        )
    return notes


def chance_of_son(p_male: Any, sampler: Sampler) -> tuple[Floats, Floats]:
    """mu and theta, by draw."""
    if not hasattr(p_male, "params"):
        return np.array([float(p_male)]), np.zeros(1)
    params = sampler.params(p_male)
    return _for_counted_sex(p_male, params["mu"]), params["theta"]


def never_by_parity(never: Any) -> Floats:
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


def check_children(children: Any) -> list[Note]:
    """Refuse what gives no mean number of children, and return the notes on what does."""
    if not hasattr(children, "params"):
        number_within("children", children, 0.001, MAX_BIRTHS)
        return []
    kind = "a number, or a PoissonBetaBinomial or StoppedSons fit of sons or families"
    poisson = "lam" in children.params
    needed = ("lam", "mu", "childless") if poisson else ("mean", "dispersion", "childless", "stop")
    require_usable("children", children, kind, needed)
    if is_fit(children) and about_of(children.data).living:
        raise DataError("The fit given as children is of living children. Fit those ever born.")
    notes = []
    if (counted := _counted(children)) == "cycles":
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
        if was_fitted(children, "mu") and isinstance(children.data, Counts):
            notes.append(
                Note(
                    "mean_confounded_with_mu",
                    f"Counts of {counted} barely tell the mean number of children from mu. Hold mu instead.",
                )
            )
    if is_fit(children) and children.data.mothers_only:
        notes.append(
            Note(
                "childless_assumed",
                "The data are of mothers only, so the share of childless women in the mean is assumed.",
            )
        )
    return notes


def mean_children(children: Any, p_male: Any, sampler: Sampler) -> Floats:
    """The mean number of children, by draw."""
    if not hasattr(children, "params"):
        return np.array([float(children)])
    params, both_sexes = sampler.params(children), _counted(children) == "children"
    if "lam" in params and not both_sexes:
        return params["lam"] * (1 - params["childless"])
    model = model_of(children)
    if sampler.draws is None or not is_fit(children):
        mean = np.array([model.mean()])
    elif "lam" in params:
        mean = params["lam"] * params["mu"] * (1 - params["childless"])
    else:
        rows = np.broadcast(*params.values())
        mean = np.array([model.replace(**dict(zip(params, row, strict=True))).mean() for row in rows])
    return mean if both_sexes else mean / _for_counted_sex(children, chance_of_son(p_male, sampler)[0])
