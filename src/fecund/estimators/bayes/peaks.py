"""Finds a posterior's peaks, and the normal law that approximates each."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from fecund.data.arrays import Floats
from fecund.data.errors import DataError
from fecund.estimators.bayes.density import Peak
from fecund.numerics.ops import IMPOSSIBLE

LogDensity = Callable[[Floats], tuple[float, Floats]]

# In logs: the least mass that counts beside the heaviest peak's, and how much higher than every
# approximation a shoulder is.
_LIGHTEST, _UNFORESEEN = np.log(1e-4), 10.0
_MOST = 5


def find_peaks(density: LogDensity, guesses: list[Floats]) -> list[Peak]:
    """The heaviest first. The shoulder of a bent ridge counts as one, since chains seldom turn the bend."""
    scale = max(min(abs(density(guesses[0])[0]), 1e12), 1.0)
    with np.errstate(all="ignore"):
        paths = [_climb(density, guess, scale) for guess in guesses]
        tops = _by_mass([_approximated(density, path[-1]) for path in paths])
        if not (highest := density(tops[0].centre)[0]) > IMPOSSIBLE:
            raise DataError(
                "The priors give these data no probability. Widen them, or estimate a held parameter."
            )
        peaks, least = tops[:1], tops[0].log_mass + _LIGHTEST
        for top in tops[1:]:
            if top.log_mass > least and _distance(top.centre, peaks) > 1:
                peaks.append(top)
        passed = [(point, highest - density(point)[0]) for path in paths for point in path]
        passed = [(point, fall) for point, fall in passed if fall < -_LIGHTEST]
        while len(peaks) < _MOST:
            passed = [(x, fall) for x, fall in passed if _distance(x, peaks) ** 2 / 2 > fall + _UNFORESEEN]
            # A long tail that runs straight from a lone peak needs no help.
            bends = (highest - density((x + tops[0].centre) / 2)[0] > fall for x, fall in passed)
            shoulders = _by_mass([_approximated(density, x) for x, _ in passed])
            if not shoulders or not shoulders[0].log_mass > least or (len(peaks) == 1 and not any(bends)):
                break
            peaks.append(replace(shoulders[0], is_shoulder=True))
    return peaks


def peak_notes(peaks: list[Peak]) -> list[str]:
    if all(peak.is_shoulder or peak.log_mass < peaks[0].log_mass - np.log(100) for peak in peaks[1:]):
        return []
    return [
        "The posterior has more than one peak. The draws give each its weight, but a mean can lie between "
        "them. Look at the draws, or hold a parameter."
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
