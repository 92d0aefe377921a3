"""Point estimates of a law with covariates, and what to know when comparing those of several groups."""

from fecund.estimation.estimates import Estimates
from fecund.estimation.formulas.law import Regression
from fecund.estimation.laws.law import Law
from fecund.estimation.likelihood import Likelihood
from fecund.estimation.linear import mle as linear_mle
from fecund.estimation.linear import moments as linear_moments
from fecund.estimation.linear.likelihood import LinearLikelihood
from fecund.estimation.result import Result
from fecund.support.arrays import Floats
from fecund.support.errors import DataError
from fecund.support.notes import Note
from fecund.support.wording import listed
from fecund.tables.tally import Tally


def estimate(law: Law, method: str, table: Tally, shares: Floats) -> Estimates:
    assert isinstance(law, Regression)
    estimator = linear_mle if method == "mle" else linear_moments
    return estimator.estimate(LinearLikelihood(law, table), shares)


def regression_of(result: Result, what: str) -> Regression:
    if not isinstance(result.law, Regression):
        raise DataError(f"{what} needs covariates. Give a parameter a formula, such as mean='~ age'.")
    return result.law


def likelihood_of(law: Law, table: Tally) -> Likelihood:
    return LinearLikelihood(law, table) if isinstance(law, Regression) else Likelihood(law, table)


def notes_on_groups(results: list[Result]) -> list[Note]:
    """Why the coefficients of groups that were fitted apart cannot be compared, if so."""
    laws = [regression_of(result, "Comparing coefficients") for result in results]
    notes = []
    if unlike := _differing([_reference_levels(law) for law in laws]):
        text = (
            f"The groups have different reference levels of {listed(unlike)}, so their coefficients cannot "
            "be compared. Choose one that all have, with C(..., reference=)."
        )
        notes.append(Note("reference_levels_differ", text))
    if unlike := _differing([_centres_and_knots(law) for law in laws]):
        text = (
            f"Each group has its own mean, scale or knots in {listed(unlike)}, so compare the groups' "
            "predictions and not their coefficients. Terms such as I(age - 30) are the same for all."
        )
        notes.append(Note("transforms_differ", text))
    return notes


def _differing(groups: list[dict[str, object]]) -> list[str]:
    return [name for name in groups[0] if len({group.get(name) for group in groups}) > 1]


def _reference_levels(law: Regression) -> dict[str, object]:
    """The reference level of each factor in the formulas."""
    return {
        text: state.get("reference", state["levels"][0])
        for predictor in law.predictors.values()
        for text, state in predictor.learnt.items()
        if "levels" in state and (text in law.covariates or "of" in state)
    }


def _centres_and_knots(law: Regression) -> dict[str, object]:
    """What each transform in the formulas has learnt, as text to compare."""
    return {
        text: repr(state)
        for predictor in law.predictors.values()
        for text, state in predictor.learnt.items()
        if "levels" not in state
    }
