"""The model of whole birth histories."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from fecund.estimation import fitting
from fecund.estimation.fit import Fit
from fecund.estimation.formulas.formula import read_formula
from fecund.estimation.formulas.parsing import quoted
from fecund.estimation.laws.definition import built_in
from fecund.estimation.laws.parameters import Parameter
from fecund.estimation.laws.protocols import HasMoments
from fecund.estimation.model import Given, Model, law_of
from fecund.estimation.point import Key
from fecund.models.process.defaults import default_terms, without_late_bends
from fecund.models.process.exposures import RECENT_YEARS, tabulate
from fecund.models.process.law import ProcessLaw
from fecund.models.process.lives import Lives, of_childbearing_age
from fecund.models.process.states import COVARIATES, period_of
from fecund.support.arrays import Bools
from fecund.support.errors import DataError
from fecund.support.limits import whole_number
from fecund.support.messages import option
from fecund.support.notes import Note
from fecund.surveys.estimates.sample import Sample
from fecund.surveys.schema.layout import as_names
from fecund.surveys.survey import Survey, sample_of
from fecund.tables.families import P_MALE
from fecund.tables.half_years import HalfYears
from fecund.tables.table import table_of, tally_of

_DEFAULT = re.compile(r"(?<![\w`'\".])default(?![\w`'\".])")
_FEWEST_DELIVERIES, _FEWEST_TWINS = 10, 3
# Without sex selection, populations differ in their share of boys by about this much.
_PRECISE_SHARE = 0.004
# The state of a woman that each parameter cannot follow.
_BARRED = {
    "first": ("parity", "waited", "began", "sons", "daughters"),
    "twins": ("waited", "began"),
    "p_male": ("waited", "began"),
}


@built_in
class BirthProcess(Model, law=ProcessLaw):
    """Whole birth histories, half a year at a time: who has a delivery, of how many babies, and of which sex.

    first, later
        The chance of a delivery in half a year, for a childless woman and for a mother. By default the first
        follows her age. The later also follows her parity, the time since her last birth, her age at the
        first, and her sons and daughters if the file has sexes and ``sexes`` is true. In a formula,
        ``default`` stands for those terms: ``later="~ default + education"``.
    twins, p_male
        The chances that a delivery is of twins, and that a baby is a boy. By default ``p_male`` is the
        natural 0.512, unless the survey is large enough to do better or shows it to be wrong.
    window
        The years before the interview that are fitted. None takes them all, with a period effect.
    covariates
        Columns of the survey to add to the formulas of ``first`` and ``later``.

    Formulas may use ``age``, ``parity``, ``waited``, ``began``, ``sons``, ``daughters``, ``ago`` and any
    column of the survey.

    >>> from fecund import data_path, read_survey
    >>> fit = BirthProcess().fit(read_survey(data_path("simulated_survey.csv.gz")))
    >>> list(fit.derived.index[:4])
    ['tfr', 'childless', 'sex_ratio', 'progression_0_to_1']
    """

    first = Parameter("probability")
    later = Parameter("probability")
    twins = Parameter("probability", "Beta(1, 50)", at_lower="no delivery is of twins")
    p_male = Parameter("probability", "Beta(51, 49)")

    def __init__(
        self,
        first: Given = None,
        later: Given = None,
        twins: Given = None,
        p_male: Given = None,
        *,
        window: int | None = RECENT_YEARS,
        sexes: bool = True,
        covariates: str | Sequence[str] | None = None,
    ) -> None:
        values = {"first": first, "later": later, "twins": twins, "p_male": p_male}
        added = list(dict.fromkeys(as_names("covariates", covariates)))
        if "default" in added:
            raise DataError("In a birth process, default stands for the usual terms. Rename that covariate.")
        for name in ("first", "later"):
            if isinstance(text := values[name], str):
                values[name] = _with_terms(re.sub(r"^\s*~\s*\.(?!\d)", "~ default", text), added)
            elif added and text is None:
                values[name] = _with_terms("~ default", added)
        if not isinstance(sexes, bool):
            raise DataError(f"sexes must be True or False, not {sexes!r}.")
        window = None if window is None else whole_number("window, in years,", window, 1, 40)
        self._define(values, {"window": window, "sexes": sexes})
        for name, text in self._inner.formulas.items():
            used = read_formula(text).covariates
            if barred := [covariate for covariate in used if covariate in _BARRED.get(name, ())]:
                raise DataError(
                    f"{name} cannot depend on {barred[0]}. Move that term to the formula of later."
                )
            if name not in ("first", "later") and "default" in used:
                raise DataError(f"{name} has no default terms. Leave default out of its formula.")
        for name in ("first", "later", "p_male"):
            if self._inner.params[name] in (0, 1):
                raise DataError(f"{name} must lie between 0 and 1, or be a formula.")

    def _for(self, options: dict[str, Any]) -> Self:
        """The model with any ``window`` and ``covariates``, which are taken out of ``options``."""
        changes = {name: options.pop(name) for name in ("window", "covariates") if name in options}
        return type(self)(**self.params, **(self._inner.options | changes)) if changes else self

    def fit(self, data: object, method: str = "mle", **options: Any) -> Fit:
        """Fit a ``Survey`` by "mle" or "bayes". ``window`` and ``covariates`` may be given here too."""
        model = self._for(options)
        fitting.check_request(method, options)
        if method == "moments":
            HasMoments.of(law_of(self))
        return Model.fit(*suited_to(model, data), method, **options)

    def fit_many(
        self,
        tables: Mapping[Key, object],
        method: str = "mle",
        *,
        pool: bool = False,
        executor: Any = None,
        **options: Any,
    ) -> dict[Key, Fit]:
        """Fit each of several surveys, or subsets of one, and return the fits under the same keys."""
        if pool or not isinstance(tables, Mapping) or not tables:
            raise DataError(
                "fit_many takes a mapping of names to surveys, and fits them apart. To share strength "
                "between groups, give the group as covariates=."
            )
        fits = {}
        for key, survey in tables.items():
            try:
                fits[key] = self.fit(survey, method, **options)
            except DataError as error:
                raise DataError(f"Group {key!r}: " + error.message) from None
        return fits

    def to_pymc(self, data: object, *, priors: Mapping[str, Any] | None = None) -> Any:
        """The ``pm.Model`` of this survey. It ignores the design."""
        return Model.to_pymc(*suited_to(self, data), priors=priors)


def _with_terms(formula: str, covariates: list[str]) -> str:
    """The formula with a term for each of the covariates that has none."""
    present = read_formula(formula).terms if formula.strip().startswith("~") else []
    return " + ".join([formula, *(quoted(name) for name in covariates if name not in present)])


def _used(model: BirthProcess) -> list[str]:
    texts = law_of(model).formulas.values()
    return list(dict.fromkeys(name for text in texts for name in read_formula(text).covariates))


def lives_for(model: BirthProcess, sample: Sample) -> Lives:
    return Lives.of(sample, [name for name in _used(model) if name not in (*COVARIATES, "default")])


def fit_lives(model: BirthProcess, lives: Lives) -> Fit:
    return Model.fit(*_suited(model, lives))


def suited_to(model: BirthProcess, data: object) -> tuple[BirthProcess, HalfYears]:
    is_written_out = None not in (model.first, model.later) and "default" not in _used(model)
    if isinstance(data, HalfYears) and is_written_out:
        return model.replace(window=tally_of(data).about.window), data
    if not isinstance(data, Survey):
        raise DataError(
            f"A BirthProcess is fitted to a whole Survey, from read_survey, not to a {type(data).__name__}."
        )
    return _suited(model, lives_for(model, sample_of(data)))


def _suited(model: BirthProcess, lives: Lives) -> tuple[BirthProcess, HalfYears]:
    """The model with its defaults written out for these women, and their half-years."""
    window = model.window
    values = model.params
    notes = []
    seen = lives.born_in(window) & of_childbearing_age(lives.mothers_age)
    periods = set(period_of(np.array(lives.half_years_in(None))).tolist()) if window is None else set()
    is_first = np.diff(lives.mother, prepend=-1) != 0
    for name, own in (("first", is_first), ("later", lives.opens_delivery & ~is_first)):
        births = int((seen & own).sum())
        if not isinstance(values[name], float) and births < _FEWEST_DELIVERIES:
            remedy = "Take more women." if window is None else "Take more women, or a longer window."
            raise DataError(
                f"These women had {births} {name} births in the years to be fitted, and a birth process "
                f"needs {_FEWEST_DELIVERIES}. {remedy}"
            )
        text = values[name] or "~ default"
        if isinstance(text, str):
            text = _DEFAULT.sub(default_terms(name, lives.has_sexes and model.sexes, periods), text)
            # A few women are often past a survey's last age.
            values[name] = without_late_bends(name, text, int(np.quantile(lives.months, 0.995)) // 12)
    twins = int((seen & ~lives.opens_delivery).sum())
    if values["twins"] is None and twins < _FEWEST_TWINS:
        values["twins"] = twins / int((seen & lives.opens_delivery).sum())
        notes.append(
            Note(
                "twins_held",
                f"Twins are too few ({twins}) for a standard error, so twins is held at their share.",
            )
        )
    if not lives.has_sexes:
        if isinstance(values["p_male"], str) or {"sons", "daughters"} & set(_used(model)):
            raise DataError(
                "The formulas need the sex of each child (b4), which the file lacks. Name it in "
                + option("columns")
                + "."
            )
        if values["p_male"] is None:
            values["p_male"] = P_MALE
            notes.append(
                Note("no_sexes", f"The file has no sexes of children, so p_male is held at {P_MALE}.")
            )
    elif values["p_male"] is None and (note := _natural_sexes(lives, seen)):
        values["p_male"] = P_MALE
        notes.append(note)
    suited = model.replace(**values)
    levels = {name for text in law_of(suited).formulas.values() for name in read_formula(text).as_levels}
    return suited, table_of(tabulate(lives, window, _used(suited), levels).with_notes(*notes))


def _natural_sexes(lives: Lives, seen: Bools) -> Note | None:
    """A note if the survey's share of boys is too rough to improve on the natural one."""
    known = seen & np.isfinite(lives.male)
    weight = lives.weight[lives.mother[known]] / max(lives.weight[lives.mother[known]].sum(), 1e-300)
    share = weight @ lives.male[known]
    se = 0.5 * np.sqrt(weight @ weight)
    if known.any() and (abs(share - P_MALE) > 3 * se or se < _PRECISE_SHARE):
        return None
    return Note(
        "p_male_held",
        f"Boys are {share:.3f} of these births (standard error {se:.3f}), which chance can explain, so "
        f"p_male is held at the natural {P_MALE}. To estimate it, give p_male='~ 1'.",
    )
