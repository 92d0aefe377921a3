"""Works out the parts of a formula, such as ``log(years)``, without running them as Python.

Formulaic would pass each to ``eval``, and a formula may come from a file that someone else wrote.
"""

import ast
import copy
import inspect
import operator
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from fecund.estimation.formulas.parsing import Unquoted
from fecund.estimation.formulas.transforms import LEARNERS, State
from fecund.support.arrays import Floats
from fecund.support.errors import DataError, suggest
from fecund.tables.covariates import Level, is_categorical, is_numbered, plain_level

# What the transforms and factors of a formula have learnt from the data, by their text.
Learnt = dict[str, State]
# The value of any part of an expression: a number, text, list, array or Series, or an object of formulaic's.
Evaluated: TypeAlias = Any

_ARITHMETIC: dict[type, Callable[..., Evaluated]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
# These jump, so a covariate inside one has no slope.
_STEPS: dict[type, Callable[..., Evaluated]] = {
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_ELEMENTARY: dict[str, np.ufunc] = {
    name: getattr(np, name)
    for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "floor", "minimum", "maximum")
}
_CONTRASTS = {
    f"contr.{name}": getattr(TRANSFORMS["contr"], name) for name in ("treatment", "sum", "helmert", "diff")
}
_CONTRASTS |= {name: TRANSFORMS[name] for name in ("Treatment", "Sum")}
FUNCTIONS = ("C", "I", "offset", *LEARNERS, *_ELEMENTARY)
_MOST_LEVELS = 1000


@dataclass(frozen=True, eq=False)
class Cells:
    """Rows of covariates. ``count`` has the cases in each if they are being fitted, and is otherwise None."""

    rows: pd.DataFrame
    count: Floats | None = None


class Expression:
    """One factor of a formula. ``is_name`` says that its text is a covariate's name as it stands."""

    def __init__(self, text: str, is_name: bool) -> None:
        self.text = text
        self._unquoted = Unquoted("" if is_name else text)
        self._tree = ast.Name(text) if is_name else ast.parse(self._unquoted.text, mode="eval").body
        self.covariates: list[str] = []
        # The covariates that it takes as categories, and those in which it jumps.
        self.as_levels: set[str] = set()
        self.in_steps: set[str] = set()
        self._check(self._tree, in_step=False)

    @property
    def is_offset(self) -> bool:
        return isinstance(self._tree, ast.Call) and _called(self._tree) == "offset"

    def _covariate(self, node: ast.Name) -> str:
        return self._unquoted.names.get(node.id, node.id)

    def _key(self, node: ast.AST) -> str:
        """The text under which a part's levels or knots are kept."""
        if isinstance(node, ast.Name):
            return self._covariate(node)
        return self._unquoted.restored(ast.unparse(node))

    def from_numbered_keys(self, learnt: Learnt) -> Learnt:
        """Its part of ``learnt``, if that has ``center(_quoted_0)`` for ``center(`first age`)``."""
        keys = {self._key(node): ast.unparse(node) for node in self._learning_parts()}
        return {key: copy.deepcopy(learnt[old]) for key, old in keys.items() if old in learnt}

    @property
    def has_quoted_keys(self) -> bool:
        return any(self._key(node) != ast.unparse(node) for node in self._learning_parts())

    def _learning_parts(self) -> Sequence[ast.AST]:
        calls = [node for node in ast.walk(self._tree) if isinstance(node, ast.Call)]
        learning = [call for call in calls if _called(call) in ("C", *LEARNERS)]
        return [self._tree] if isinstance(self._tree, ast.Name) else learning

    def _check(self, node: ast.AST, in_step: bool) -> None:
        match node:
            case ast.Name():
                self.covariates.append(self._covariate(node))
                if in_step:
                    self.in_steps.add(self._covariate(node))
                return
            case ast.Constant(value=str() | int() | float()):
                return
            case ast.Attribute() if ast.unparse(node) in _CONTRASTS:
                return
            case ast.List(elts=parts) | ast.Tuple(elts=parts):
                pass
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _ARITHMETIC:
                parts = [operand]
            case (
                ast.BinOp(op=op, left=left, right=right)
                | ast.Compare(ops=[op], left=left, comparators=[right])
            ) if type(op) in _ARITHMETIC | _STEPS:
                parts = [left, right]
                in_step = in_step or type(op) in _STEPS
            case ast.Call(args=arguments, keywords=keywords) if _called(node) in (*FUNCTIONS, *_CONTRASTS):
                if any(keyword.arg is None or keyword.arg.startswith("_") for keyword in keywords):
                    raise DataError(f"{self.text} gives an argument that a formula may not. Remove it.")
                if _called(node) == "offset" and node is not self._tree:
                    raise DataError(
                        f"In {self.text}, offset must be a term of its own: + offset(log(years))."
                    )
                if _called(node) == "C" and arguments and isinstance(arguments[0], ast.Name):
                    self.as_levels.add(self._covariate(arguments[0]))
                parts = [*arguments, *(keyword.value for keyword in keywords)]
                in_step = in_step or _called(node) in ("C", "floor")
            case ast.BinOp(op=ast.BitXor()):
                raise DataError(f"In {self.text}, ^ is no power. Write ** instead, as in I(age ** 2).")
            case _:
                raise DataError(
                    f"A formula cannot hold {self._key(node)[:80]}. It takes covariates, numbers, "
                    f"arithmetic, comparisons and these functions: {', '.join(FUNCTIONS)}."
                )
        for part in parts:
            self._check(part, in_step)

    def evaluate(self, cells: Cells, learnt: Learnt) -> Evaluated:
        """Numbers, a categorical Series, or formulaic's own values for a spline or a contrast."""
        try:
            with np.errstate(all="ignore"):
                value = self._value(self._tree, cells, learnt)
        except DataError:
            raise
        except RecursionError:
            raise DataError(f"{self.text[:60]}… is nested too deeply. Shorten it.") from None
        except (TypeError, ValueError, IndexError, KeyError, ArithmeticError, np.linalg.LinAlgError) as error:
            cause = str(error).splitlines()[0].rstrip(".")
            raise DataError(
                f"Cannot work out {self.text}: {cause}. Check its arguments and its values."
            ) from None
        if type(value) is pd.Series:
            return _with_levels(self.text, value, learnt)
        if hasattr(value, "__formulaic_metadata__"):
            return value
        if not isinstance(value, np.ndarray) or value.shape[:1] != (len(cells.rows),):
            raise DataError(f"{self.text} is no column of values. Write it in terms of a covariate.")
        return _finite(self.text, value)

    def _value(self, node: ast.AST, cells: Cells, learnt: Learnt) -> Evaluated:
        def value_of(part: ast.AST) -> Evaluated:
            return self._value(part, cells, learnt)

        match node:
            case ast.Name():
                column = cells.rows[self._covariate(node)]
                return column if is_categorical(column) else column.to_numpy()
            case ast.Constant(value=constant):
                return constant
            case ast.Attribute():
                return _CONTRASTS[ast.unparse(node)]()
            case ast.List(elts=parts) | ast.Tuple(elts=parts):
                return [value_of(part) for part in parts]
            case ast.UnaryOp(op=op, operand=operand):
                return _ARITHMETIC[type(op)](self._numbers(value_of(operand)))
            case ast.Compare(ops=[ast.Eq() | ast.NotEq() as op], left=left, comparators=[right]):
                one, other = value_of(left), value_of(right)
                if type(one) is pd.Series:
                    levels = _learnt_levels(self._key(left), one, learnt)
                    if other not in levels:
                        raise DataError(
                            f"In {self.text}, {one.name} has no level {other!r}. {suggest(other, levels)}"
                        )
                else:
                    one, other = self._numbers(one), self._numbers(other)
                return np.asarray(_STEPS[type(op)](one, other), dtype=float)
            case (
                ast.BinOp(op=op, left=left, right=right)
                | ast.Compare(ops=[op], left=left, comparators=[right])
            ):
                operation = (_ARITHMETIC | _STEPS)[type(op)]
                # A comparison's truths become 0 and 1.
                return 1.0 * operation(self._numbers(value_of(left)), self._numbers(value_of(right)))
        assert isinstance(node, ast.Call)
        arguments = [value_of(argument) for argument in node.args]
        named = {str(keyword.arg): value_of(keyword.value) for keyword in node.keywords}
        return self._call(node, cells, learnt, arguments, named)

    def _call(
        self,
        node: ast.Call,
        cells: Cells,
        learnt: Learnt,
        arguments: list[Evaluated],
        named: dict[str, Evaluated],
    ) -> Evaluated:
        name, text = _called(node), self._key(node)
        if name in _CONTRASTS:
            return _CONTRASTS[name](*arguments, **named)
        if name == "C":
            return _factor(text, learnt, self.covariates[:1], *arguments, **named)
        first, *others = arguments
        if name in ("I", "offset") and not others and not named:
            return self._numbers(first)
        if name in _ELEMENTARY and len(arguments) == _ELEMENTARY[name].nin and not named:
            return _ELEMENTARY[name](*map(self._numbers, arguments))
        if name not in LEARNERS:
            raise TypeError(f"{name} was given the wrong number of arguments")
        numbers = _finite(text, np.asarray(self._numbers(first)))
        if numbers.shape[:1] != (len(cells.rows),):
            raise TypeError(f"the first argument of {name} must be a covariate")
        if cells.count is not None and text not in learnt:
            # Binding first keeps the learner's own name out of the message for a wrong argument.
            given = inspect.signature(LEARNERS[name]).bind(numbers, cells.count, *others, **named)
            learnt[text] = LEARNERS[name](*given.args, **given.kwargs)
        value = TRANSFORMS[name](numbers, *others, **named, _state=learnt[text])
        columns = list(value.values()) if isinstance(value, dict) else [np.asarray(value)]
        if not columns:
            raise ValueError("it gives no column")
        for column in columns:
            _finite(text, column)
        return value

    def _numbers(self, value: Evaluated) -> Evaluated:
        if type(value) is pd.Series:
            if is_numbered(value):
                return value.to_numpy(float)
            raise DataError(
                f"{self.text} needs numbers, and {value.name} holds categories such as "
                f"{value.cat.categories[-1]!r}. Use it by itself, or give it as numbers."
            )
        if isinstance(value, str | list):
            raise TypeError(f"{value!r} is no number")
        # Python's integers would take for ever over 9 ** 9 ** 9.
        return np.float64(value) if isinstance(value, int | float) else value


def _called(node: ast.Call) -> str:
    return re.sub(r"^(np|numpy)\.", "", ast.unparse(node.func))


def _finite(text: str, values: np.ndarray) -> np.ndarray:
    if bad := int((~np.isfinite(values)).sum()):
        rows = "row" if bad == 1 else "rows"
        raise DataError(
            f"{text} is infinite or undefined in {bad:,} {rows} of covariates, as log(0) is. "
            "Leave out those cases, or change the term."
        )
    return values


def _learnt_levels(text: str, column: pd.Series, learnt: Learnt) -> list[Level]:
    """The levels that have cases in the data fitted."""
    if text not in learnt:
        present = np.bincount(column.cat.codes, minlength=len(column.cat.categories)) > 0
        levels = column.cat.categories
        learnt[text] = {"levels": levels[present].tolist(), "empty": levels[~present].tolist()}
    return learnt[text]["levels"]


def _with_levels(text: str, column: pd.Series, learnt: Learnt) -> pd.Series:
    levels = _learnt_levels(text, column, learnt)
    if not 2 <= len(levels) <= _MOST_LEVELS:
        remedy = "Remove the term." if len(levels) < 2 else "If it is a number, give it as numbers."
        counted = f"{len(levels):,} levels" if len(levels) > 1 else f"{len(levels)} level"
        raise DataError(f"{text} has {counted} with cases, such as {levels[-1]!r}. {remedy}")
    known = column.cat.set_categories(levels)
    if known.isna().any():
        level = plain_level(column[known.isna()].iloc[0])
        raise DataError(f"The data fitted have no case of {level!r} in {text}. {suggest(level, levels)}")
    return known


def _factor(
    text: str,
    learnt: Learnt,
    of: list[str],
    values: Evaluated,
    contrasts: Evaluated = None,
    *,
    levels: Evaluated = None,
    reference: Evaluated = None,
) -> Evaluated:
    """``C(values)``, with the reference level given as ``reference=`` or as a contrast's base."""
    if type(values) is not pd.Series:
        distinct, codes = np.unique(_finite(text, np.asarray(values)), return_inverse=True)
        values = pd.Series(
            pd.Categorical.from_codes(codes, pd.Index(map(plain_level, distinct), dtype=object))
        )
    if levels is not None:
        if unlisted := [level for level in values.unique() if level not in levels]:
            raise DataError(f"{text} does not list the level {unlisted[0]!r}, which has cases. Add it.")
        values = values.cat.set_categories(levels)
    column = _with_levels(text, values, learnt)
    if isinstance(contrasts, str | int) and reference is None:
        contrasts, reference = None, contrasts
    contrasts = contrasts if reference is None else _CONTRASTS["contr.treatment"](reference)
    if not (contrasts is None or hasattr(contrasts, "apply")):
        raise TypeError("its second argument is no contrast, such as contr.treatment('rural')")
    base = getattr(contrasts, "base", None)
    known = learnt[text]["levels"]
    if isinstance(base, str | int | float) and base not in known:
        raise DataError(
            f"The reference level of {text} is empty: no case has {base!r}. {suggest(base, known)}"
        )
    if re.match(rf"C\(`?{re.escape(''.join(of))}`?[,)]", text):
        reference = base if isinstance(base, str | int | float) else known[0]
        learnt[text] |= {"of": of[0], "reference": reference}
    return TRANSFORMS["C"](column, contrasts, levels=known)
