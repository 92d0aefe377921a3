"""The scale on which areas are smoothed, and the units in which they are shown."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from fecund.support.arrays import Floats

LINKS = ("identity", "log", "logit")


@dataclass(frozen=True)
class Scale:
    """A value has three forms: ``linked`` for the model, plain for averaging, and ``shown`` for the user.

    A sex ratio is plain as the share of boys, linked as its logit, and shown as 100 times its odds.
    """

    link: str
    per: float = 1
    as_odds: bool = False

    def linked(self, plain: Floats) -> Floats:
        if self.link == "identity":
            return plain
        with np.errstate(divide="ignore"):
            return np.log(plain) if self.link == "log" else logit(plain)

    def plain(self, linked: Floats) -> Floats:
        if self.link == "identity":
            return linked
        return np.exp(linked) if self.link == "log" else expit(linked)

    def slope(self, plain: Floats) -> Floats:
        """Of the plain value on the linked one. The variance of a rate or a share is in proportion to it."""
        if self.link == "identity":
            return np.ones_like(plain)
        return plain if self.link == "log" else plain * (1 - plain)

    def stabilised(self, plain: Floats) -> Floats:
        """A rate or a share, transformed so that its variance does not depend on its level."""
        return 2 * np.sqrt(plain) if self.link == "log" else 2 * np.arcsin(np.sqrt(plain))

    def shown(self, plain: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return self.per * (plain / (1 - plain) if self.as_odds else plain)

    def shown_error(self, plain: Floats, error: Floats) -> Floats:
        """The standard error of a plain value, in the user's units."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.per * (error / (1 - plain) ** 2 if self.as_odds else error)

    def from_shown(self, shown: Floats) -> Floats:
        return shown / (self.per + shown) if self.as_odds else shown / self.per

    @property
    def ends(self) -> tuple[float, float]:
        """Of the values that can be shown."""
        if self.link == "identity":
            return -np.inf, np.inf
        return 0, self.per if self.link == "logit" and not self.as_odds else np.inf
