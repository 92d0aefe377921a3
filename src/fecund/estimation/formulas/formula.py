"""A formula as a matrix of the covariates, and one parameter as a linear function of them."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.materializers.types import FactorValues
from formulaic.parser.types import Factor, Term

from fecund.estimation.formulas.basis import NOTHING, Basis, Frame, orthonormalised
from fecund.estimation.formulas.coding import MOST_DENSE_CATEGORIES, Coding, Columns, outline
from fecund.estimation.formulas.expressions import Cells, Expression, Learnt
from fecund.estimation.formulas.parsing import parse
from fecund.estimation.laws.law import Law
from fecund.estimation.laws.parameters import Named
from fecund.estimation.laws.protocols import prior_spreads, rows_acted_on
from fecund.numerics import ops
from fecund.numerics.tall import Tall
from fecund.support.arrays import Bools, Floats, Ints
from fecund.support.errors import DataError
from fecund.support.wording import listed

_MOST_NUMBERS = 10**9
_MOST_COLUMNS = 10_000
# Formulaic's time to code a term grows as the square of the smaller interactions that it must fill in.
_MOST_CROSSED = 8
_MOST_WORK = 70_000
# Up to this many columns, too few cells are refused later, with the names of the columns that are collinear.
_FEW_COLUMNS = 200
_COLLINEAR = 1e-8
_MOST_NAMED = 8


class Formula:
    """Formulaic codes the terms. The factors' values are handed to it ready made.

    ``idle`` has a sentence for each part of the text that has no effect.
    """

    def __init__(self, text: str) -> None:
        self.text = text
        self._terms: list[Term] = []
        self._expressions: dict[str, Expression] = {}
        self._offsets: list[Expression] = []
        self._latest: tuple[object, Coding, list[str]] | None = None
        written, self.idle = parse(text)
        for term in written:
            factors = [self._factor(factor) for factor in term.factors]
            offsets = [self._expressions[f.expr] for f in factors if f.expr in self._expressions]
            offsets = [expression for expression in offsets if expression.is_offset]
            if offsets and len(factors) > 1:
                raise DataError(
                    f"In {text!r}, an offset is part of an interaction. Make it a term of its own."
                )
            if offsets:
                self._offsets += offsets
            else:
                self._terms.append(Term(factors))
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

    def categories(self, learnt: Learnt) -> list[tuple[str, ...]]:
        """For each term that has any, the covariates whose levels it tells apart."""
        found = []
        for term in self._terms:
            texts = [factor.expr for factor in term.factors if "levels" in learnt.get(factor.expr, {})]
            names = (learnt[text].get("of", text) for text in texts)
            found.append(tuple(name for name in names if name in self.covariates))
        return [names for names in found if names]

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
            own = values.pop(expression.text)
            if np.ndim(own) != 1:
                raise DataError(f"{expression.text} must be one column. Take the spline or polynomial out.")
            offset = offset + own
        self._refuse_huge(values, cells, learnt)
        coding, names = self._coding(values)
        return coding.columns(values, offset, names)

    def _coding(self, values: Mapping[str, object]) -> tuple[Coding, list[str]]:
        """With the names of its columns. A fit asks for the same one again and again."""
        key = [outline(value) for value in values.values()]
        latest = self._latest
        if latest is None or latest[0] != key:
            try:
                coding = Coding(self._terms, values)
            except (FormulaicError, ValueError, TypeError) as error:
                cause = str(error).splitlines()[0]
                raise DataError(f"Cannot use the formula {self.text!r}: {cause}") from None
            latest = self._latest = key, coding, self._named(coding.names, coding.terms)
        return latest[1:]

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
            coded |= new
            work += len(new) ** 2
            if len(crossed) > _MOST_CROSSED or work > _MOST_WORK:
                raise DataError(f"{term} crosses too many sets of categories. Use smaller interactions.")
        columns = sum(math.prod(widths[text] for text in texts) for texts in coded)
        numbers_a_row = 0
        for texts in coded:
            is_sparse = math.prod(levels.get(text, 1) for text in texts) > MOST_DENSE_CATEGORIES
            numbers_a_row += math.prod(widths[text] for text in texts if not (is_sparse and text in levels))
        outnumber_cells = cells.count is not None and columns > max(len(cells.rows), _FEW_COLUMNS)
        if outnumber_cells or columns > _MOST_COLUMNS or len(cells.rows) * numbers_a_row > _MOST_NUMBERS:
            raise DataError(
                f"{self.text!r} makes too many columns for {len(cells.rows):,} cells. Use fewer levels, "
                "knots or interactions."
            )

    def empty_combination(self, term: str, rows: pd.DataFrame, learnt: Learnt) -> str:
        """Levels of an interaction's factors that no case has together, in words."""
        factors = [f.expr for t in self._terms if str(t) == term for f in t.factors]
        factors = [text for text in factors if "levels" in learnt.get(text, {})]
        if not factors:
            return ""
        columns = [list(self._expressions[text].evaluate(Cells(rows), learnt)) for text in factors]
        seen = set(zip(*columns, strict=True))
        for levels in itertools.product(*(learnt[text]["levels"] for text in factors)):
            if levels not in seen:
                return " and ".join(f"{text} = {level}" for text, level in zip(factors, levels, strict=True))
        return ""


def _width(value: Any) -> int:
    """The columns of a factor that is not one of categories."""
    return len(value) if isinstance(value, dict) else math.prod(np.shape(value)[1:])


def _spans_intercept(value: object) -> bool:
    return isinstance(value, FactorValues) and value.__formulaic_metadata__.spans_intercept


read_formula = lru_cache(maxsize=64)(Formula)


@dataclass(frozen=True, eq=False)
class Predictor:
    """The matrix of the formula is ``basis`` × ``root``.

    Newton-Raphson works with the basis, where no covariate's scale or origin matters. ``means`` and
    ``scales`` describe the matrix's columns: a scale is 2 SDs, or the gap between a column's two values.
    """

    parameter: Named
    text: str
    learnt: Learnt
    columns: list[str]
    terms: list[str]
    is_sparse: Bools
    root: Floats
    means: Floats
    scales: Floats
    mean_offset: float
    # Each column's prior SD, which is infinite unless the law draws its term toward 0.
    spreads: Floats
    acts_on: Callable[[pd.DataFrame], Bools | None]
    _frame: Frame = field(repr=False)
    # The covariates fitted, with their basis.
    _fitted: tuple[pd.DataFrame, Basis] = field(repr=False)

    @classmethod
    def fitted_to(
        cls, law: Law, parameter: Named, rows: pd.DataFrame, count: Floats, learnt: Learnt
    ) -> "Predictor":
        text = law.formulas[parameter.name]
        formula = read_formula(text)
        acts_on = partial(rows_acted_on, law, parameter.name)
        acting = acts_on(rows)
        own, cases = (rows, count) if acting is None else (rows[acting], count[acting])
        made = formula.columns(own, learnt, cases)
        shares = cases / cases.sum()
        means, (least, most) = shares @ made.matrix, made.extremes()
        of_terms = prior_spreads(law, parameter.name)
        spreads = np.array([of_terms.get(term, np.inf) for term in made.terms])
        # A prior is as good as a case that bears on one column alone.
        of_prior, acting_share = 1 / spreads / np.sqrt(count.sum()), cases.sum() / count.sum()
        refuse = partial(_refuse_collinear, parameter.name, formula, made, own, learnt)
        root, frame = orthonormalised(made, cases / count.sum(), of_prior, refuse)
        spread = np.sqrt(np.maximum(((root**2).sum(axis=0) - of_prior**2) / acting_share - means**2, 0))
        # Only a column of two values has as large a variance as its mean and range allow.
        two_valued = np.isclose(spread**2, (means - least) * (most - means), rtol=1e-6, atol=0)
        scales = np.where(least == most, 1.0, np.where(two_valued, most - least, 2 * spread))
        return cls(
            parameter=parameter,
            text=text,
            learnt=learnt,
            columns=made.names,
            terms=made.terms,
            is_sparse=~made.is_dense,
            root=root,
            means=means,
            scales=scales,
            mean_offset=float(shares @ made.offset),
            spreads=spreads,
            acts_on=acts_on,
            _frame=frame,
            _fitted=(rows, frame.around(made, acting)),
        )

    def for_parameter(self, parameter: Named) -> "Predictor":
        return replace(self, parameter=parameter)

    @property
    def formula(self) -> Formula:
        return read_formula(self.text)

    @cached_property
    def names(self) -> list[str]:
        return [f"{self.parameter.name}:{column}" for column in self.columns]

    def basis(self, rows: pd.DataFrame) -> Basis:
        if rows is self._fitted[0]:
            return self._fitted[1]
        acting = self.acts_on(rows)
        if acting is not None and not acting.any():
            return Basis(Tall.zeros(len(rows), len(self.root)), np.full(len(rows), NOTHING))
        made = self.formula.columns(rows if acting is None else rows[acting], self.learnt)
        return self._frame.basis(made, acting)

    @property
    def scaling(self) -> tuple[Floats, Floats]:
        """The matrix and shift that give the coefficients from those of centred and scaled columns."""
        matrix, is_intercept = np.diag(1 / self.scales), np.equal(self.terms, "1")
        matrix[is_intercept] -= np.where(is_intercept, 0, self.means / self.scales)
        return matrix, np.where(is_intercept, -self.mean_offset, 0)

    def scaled(self, coefficients: Floats) -> Floats:
        """The inverse of ``scaling``, along the last axis."""
        matrix, shift = self.scaling
        return (coefficients - shift) @ np.linalg.inv(matrix).T

    @property
    def link(self) -> str:
        if self.parameter.kind == "real":
            return "identity"
        return "logit" if self.parameter.upper == 1 else "log"

    def unlinked(self, linear: ops.Value) -> ops.Value:
        """The parameter, from its linear predictor: an array, a Jet or a tensor."""
        if self.link == "identity":
            return linear
        return ops.sigmoid(linear) if self.link == "logit" else ops.exp(linear)

    def with_derivatives(self, linear: Floats) -> tuple[Floats, Floats, Floats]:
        """The parameter, and its two derivatives in the linear predictor."""
        value = self.unlinked(linear)
        if self.link == "log":
            return value, value, value
        if self.link == "identity":
            return value, np.ones_like(value), np.zeros_like(value)
        slope = value * ops.sigmoid(-linear)
        return value, slope, slope * (1 - 2 * value)

    def linked(self, value: Floats) -> Floats:
        return value if self.link == "identity" else np.log(value / (1 - value / self.parameter.upper))


def _refuse_collinear(
    name: str, formula: Formula, made: Columns, rows: pd.DataFrame, learnt: Learnt, root: Floats, of: Ints
) -> None:
    """``root`` is that of the columns numbered in ``of``."""
    size = np.linalg.norm(root, axis=0)
    if not (repeated := np.diag(root) <= _COLLINEAR * size).any():
        return
    place = int(repeated.argmax())
    column, term, where = made.names[of[place]], made.terms[of[place]], f"In the formula of {name}"
    if combination := formula.empty_combination(term, rows, learnt):
        raise DataError(
            f"{where}, {term} has an empty level: no case has {combination}, so its effect cannot be "
            "estimated. Merge levels, or remove the interaction."
        )
    weights = np.linalg.solve(root[:place, :place], root[:place, place]) * size[:place]
    sources = of[:place][np.abs(weights) > 1e-6 * size[place]]
    others = [made.names[source] for source in sources]
    if others in ([], ["Intercept"]):
        raise DataError(f"{where}, {column} is constant, and so collinear with the intercept. Remove it.")
    remedy = "Remove one of the terms."
    if len(others) > _MOST_NAMED:
        by_term: dict[str, list[str]] = {}
        for source in sources:
            by_term.setdefault(made.terms[source], []).append(made.names[source])
        others = [f"{len(own):,} columns of {text}" if own[1:] else own[0] for text, own in by_term.items()]
        remedy += " District effects, say, already hold those of states and of all that a district shares."
    raise DataError(
        f"{where}, the columns are collinear: {column} follows exactly from {listed(others)}, "
        f"so their effects cannot be told apart. {remedy}"
    )
