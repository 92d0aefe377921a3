"""Sets estimators, or models, side by side on the same data."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fecund.estimation.fit import Fit, model_given, result_of
from fecund.estimation.inference.chi_square import (
    ChiSquare,
    chi_square,
    main_classes,
    misplaced_columns,
    not_tested,
)
from fecund.estimation.inference.intervals import at_maximum
from fecund.estimation.model import Model
from fecund.estimation.result import METHODS
from fecund.support.errors import DataError, require_choice
from fecund.support.messages import sentences
from fecund.support.notes import Note
from fecund.tables.table import Table
from fecund.tables.tally import Tally


def compare(
    model: Model, data: Table, methods: Sequence[str] = tuple(METHODS), *, seed: int = 0, **options: Any
) -> pd.DataFrame:
    """Fit the data by each estimator, and return a row for each.

    The columns are ``converged``; each estimated parameter and derived quantity with its ``_se``; then
    ``loglik``, ``aic``, ``bic``, ``chi_square``, ``df``, ``pvalue``, ``misplaced`` with its ``_lower`` and
    ``_upper`` 95% limits and its main ``_classes``, ``notes`` and ``note_codes``. The codes are in the notes'
    order, with spaces between. A row that has not converged holds no estimates to quote, and its notes say
    why. ``options`` such as ``priors`` and ``draws`` go to the Bayesian fit.

    >>> import fecund as fc
    >>> sons = fc.Counts({0: 650, 1: 297, 2: 302, 3: 143, 4: 62, 5: 30, "6+": 18})
    >>> fc.compare(fc.PoissonBetaBinomial(lam=3.69), sons, ["moments", "mle"]).index.tolist()
    ['moments', 'mle']
    """
    methods = [methods] if isinstance(methods, str) else list(dict.fromkeys(methods))
    if not isinstance(model, Model) or not methods:
        raise DataError(
            "compare takes a model, a table and at least one method, as in compare(BetaGeometric(), data)."
        )
    for method in methods:
        require_choice("method", method, METHODS)
    fits = []
    for method in methods:
        # With no Bayesian fit to take them, the options go to the others, which refuse what they lack.
        takes_options = method == "bayes" or "bayes" not in methods
        fits.append(model.fit(data, method, seed=seed, **(options if takes_options else {})))
    return compare_fits(fits, seed)


def compare_fits(fits: Iterable[Fit], seed: int = 0) -> pd.DataFrame:
    """The table of ``compare``, for fits already made of one model to one table."""
    fits = list(fits)
    derived = [fit.derived for fit in fits]
    shared = [name for name in derived[0].index if all(name in other.index for other in derived)]
    rows = {}
    for fit, own in zip(fits, derived, strict=True):
        row: dict[str, object] = {"converged": fit.converged}
        estimates = pd.concat(
            [pd.concat([fit.params, fit.se], axis=1).loc[list(fit.estimated)], own.loc[shared]]
        )
        for name, (estimate, se) in estimates.iterrows():
            row |= {name: estimate, f"{name}_se": se}
        test = fit.chi_square(seed=seed)
        row |= {"loglik": fit.loglik, "aic": fit.aic, "bic": fit.bic} | _test_columns(test)
        notes = _notes_on(fit, test)
        row |= {"notes": sentences(notes), "note_codes": " ".join(note.code for note in notes)}
        rows[fit.method] = row
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")


def _test_columns(test: ChiSquare | None) -> dict[str, object]:
    return {
        "chi_square": test.statistic if test else np.nan,
        "df": test.df if test else 0,
        "pvalue": np.nan if test is None or test.pvalue is None else test.pvalue,
        **misplaced_columns(test),
        "misplaced_classes": main_classes(test),
    }


def _notes_on(fit: Fit, test: ChiSquare) -> list[Note]:
    """The test's own notes matter only where they say why it has no p-value, or warn of a misfit."""
    if test.pvalue is None:
        return [*fit.notes, *test.notes]
    return [*fit.notes, *(note for note in test.notes if note.is_warning and fit.converged)]


def rank_models(fits: Mapping[str, Fit] | Iterable[Fit], *, seed: int = 0) -> pd.DataFrame:
    """Rank fits of different models to the same data, best first, by AIC.

    ``delta_aic`` and ``delta_bic`` are distances from the best. AIC and BIC are always taken at the maximum
    of the likelihood. If every fit is Bayesian, ``elpd_loo``, ``p_loo``, ``delta_loo`` and its standard error
    ``delta_loo_se`` are added; a higher ``elpd_loo`` is better.

    The best model need not fit well, so the last columns are each one's test of fit and share ``misplaced``,
    as in ``compare``. They are at the maximum too, in the model's own classes. ``seed`` is for any bootstrap.
    """
    if isinstance(fits, Mapping):
        named = dict(fits)
    else:
        named = {_held_values(fit) if isinstance(fit, Fit) else "": fit for fit in fits}
    if len(named) < 2 or not all(isinstance(fit, Fit) for fit in named.values()):
        raise DataError(
            "rank_models takes fits of two or more models, as in {'paper': fit, 'stopped': other}."
        )
    results = {name: result_of(fit).whole for name, fit in named.items()}
    first = next(iter(results.values())).table
    for name, result in results.items():
        if not result.table.has_same_cases(first):
            raise DataError(
                f"{name} was fitted to other data than the first fit. Rank fits of one table only, and of "
                "cases that have every covariate used."
            )
    peaks = {name: at_maximum(result) for name, result in results.items()}
    table = pd.DataFrame.from_dict(
        {
            name: {
                "parameters": fit.law.space.dimension,
                "loglik": fit.loglik,
                "aic": fit.aic,
                "bic": fit.bic,
            }
            for name, fit in peaks.items()
        },
        orient="index",
    ).rename_axis("model")
    table = table.assign(
        delta_aic=table["aic"] - table["aic"].min(), delta_bic=table["bic"] - table["bic"].min()
    )
    notes = [
        Note.warning("not_converged", f"{name} did not reach a maximum, so its rank is unsure.")
        for name, f in peaks.items()
        if not f.converged
    ]
    if all(result_of(fit).posterior for fit in named.values()):
        table = table.join(_loo_columns(named, notes))
    tests = {}
    for name, peak in peaks.items():
        test = None
        try:
            test = chi_square(peak, seed=seed)
        except DataError as error:
            notes.append(not_tested(error).about(name))
        else:
            notes += [note.about(name) for note in test.notes if note.is_warning and peak.converged]
        tests[name] = _test_columns(test)
    table = table.join(pd.DataFrame.from_dict(tests, orient="index"))
    table = table.sort_values("aic", kind="stable")
    table.attrs["notes"] = notes
    return table


def _held_values(fit: Fit) -> str:
    """The model's name, with only the arguments that were given a value."""
    return re.sub(r"\w+=None(, )?", "", repr(model_given(fit))).replace(", )", ")")


def _cells_with_cases(fit: Fit) -> Tally:
    table = result_of(fit).whole.table
    return table.regrouped(table.cells, table.count > 0)


def _loo_columns(named: Mapping[str, Fit], notes: list[Note]) -> pd.DataFrame:
    scores = {name: fit.loo() for name, fit in named.items()}
    tables = {name: _cells_with_cases(fit) for name, fit in named.items()}
    data = max(tables.values(), key=len)
    best = max(scores, key=lambda name: scores[name].elpd)
    by_cell = {}
    for name, table in tables.items():
        if table.covariates is not None and table != data:
            raise DataError(
                f"{name} has other covariates in its table. For LOO, fit every model to one table."
            )
        cells = data.plain_positions() if table.covariates is None else slice(None)
        by_cell[name] = scores[name].table["elpd"].to_numpy()[cells]
    rows = {}
    for name, score in scores.items():
        gap = (by_cell[best] - by_cell[name])[:, None]
        rows[name] = (
            score.elpd,
            score.p_loo,
            scores[best].elpd - score.elpd,
            np.sqrt(data.covariance(gap).item()),
        )
        notes += [note.about(name) for note in score.notes]
    return pd.DataFrame.from_dict(
        rows, orient="index", columns=["elpd_loo", "p_loo", "delta_loo", "delta_loo_se"]
    )
