"""Turns models and fits into arrays of parameters, and remembers work that scenarios share."""

import zlib
from collections.abc import Callable, Hashable
from typing import Any, TypeAlias, TypeVar

import numpy as np

from fecund.estimation.fit import Fit, result_of
from fecund.estimation.model import Model
from fecund.support.arrays import Floats
from fecund.support.limits import MAX_DRAWS, whole_number

ModelOrFit: TypeAlias = Model | Fit
Computed = TypeVar("Computed")


class Sampler:
    """The parameters of every input: ``draws`` values for a fit, or one where nothing varies.

    A fit's draws are seeded by its data, model and method, so one fit gives the same draws wherever it is
    used, and fits that differ in these give independent ones. Without ``draws``, a fit gives its estimates.
    """

    def __init__(self, draws: int | None = None, seed: int = 0, method: str | None = None) -> None:
        self.draws = None if draws is None else whole_number("draws", draws, 1, MAX_DRAWS)
        self._seed = whole_number("seed", seed, 0, 2**63)
        self.method = method
        self._results: dict[tuple[Hashable, ...], tuple[object, Any]] = {}

    @property
    def rows(self) -> int:
        """How many rows it adds to an array that is by draw."""
        return self.draws or 1

    def once(self, owner: object, key: tuple[Hashable, ...], compute: Callable[[], Computed]) -> Computed:
        """The result of ``compute``, worked out once for each object and key."""
        full_key = (id(owner), *key)
        if full_key not in self._results:
            # Keeping the owner stops its id from passing to another object.
            self._results[full_key] = owner, compute()
        return self._results[full_key][1]

    def normal(self, count: int) -> Floats:
        """Standard normal values, by draw: the same for every caller, and independent of every fit's."""
        if self.draws is None:
            return np.zeros((1, count))
        from scipy.special import ndtri
        from scipy.stats.qmc import Halton

        # Evenly spread points make bands vary less with the seed.
        return ndtri(Halton(count, seed=self._seed).random(self.draws))

    def params(self, source: ModelOrFit) -> dict[str, Floats]:
        """Each parameter of a model or fit that has a value."""
        return self.once(source, ("params",), lambda: self._params(source))

    def _params(self, source: ModelOrFit) -> dict[str, Floats]:
        values = {name: np.array([v], dtype=float) for name, v in source.params.items() if v is not None}
        if self.draws is not None and isinstance(source, Fit) and len(source.estimated):
            # Cases of one fit share its draws, so that a difference between them has its own band.
            entropy = [self._seed, _fingerprint(source)]
            seed = int(np.random.SeedSequence(entropy).generate_state(1)[0])
            drawn = source.draws(self.draws, seed, self.method)[list(source.estimated)].to_numpy(float)
            values |= dict(zip(source.estimated, drawn.T, strict=True))
        return values


def _fingerprint(fit: Fit) -> int:
    """Of what was fitted, and not of the estimates, whose last bits differ between machines."""
    whole = result_of(fit).whole
    # So may those of weighted counts, and of values that are held at other estimates.
    given = [f"{name} {value or 0:.6g}" for name, value in whole.law.params.items()]
    table = np.column_stack([whole.table.cells, whole.table.count]).astype("<f4")
    return zlib.crc32(ascii([whole.law.name, whole.method, *whole.names, *given]).encode() + table.tobytes())
