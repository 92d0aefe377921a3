"""Sends tables to the estimator that a user asked for."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

from fecund.estimation.laws.law import Law
from fecund.estimation.point import Key, fit_table, fit_tables
from fecund.estimation.result import METHODS, Result
from fecund.support.cores import in_workers
from fecund.support.errors import DataError, require_choice
from fecund.support.messages import option
from fecund.support.notes import Note
from fecund.support.wording import listed
from fecund.tables.tally import Tally


def check_request(method: str, options: Mapping[str, Any]) -> None:
    require_choice("method", method, METHODS)
    # A seed or a progress bar can be passed to any method, so that one call serves all three.
    if method != "bayes" and (unused := sorted(set(options) - {"seed", "progress"})):
        raise DataError(
            option("method", method)
            + f" takes no {listed(unused)}. Sampling options need "
            + option("method", "bayes")
            + "."
        )


def prepare(law: Law, table: Tally) -> Tally:
    """The cells that the law is fitted to."""
    if not law.formulas:
        return law.prepare(table.without_covariates())
    from fecund.estimation.formulas.law import complete_cases

    return law.prepare(complete_cases(law, table))


def law_for(law: Law, table: Tally) -> Law:
    """The law itself, or its regression on this table's covariates."""
    if not law.formulas:
        return law
    from fecund.estimation.formulas.law import Regression

    return Regression(law, table)


def fit_one(law: Law, table: Tally, method: str, options: Mapping[str, Any]) -> Result:
    law = law_for(law, table)
    if method != "bayes" or not law.space.dimension:
        return fit_table(law, table, method)
    from fecund.estimation.bayes.fitting import Settings, fit_posterior

    return fit_posterior(law, table, Settings.of(options))


def fit_many(
    law: Law,
    tables: Mapping[Key, Tally],
    method: str,
    pool: bool,
    executor: Executor | None,
    options: Mapping[str, Any],
) -> dict[Key, Result]:
    if law.formulas:
        return _fit_each(law, tables, method, pool, options)
    if method != "bayes" or not law.space.dimension:
        return fit_tables(law, tables, method)
    from fecund.estimation.bayes.fitting import Settings, fit_separately
    from fecund.estimation.bayes.pooling import fit_pooled

    settings = Settings.of(options)
    return fit_pooled(law, tables, settings) if pool else fit_separately(law, tables, settings, executor)


def _fit_each(
    law: Law, tables: Mapping[Key, Tally], method: str, pool: bool, options: Mapping[str, Any]
) -> dict[Key, Result]:
    """Each table has levels and knots of its own, so no two share any work."""
    if pool:
        raise DataError("Groups cannot be pooled in a model with formulas. Make the group a covariate.")
    results, work = {}, partial(fit_one, law, method=method, options={} if method != "bayes" else options)
    # Chains use the cores themselves.
    fitted = (map if method == "bayes" else in_workers)(work, tables.values())
    for key in tables:
        try:
            results[key] = next(fitted)
        except DataError as error:
            raise DataError(f"Group {key!r}: " + error.message) from None
    references = [_references(result) for result in results.values()]
    notes = []
    if unlike := [name for name in references[0] if len({own.get(name) for own in references}) > 1]:
        notes.append(
            Note(
                "reference_levels_differ",
                f"The groups have different reference levels of {listed(unlike)}, so their coefficients cannot "
                "be compared. Choose one that all have, with C(..., reference=).",
            )
        )
    centres = [_centres_and_knots(result) for result in results.values()]
    if unlike := [text for text in centres[0] if len({own[text] for own in centres}) > 1]:
        notes.append(
            Note(
                "transforms_differ",
                f"Each group has its own mean, scale or knots in {listed(unlike)}, so compare the groups' "
                "predictions and not their coefficients. Terms such as I(age - 30) are the same for all.",
            )
        )
    return {key: replace(result, notes=(*notes, *result.notes)) for key, result in results.items()}


def _centres_and_knots(result: Result) -> dict[str, str]:
    """What each transform in the formulas has learnt, as text to compare."""
    law: Any = result.law
    return {
        text: repr(own)
        for p in law.predictors.values()
        for text, own in p.learnt.items()
        if "levels" not in own
    }


def _references(result: Result) -> dict[str, Any]:
    """The reference level of each factor in the formulas."""
    law: Any = result.law
    states = {text: state for p in law.predictors.values() for text, state in p.learnt.items()}
    return {
        text: state.get("reference", state["levels"][0])
        for text, state in states.items()
        if "levels" in state and (text in law.covariates or "of" in state)
    }
