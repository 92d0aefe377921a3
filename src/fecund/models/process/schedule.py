"""Works out a fitted process's chances in every state, for any rows of its coefficients."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from fecund.estimation.formulas.formula import Columns, Predictor
from fecund.models.process.chain import Chain
from fecund.models.process.states import (
    AGES,
    BEGINNINGS,
    COVARIATES,
    END_AGE,
    FIRST_AGE,
    LONGEST_WAIT,
    Families,
    States,
)
from fecund.support.arrays import Floats, Ints
from fecund.support.errors import DataError

_PERIOD, _AGE, _WAIT, _GROUP, _BEGAN, _FAMILY = range(6)
_AXES = {"ago": _PERIOD, "age": _AGE, "waited": _WAIT, "began": _BEGAN}


class _Part(NamedTuple):
    """Columns of a design matrix, on only the axes along which they vary, with the columns last."""

    names: list[str]
    matrix: Floats


class Schedule:
    """A term has few covariates, so its columns are small although the states are many.

    ``fitted`` has the covariates of the cells fitted, ``groups`` the added covariates, and ``periods`` the
    values of ``ago`` that chains may be asked for.
    """

    def __init__(
        self,
        predictors: Mapping[str, Predictor],
        fitted: pd.DataFrame,
        families: Families,
        groups: pd.DataFrame,
        periods: Sequence[int] = (0,),
    ) -> None:
        self.families, self.groups, self.periods = families, groups, list(periods)
        self._fitted = fitted
        used = {name for predictor in predictors.values() for name in predictor.formula.covariates}
        beginnings = len(BEGINNINGS) + 1 if "began" in used else 1
        # Of the women of one age.
        self.shape = (LONGEST_WAIT, len(groups), beginnings, len(families))
        self._offsets: dict[str, Floats] = {}
        self._parts = {name: self._split(name, predictor) for name, predictor in predictors.items()}

    def _split(self, name: str, predictor: Predictor) -> list[_Part]:
        formula = predictor.formula
        axes = [_axes_of(formula.covariates_of(term)) for term in predictor.terms]
        of_offset = _axes_of(formula.offset_covariates)
        needed = dict.fromkeys([*axes, of_offset])
        # Terms whose axes lie within another term's are worked out together with it.
        widest = [own for own in needed if not any(own < other for other in needed)]
        home = [next(wide for wide in widest if own <= wide) for own in axes]
        parts = []
        for wide in widest:
            shape = [
                size if axis in wide else 1
                for axis, size in enumerate((len(self.periods), AGES, *self.shape))
            ]
            made = self._columns(predictor, self._rows(name, shape, formula.covariates))
            if of_offset <= wide:
                self._offsets[name] = made.offset.reshape(shape)
            if own := [column for column, at in enumerate(home) if at == wide]:
                names = [predictor.names[column] for column in own]
                parts.append(
                    _Part(names, (made.matrix @ np.eye(len(made.names))[:, own]).reshape(*shape, len(own)))
                )
        # Those with the axes that most share come first, so that the sum stays small for as long as it can.
        return sorted(parts, key=lambda part: (part.matrix.shape[_GROUP], part.matrix.shape[_BEGAN]))

    def _columns(self, predictor: Predictor, rows: pd.DataFrame) -> Columns:
        """A B-spline or a factor has no value in states that nobody was in, such as a mother's at 12.

        Those take the nearest that was seen, unless whole years of age are missing at either end.
        """
        try:
            return predictor.formula.columns(rows, predictor.learnt)
        except DataError as error:
            acting = predictor.acts_on(self._fitted)
            seen = self._fitted if acting is None else self._fitted[acting]
            youngest = FIRST_AGE / 2 + (1 if predictor.parameter.name == "first" else 6)
            if "age" in rows and (seen["age"].max() < END_AGE / 2 - 1 or seen["age"].min() > youngest):
                raise DataError(
                    f"The formula of {predictor.parameter.name} must hold at ages that the survey did not "
                    f"see. Use cr(), which goes on as a line. {error}"
                ) from None
            within = {n: rows[n].clip(seen[n].min(), seen[n].max()) for n in rows if n in COVARIATES}
            return predictor.formula.columns(rows.assign(**within), predictor.learnt)

    def _rows(self, parameter: str, shape: list[int], names: Sequence[str]) -> pd.DataFrame:
        period, age, waited, group, began, family = np.indices(shape).reshape(6, -1)
        # The childless have no later births, and log(parity) has no value for them.
        if parameter == "later":
            family = np.maximum(family, 1)
        parity, sons, daughters = self.families.rows[:, family]
        states = States(
            FIRST_AGE + age, 1 + waited, began, parity, sons, daughters, 2 * np.array(self.periods)[period]
        )
        rows = self.groups.take(group).reset_index(drop=True)
        return rows.assign(**{name: 1.0 * COVARIATES[name](states) for name in names if name in COVARIATES})

    def chain(self, values: Mapping[str, Floats], ago: int = 0, dtype: DTypeLike = np.float64) -> Chain:
        """``values`` has each coefficient and plain parameter, with an entry per draw."""
        draws, period = len(next(iter(values.values()))), self.periods.index(ago)
        first, later, twins, male = (
            self._chances(name, values, draws, period, dtype)
            for name in ("first", "later", "twins", "p_male")
        )
        shape = (draws, AGES, *self.shape)
        chance = later if later.shape == shape else np.broadcast_to(later, shape).copy()
        chance[..., 0] = first[..., 0]
        return Chain(self.families, chance, twins[:, :, 0], male[:, :, 0])

    def _chances(
        self, name: str, values: Mapping[str, Floats], draws: int, period: int, dtype: DTypeLike
    ) -> Floats:
        if name not in self._parts:
            return values[name].astype(dtype).reshape(draws, 1, 1, 1, 1, 1)
        negative_logit = -self._offsets[name][[min(period, len(self._offsets[name]) - 1)]].astype(dtype)
        for names, matrix in self._parts[name]:
            own = matrix[min(period, len(matrix) - 1)]
            coefficients = np.array([values[n] for n in names]).T
            linear = coefficients @ own.reshape(-1, len(names)).T
            negative_logit = negative_logit - linear.astype(dtype).reshape(draws, *own.shape[:-1])
        with np.errstate(over="ignore"):
            odds = np.exp(negative_logit, out=negative_logit)
        odds += 1
        return np.reciprocal(odds, out=odds)


def place(schedule: Schedule, states: States, group: Ints) -> tuple[Ints, Ints, Ints, Ints]:
    """Where these women lie among those of their age."""
    family = schedule.families.of(states.parity, states.sons, states.daughters)
    return states.waited - 1, group, np.minimum(states.began, schedule.shape[2] - 1), family


def _axes_of(covariates: Sequence[str]) -> frozenset[int]:
    return frozenset(_AXES.get(name, _FAMILY) if name in COVARIATES else _GROUP for name in covariates)
