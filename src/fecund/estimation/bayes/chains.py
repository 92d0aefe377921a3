"""What the two samplers, nutpie's and PyMC's, are told and give back."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fecund.estimation.bayes.peaks import LogDensity
from fecund.numerics.ops import IMPOSSIBLE
from fecund.support.arrays import Floats
from fecund.support.errors import DataError

# Statistics of each transition, as (chains, draws), under ArviZ's names.
Stats = dict[str, np.ndarray]
STATS = ("diverging", "energy", "lp", "tree_depth", "n_steps")

# Is told what further share of the work has been done.
Advance = Callable[[float], None]


@dataclass(frozen=True)
class SamplerOptions:
    seed: int
    draws: int
    chains: int
    tune: int
    target_accept: float


def chain_seeds(rng: np.random.Generator, chains: int) -> list[int]:
    """Each chain has its own, so that it does not matter what runs beside it."""
    return rng.integers(2**63, size=chains).tolist()


def starting_point(density: LogDensity, size: int, seed: int) -> Floats:
    """A random point within 2 SDs of the peak, or nearer if the density is not finite so far out."""
    rng = np.random.default_rng(seed)
    for shrink in 0.7 ** np.arange(60):
        z = rng.uniform(-2, 2, size) * shrink
        logp, gradient = density(z)
        if IMPOSSIBLE < logp < np.inf and np.isfinite(gradient).all():
            return z
    raise DataError(
        "The posterior has no finite density and slope near its peak, so it cannot be sampled. Check "
        "that the priors allow what the data show, and that the model's formulas stay finite there."
    )


def joined(chains: list[tuple[Floats, Stats]]) -> tuple[Floats, Stats]:
    """What each chain recorded and its statistics, with the chains on a first axis."""
    stats = {name: np.array([own[name] for _, own in chains]) for name in STATS}
    return np.array([recorded for recorded, _ in chains]), stats
