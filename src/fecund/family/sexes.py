"""How many of a couple's births are of one sex, when its chance of that sex follows a beta law.

``mu`` and ``theta`` have one entry per draw, and results have a row per draw.
"""

import numpy as np

from fecund.data.arrays import Floats

# Large enough to equal the limit theta = inf to every digit, without the NaN of 0 × inf.
_HUGE_THETA = 1e100


def exactly(count: int, parities: int, mu: Floats, theta: Floats) -> Floats:
    """The beta-binomial chance of ``count`` of this sex among 0, 1, … ``parities`` − 1 births."""
    mu, theta = np.broadcast_arrays(mu[:, None], np.minimum(theta, _HUGE_THETA)[:, None])
    chance = np.zeros((len(mu), parities))
    if count < parities:
        earlier, born = np.arange(count), np.arange(count, parities - 1)
        all_alike = np.prod((mu + earlier * theta) / (1 + earlier * theta), axis=1, keepdims=True)
        step = (born + 1) / (born + 1 - count) * (1 - mu + (born - count) * theta) / (1 + born * theta)
        chance[:, count:] = np.cumprod(np.hstack([all_alike, step]), axis=1)
    return chance


def fewer_than(count: int, parities: int, mu: Floats, theta: Floats) -> Floats:
    """The chance of fewer than ``count`` of this sex among 0, 1, … ``parities`` − 1 births."""
    return sum((exactly(k, parities, mu, theta) for k in range(count)), np.zeros((1, parities)))
