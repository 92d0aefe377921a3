"""Sends tables to the estimator that a user asked for."""

from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

from fecund.estimation.laws.law import Law
from fecund.estimation.point import Key, fit_table, fit_tables
from fecund.estimation.result import METHODS, Result
from fecund.support.cores import in_workers
from fecund.support.errors import DataError, require_choice
from fecund.support.messages import option
from fecund.support.wording import listed
from fecund.tables.tally import Tally


def check_request(method: str, options: Mapping[str, object]) -> None:
    require_choice("method", method, METHODS)
    # A seed or a progress bar can be passed to any method, so that one call serves all three.
    unused = sorted(set(options) - {"seed", "progress"})
    if method != "bayes" and unused:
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


def fit_one(law: Law, table: Tally, method: str, options: Mapping[str, object]) -> Result:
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
    options: Mapping[str, object],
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
    law: Law, tables: Mapping[Key, Tally], method: str, pool: bool, options: Mapping[str, object]
) -> dict[Key, Result]:
    """Each table has levels and knots of its own, so no two share any work."""
    if pool:
        raise DataError("Groups cannot be pooled in a model with formulas. Make the group a covariate.")
    from fecund.estimation.regression import notes_on_groups

    if method == "bayes":
        # Chains use the cores themselves.
        fitted: Iterator[Result] = (fit_one(law, table, method, options) for table in tables.values())
    else:
        fitted = in_workers(partial(fit_one, law, method=method, options={}), tables.values())
    results = {}
    for key in tables:
        try:
            results[key] = next(fitted)
        except DataError as error:
            raise DataError(f"Group {key!r}: " + error.message) from None
    notes = notes_on_groups(list(results.values()))
    return {key: replace(result, notes=(*notes, *result.notes)) for key, result in results.items()}
