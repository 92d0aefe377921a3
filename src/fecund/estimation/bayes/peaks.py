"""Finds a posterior's peaks, and the normal law that approximates each."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from fecund.numerics.ops import IMPOSSIBLE
from fecund.support.arrays import Floats
from fecund.support.errors import DataError
from fecund.support.notes import Note

# Gives the log density at a point, and its gradient.
LogDensity = Callable[[Floats], tuple[float, Floats]]

# The log of the least mass that counts, as a share of the heaviest peak's.
_LIGHTEST = np.log(1e-4)
# A shoulder's log density is this much higher than every approximation says.
_SHOULDER_HEIGHT = 10.0
_MOST_PEAKS = 5


@dataclass(frozen=True)
class Peak:
    """The model's vector is ``centre`` + ``root`` · z near it. A short root leaves the last of z unscaled."""

    centre: Floats
    root: Floats
    log_mass: float = 0.0
    is_shoulder: bool = False

    @property
    def log_volume(self) -> float:
        return float(np.linalg.slogdet(self.root)[1])


def find_peaks(density: LogDensity, guesses: list[Floats]) -> list[Peak]:
    """The heaviest first. The shoulder of a bent ridge counts as one, since chains seldom turn the bend."""
    scale = max(min(abs(density(guesses[0])[0]), 1e12), 1.0)
    with np.errstate(all="ignore"):
        paths = [_climb(density, guess, scale) for guess in guesses]
        tops = _by_mass([_approximated(density, path[-1]) for path in paths])
        highest = density(tops[0].centre)[0]
        if not highest > IMPOSSIBLE:
            raise DataError(
                "The priors give these data no probability. Widen them, or estimate a held parameter."
            )
        peaks = tops[:1]
        least = tops[0].log_mass + _LIGHTEST
        for top in tops[1:]:
            if top.log_mass > least and _distance(top.centre, peaks) > 1:
                peaks.append(top)
        passed = [(point, highest - density(point)[0]) for path in paths for point in path]
        passed = [(point, fall) for point, fall in passed if fall < -_LIGHTEST]
        while len(peaks) < _MOST_PEAKS:
            passed = [
                (x, fall) for x, fall in passed if _distance(x, peaks) ** 2 / 2 > fall + _SHOULDER_HEIGHT
            ]
            shoulders = _by_mass([_approximated(density, x) for x, _ in passed])
            if not shoulders or not shoulders[0].log_mass > least:
                break
            # A long tail that runs straight from a lone peak needs no help.
            bends = (highest - density((x + tops[0].centre) / 2)[0] > fall for x, fall in passed)
            if len(peaks) == 1 and not any(bends):
                break
            peaks.append(replace(shoulders[0], is_shoulder=True))
    return peaks


def peak_notes(peaks: list[Peak]) -> list[Note]:
    if all(peak.is_shoulder or peak.log_mass < peaks[0].log_mass - np.log(100) for peak in peaks[1:]):
        return []
    return [
        Note.warning(
            "several_peaks",
            "The posterior has more than one peak. The draws give each its weight, but a mean can lie "
            "between them. Look at the draws, or hold a parameter.",
        )
    ]


def _by_mass(peaks: list[Peak]) -> list[Peak]:
    return sorted(peaks, key=lambda peak: -np.nan_to_num(peak.log_mass, nan=-np.inf))


def _distance(point: Floats, peaks: list[Peak]) -> float:
    """To the nearest peak, in its standard deviations."""
    return min(float(np.linalg.norm(np.linalg.solve(peak.root, point - peak.centre))) for peak in peaks)


def _climb(density: LogDensity, guess: Floats, scale: float) -> list[Floats]:
    """The points on the way to a top, and that top."""

    def objective(vector: Floats) -> tuple[float, Floats]:
        logp, gradient = density(vector)
        usable = logp > IMPOSSIBLE and np.isfinite(gradient).all()
        return (-logp / scale, -gradient / scale) if usable else (1e10, np.zeros(len(guess)))

    return minimize(objective, guess, jac=True, options={"gtol": 1e-3 / scale, "return_all": True}).allvecs


def _approximated(density: LogDensity, point: Floats) -> Peak:
    steps = 1e-5 * np.eye(len(point))
    hessian = np.array([density(point - step)[1] - density(point + step)[1] for step in steps]) / 2e-5
    curvature, axes = np.linalg.eigh(np.nan_to_num(hessian + hessian.T, posinf=0, neginf=0) / 2)
    spread = np.maximum(np.abs(curvature), 0.25) ** -0.5
    return Peak(point, axes * spread, np.log(spread).sum() + density(point)[0])
