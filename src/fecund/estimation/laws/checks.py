"""Tries a user's functions before anything is estimated with them."""

import numpy as np

from fecund.estimation.laws.definition import Definition
from fecund.estimation.laws.law import Law
from fecund.estimation.laws.parameters import Values
from fecund.estimation.laws.space import Space
from fecund.estimation.laws.starts import scatter
from fecund.numerics import ops
from fecund.numerics.jet import Jet
from fecund.support.arrays import Floats
from fecund.support.errors import DataError

# How far probabilities may be from adding up, through rounding or numerical integration.
TOLERANCE = 1e-6


def trial_values(space: Space) -> list[Values]:
    """The held values, with a few unremarkable ones for the free parameters."""
    rows = space.natural(space.to_working(scatter(space, 3, reach=1.0))).tolist() if space.size else [[]]
    return [space.held | dict(zip(space.names, row, strict=True)) for row in rows]


def described(values: Values) -> str:
    return ", ".join(f"{name}={value:.4g}" for name, value in values.items())


def check_derivatives(law: Law, definition: Definition, name: str, continuous: bool) -> None:
    """The derivatives carried through a function must be those of its values."""
    space = law.space
    x = np.array([0.3, 0.9, 2.1, 4.7]) if continuous else np.arange(6.0)
    point = space.to_working(scatter(space, 2, reach=1.0))
    for values in trial_values(space):
        definition.log_chance(name, values, x)
    found = definition.log_chance(name, space.jets(point)[0], x)
    for column, step in enumerate(1e-6 * np.eye(space.size)):
        above, below = (definition.log_chance(name, space.values(point + s), x) for s in (step, -step))
        by_values = (above - below) / 2e-6
        usable = np.minimum(above, below) > -100
        carried = found.gradient[..., column] if isinstance(found, Jet) else 0.0
        if (usable & (np.abs(carried - by_values) > 1e-3 * (1 + np.abs(by_values)))).any():
            raise DataError(
                f"{law.name}.{name} cannot be differentiated in {space.names[column]}: its slope does not "
                "follow its values. Write it with arithmetic and the functions of fecund.math alone."
            )


def require_numbers(function: str, values: Values, x: Floats, found: Floats) -> None:
    bad = np.isnan(found) | (found > -ops.IMPOSSIBLE)
    if bad.any():
        raise DataError(
            f"{function} is not a number at x = {np.broadcast_to(x, bad.shape)[bad][0]:g}, with "
            f"{described(values)}. Where a value cannot occur, return -fc.math.inf, by fc.math.where."
        )


def require_agreement(
    function: str, values: Values, given: Floats, implied: Floats, tolerance: float
) -> None:
    """A function that replaces a default must agree with ``logp``, which is the model."""
    given, implied = np.broadcast_arrays(given, implied)
    alike = np.isclose(given, implied, tolerance, tolerance)
    if not alike.all():
        raise DataError(
            f"{function} contradicts logp: with {described(values)} it gives {given[~alike][0]:.6g} where "
            f"logp implies {implied[~alike][0]:.6g}. Correct one of them, or remove it to use the default."
        )
