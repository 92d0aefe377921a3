"""A formula's text, as the matrix that it makes of any covariates."""

import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.materializers.types import FactorValues
from formulaic.parser.types import Factor, Term

from fecund.data.arrays import Floats
from fecund.data.errors import DataError
from fecund.regression.expressions import Cells, Expression, Learnt
from fecund.regression.parsing import parse

_MOST_NUMBERS, _MOST_COLUMNS = 10**9, 10_000
# Formulaic's time to code a term grows as the square of the smaller interactions that it must fill in.
_MOST_CROSSED, _MOST_WORK = 8, 70_000
# Up to this many columns, too few cells are refused later, with the names of the columns that are collinear.
_FEW_COLUMNS = 200


@dataclass(frozen=True)
class Columns:
    """A design matrix: ``names`` has an entry per column, and ``terms`` the term that each belongs to."""

    matrix: Floats
    offset: Floats
    names: list[str]
    terms: list[str]


class Formula:
    """Formulaic codes the terms. The factors' values are handed to it ready made.

    ``idle`` has a sentence for each part of the text that has no effect.
    """

    def __init__(self, text: str) -> None:
        self.text, self._terms = text, []
        self._expressions: dict[str, Expression] = {}
        self._offsets: list[Expression] = []
        written, self.idle = parse(text)
        for term in written:
            factors = [self._factor(factor) for factor in term.factors]
            offsets = [self._expressions[f.expr] for f in factors if f.expr in self._expressions]
            offsets = [expression for expression in offsets if expression.is_offset]
            if offsets and len(factors) > 1:
                raise DataError(
                    f"In {text!r}, an offset is part of an interaction. Make it a term of its own."
                )
            self._offsets += offsets
            self._terms += [] if offsets else [Term(factors)]
        if not self._terms:
            raise DataError(
                f"The formula {text!r} leaves nothing to estimate. Add a term, or keep the intercept."
            )
        expressions = self._expressions.values()
        self.covariates = list(dict.fromkeys(name for e in expressions for name in e.covariates))
        self.as_levels = {name for expression in expressions for name in expression.as_levels}
        self.in_steps = {name for expression in expressions for name in expression.in_steps}

    def _factor(self, factor: Factor) -> Factor:
        if factor.eval_method is Factor.EvalMethod.LITERAL:
            return factor
        is_name = factor.eval_method is Factor.EvalMethod.LOOKUP
        try:
            self._expressions[factor.expr] = Expression(factor.expr, is_name)
        except (SyntaxError, RecursionError):
            raise DataError(
                f"Cannot read {factor.expr} in {self.text!r}. Check its brackets and quotes."
            ) from None
        return Factor(factor.expr, eval_method="lookup")

    @property
    def terms(self) -> list[str]:
        return [str(term) for term in self._terms]

    def covariates_of(self, term: str) -> list[str]:
        factors = (f.expr for own in self._terms if str(own) == term for f in own.factors)
        return [
            name
            for text in factors
            if text in self._expressions
            for name in self._expressions[text].covariates
        ]

    @property
    def offset_covariates(self) -> list[str]:
        return [name for expression in self._offsets for name in expression.covariates]

    @property
    def has_quoted_keys(self) -> bool:
        """Whether anything that it learns is kept under a name in backticks."""
        return any(expression.has_quoted_keys for expression in self._expressions.values())

    def from_numbered_keys(self, learnt: Learnt) -> Learnt:
        """What was learnt, from a record that has a number in place of each name in backticks."""
        parts = (expression.from_numbered_keys(learnt) for expression in self._expressions.values())
        return {key: state for part in parts for key, state in part.items()}

    def columns(self, rows: pd.DataFrame, learnt: Learnt, count: Floats | None = None) -> Columns:
        """Rows given with their ``count`` of cases teach ``learnt`` the levels and knots for later ones."""
        cells = Cells(rows, count)
        values = {text: expression.evaluate(cells, learnt) for text, expression in self._expressions.items()}
        offset = np.zeros(len(rows))
        for expression in self._offsets:
            if np.ndim(own := values.pop(expression.text)) != 1:
                raise DataError(f"{expression.text} must be one column. Take the spline or polynomial out.")
            offset = offset + own
        self._refuse_huge(values, cells, learnt)
        try:
            made = formulaic.Formula(self._terms).get_model_matrix(
                rows[[]], context=values, output="numpy", na_action="ignore"
            )
        except (FormulaicError, ValueError, TypeError) as error:
            raise DataError(f"Cannot use the formula {self.text!r}: {str(error).splitlines()[0]}") from None
        spec = made.model_spec
        terms = [str(term) for term, columns in spec.term_indices.items() for _ in columns]
        return Columns(np.asarray(made, dtype=float), offset, self._named(spec.column_names, terms), terms)

    def _named(self, columns: Sequence[str], terms: list[str]) -> list[str]:
        """A name of its own for each column. A covariate called Intercept keeps its backticks if it must."""
        names = list(columns)
        if "1" in terms and "Intercept" in terms and names.count("Intercept") > 1:
            names[terms.index("Intercept")] = "`Intercept`"
        if repeated := [name for name, uses in Counter(names).items() if uses > 1]:
            raise DataError(
                f"In {self.text!r}, two coefficients would be called {repeated[0]}. Rename a covariate."
            )
        return names

    def _refuse_huge(self, values: Mapping[str, object], cells: Cells, learnt: Learnt) -> None:
        """Before the matrix is made, which might take for ever or fill the memory."""
        levels = {text: len(learnt[text]["levels"]) for text in values if "levels" in learnt.get(text, {})}
        # Each of these factors holds a constant, and so has a column fewer beside the terms without it.
        with_constant = {text for text, value in values.items() if text in levels or _spans_intercept(value)}
        widths = {text: levels.get(text) or _width(value) for text, value in values.items()}
        widths |= {text: widths[text] - 1 for text in with_constant}
        coded: set[frozenset[str]] = set()
        work = 0
        for term in self._terms:
            texts = frozenset(factor.expr for factor in term.factors if factor.expr in values)
            crossed = list(texts & with_constant)[: _MOST_CROSSED + 1]
            subsets = (
                own for size in range(len(crossed) + 1) for own in itertools.combinations(crossed, size)
            )
            new = {texts.difference(subset) for subset in subsets} - coded
            coded, work = coded | new, work + len(new) ** 2
            if len(crossed) > _MOST_CROSSED or work > _MOST_WORK:
                raise DataError(f"{term} crosses too many sets of categories. Use smaller interactions.")
        columns = sum(math.prod(widths[text] for text in texts) for texts in coded)
        outnumber_cells = cells.count is not None and columns > max(len(cells.rows), _FEW_COLUMNS)
        if outnumber_cells or columns > _MOST_COLUMNS or len(cells.rows) * columns > _MOST_NUMBERS:
            raise DataError(
                f"{self.text!r} makes too many columns for {len(cells.rows):,} cells. Use fewer levels, "
                "knots or interactions."
            )

    def empty_combination(self, term: str, rows: pd.DataFrame, learnt: Learnt) -> str:
        """Levels of an interaction's factors that no case has together, in words."""
        factors = [f.expr for t in self._terms if str(t) == term for f in t.factors]
        factors = [text for text in factors if "levels" in learnt.get(text, {})]
        seen = set(
            zip(
                *(list(self._expressions[text].evaluate(Cells(rows), learnt)) for text in factors),
                strict=True,
            )
        )
        for levels in itertools.product(*(learnt[text]["levels"] for text in factors)) if factors else ():
            if levels not in seen:
                return " and ".join(f"{text} = {level}" for text, level in zip(factors, levels, strict=True))
        return ""


def _width(value: object) -> int:
    """The columns of a factor that is not one of categories."""
    return len(value) if isinstance(value, dict) else math.prod(np.asarray(value).shape[1:])


def _spans_intercept(value: object) -> bool:
    return isinstance(value, FactorValues) and value.__formulaic_metadata__.spans_intercept


read_formula = lru_cache(maxsize=64)(Formula)
