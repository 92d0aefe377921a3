"""What the command line and the report say of a fit's covariates."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import pandas as pd

from fecund.analysis.notes import without
from fecund.estimation.fit import Fit, result_of
from fecund.estimation.inference.display import format_pvalue
from fecund.estimation.inference.folding import MOST_ROWS, spread_of
from fecund.support.errors import DataError
from fecund.support.notes import Note, distinct
from fecund.support.wording import listed
from fecund.tables.families import FamilyTable
from fecund.tables.table import about_of

_TERM_COLUMNS = ["parameter", "term", "statistic", "df", "pvalue", "test"]
_EFFECT_COLUMNS = ["of", "covariate", "change", "estimate", "se", "lower", "upper"]


def checked_formula(text: str) -> str:
    """With its ~, which may be left out where a text can be nothing else."""
    from fecund.estimation.formulas.formula import read_formula

    return read_formula(text.strip() if text.strip().startswith("~") else f"~ {text.strip()}").text


def covariates_in(formulas: Iterable[str]) -> list[str]:
    from fecund.estimation.formulas.formula import read_formula

    return list(dict.fromkeys(name for text in formulas for name in read_formula(text).covariates))


@dataclass(frozen=True, eq=False)
class Effects:
    """Tests of whole terms and average marginal effects, with every label as a column."""

    terms: pd.DataFrame
    marginal: pd.DataFrame
    notes: tuple[Note, ...]

    @classmethod
    def of(cls, fit: Fit, level: float = 0.95) -> Self | None:
        """None unless the fit has covariates and has converged."""
        result = result_of(fit)
        if not (fit.converged and getattr(result.law, "covariates", None)):
            return None
        notes: list[Note] = []
        terms = _terms(fit, notes)
        marginal = _marginal(fit, level, notes)
        return cls(terms, marginal, tuple(note for note in notes if note not in fit.data.notes))

    @property
    def marginal_shown(self) -> pd.DataFrame:
        """With one row, which gives their range, for the effects of a factor of many levels."""
        parts = []
        for (of, covariate), own in self.marginal.groupby(["of", "covariate"], sort=False):
            if len(own) > MOST_ROWS:
                change = f"{len(own):,} levels: {spread_of(own['estimate'].to_numpy())}"
                parts.append(pd.DataFrame({"of": [of], "covariate": covariate, "change": change}))
            else:
                parts.append(own)
        return (
            pd.concat(parts, ignore_index=True).reindex(columns=_EFFECT_COLUMNS) if parts else self.marginal
        )

    def finding(self) -> str:
        """Which terms the tests find, to follow the name of the model."""
        tested = self.terms.dropna(subset="pvalue")
        if tested.empty:
            return "no term is tested"
        clear, unclear = [], []
        for parameter, term, pvalue in tested[["parameter", "term", "pvalue"]].to_numpy():
            named = f"{parameter} with {term} ({format_pvalue(pvalue)})"
            if pvalue < 0.05:
                clear.append(named)
            else:
                unclear.append(named)
        if clear and unclear:
            found = f"an association of {listed(clear)}, and none of {listed(unclear)}"
        elif clear:
            found = f"an association of {listed(clear)}"
        else:
            found = f"no association of {listed(unclear)}"
        return f"with the other terms held, tests at the 5% level find {found}"


def _terms(fit: Fit, notes: list[Note]) -> pd.DataFrame:
    """Wald's tests, or likelihood ratios where a term has none."""
    try:
        method, tests = "wald", fit.term_tests()
        if tests["pvalue"].isna().any():
            method, tests = "likelihood_ratio", fit.term_tests("likelihood_ratio")
    except DataError as error:
        notes.append(Note("terms_not_tested", "The terms were not tested. " + error.message))
        return pd.DataFrame(columns=_TERM_COLUMNS)
    notes += tests.attrs["notes"]
    return tests.reset_index().assign(test=method)


def _marginal(fit: Fit, level: float, notes: list[Note]) -> pd.DataFrame:
    """Of the mean, and of each probability, whose change the mean may not show."""
    from fecund.estimation.inference.prediction import shown_by
    from fecund.estimation.regression import regression_of

    predictors = regression_of(result_of(fit), "A marginal effect").predictors
    chances = [name for name, p in predictors.items() if p.link == "logit" and p.formula.covariates]
    frames = []
    said: list[Note] = []
    for name in ["expected", *chances]:
        try:
            if not shown_by(result_of(fit).whole, name):
                continue
            frame = fit.marginal_effects(name, level)
        except DataError as error:
            notes.append(
                Note("no_marginal_effects", f"There are no marginal effects on {name}. " + error.message)
            )
            continue
        # One note below says for all the quantities what a marginal effect is.
        said += without(frame.attrs["notes"], "association")
        frames.append(frame.reset_index()[_EFFECT_COLUMNS])
    if not frames:
        return pd.DataFrame(columns=_EFFECT_COLUMNS)
    if isinstance(fit.data, FamilyTable):
        mean = "the mean number of sons"
    elif about_of(fit.data).continuous:
        mean = "the mean of the intervals that end in a birth, in years"
    else:
        mean = "the mean count"
    meaning = (
        "A marginal effect is the change under the model, averaged over the cases with their other "
        f"covariates as they are. It need not be what a change would cause. 'expected' is {mean}."
    )
    notes += [Note("marginal_effect", meaning), *distinct(said)]
    return pd.concat(frames, ignore_index=True)
