"""Imports PyMC and ArviZ, and holds everything that differs between their versions.

PyMC 5 goes with ArviZ 0, and PyMC 6 with ArviZ 1. Warnings that do not concern fecund's users are hidden.
"""

import logging
import re
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from fecund.support.arrays import Floats
from fecund.support.caches import writable_caches

with writable_caches(), warnings.catch_warnings():
    warnings.filterwarnings("ignore", message=r"\s*ArviZ is undergoing", category=FutureWarning)
    _arviz_log = logging.getLogger("arviz")
    _arviz_log.setLevel(max(_arviz_log.level, logging.WARNING))
    import arviz as az
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt

# These concern the compiler's speed, and a user can do nothing about them.
for _message in (
    "PyTensor could not link to a BLAS",
    "Cannot cache compiled function",
    r".*np.dot\(\) is faster",
):
    warnings.filterwarnings("ignore", message=_message)

__all__ = ["az", "pm", "pt", "pytensor"]

# These libraries have no types that can be checked.
Tensor: TypeAlias = Any
PyMCModel: TypeAlias = Any
ArviZData: TypeAlias = Any

_VERSION_0 = az.__version__.startswith("0.")
# PyTensor keeps state in its operations and its settings.
_using_pytensor = threading.RLock()
_changing_arviz = threading.Lock()


@contextmanager
def using_pytensor(*, with_compiler: bool = False) -> Iterator[None]:
    """In double precision. Without a compiler, PyTensor's cache on disk plays no part."""
    flags = {} if with_compiler else {"cxx": ""}
    with _using_pytensor, pytensor.config.change_flags(floatX="float64", **flags):
        yield


class ValueAndGradient(pytensor.graph.op.Op):
    """A Python function of a vector that gives a number and its gradient, as an operation of PyTensor's."""

    itypes = (pt.dvector,)
    otypes = (pt.dscalar, pt.dvector)

    def __init__(self, function: Callable[[Floats], tuple[float, Floats]]) -> None:
        self._function = function

    def perform(self, node: object, inputs: list[Floats], outputs: list[list[Floats]]) -> None:
        outputs[0][0], outputs[1][0] = map(np.asarray, self._function(inputs[0]))

    def pullback(self, inputs: list[Tensor], outputs: list[Tensor], cotangents: list[Tensor]) -> list[Tensor]:
        return [cotangents[0] * outputs[1]]

    # PyMC 5 knows it by this name.
    L_op = pullback


def quiet_draws(class_name: str) -> None:
    """PyMC 6 warns whenever draws come from Python and not from Numba, which a user cannot change."""
    warnings.filterwarnings("ignore", f"Numba will use object mode to run {re.escape(class_name)}_rv")


def from_groups(
    groups: Mapping[str, Mapping[str, np.ndarray]],
    coords: Mapping[str, list[str]],
    dims: Mapping[str, list[str]],
) -> ArviZData:
    """An InferenceData under ArviZ 0 and a DataTree under ArviZ 1."""
    labels: dict[str, Any] = {"coords": coords, "dims": dims}
    return az.from_dict(**groups, **labels) if _VERSION_0 else az.from_dict(groups, **labels)


def loo_result(
    *, elpd: float, se: float, p_loo: float, draws: int, pointwise: Floats, pareto_k: Floats, good_k: float
) -> ArviZData:
    """What ``az.loo`` returns with ``pointwise=True``."""
    from xarray import DataArray

    each, k = DataArray(pointwise, dims="case"), DataArray(pareto_k, dims="case", name="pareto_k")
    shared = {"n_samples": draws, "n_data_points": len(pointwise), "warning": not (pareto_k <= good_k).all()}
    last = {"pareto_k": k, "scale": "log", "good_k": good_k}
    if _VERSION_0:
        fields = {"elpd_loo": elpd, "se": se, "p_loo": p_loo, **shared, "loo_i": each.rename("loo_i"), **last}
        return az.ELPDData(data=list(fields.values()), index=list(fields))
    from arviz_stats import utils

    # Early releases of ArviZ 1 have one class for every kind of cross-validation.
    make = getattr(utils, "ELPDDataLOO", partial(utils.ELPDData, kind="loo"))
    return make(elpd=elpd, se=se, p=p_loo, elpd_i=each, **shared, **last)


@contextmanager
def _without_numba() -> Iterator[None]:
    """ArviZ 0 would compile a variance in every process, which takes longer than most fits."""
    with _changing_arviz:
        before, az.Numba.numba_flag = az.Numba.numba_flag, False
        try:
            yield
        finally:
            az.Numba.numba_flag = before


def diagnose(draws: Floats) -> dict[str, Floats]:
    """Rank-normalised R-hat and effective sample sizes of (chains, draws, parameters)."""
    columns = np.moveaxis(draws, -1, 0)
    with np.errstate(all="ignore"):
        if _VERSION_0:
            with _without_numba():
                rows = [(az.rhat(x), az.ess(x, method="bulk"), az.ess(x, method="tail")) for x in columns]
        else:
            from arviz_stats.base import array_stats as stats

            rows = [
                (stats.rhat(x), stats.ess(x), stats.ess(x, method="tail", prob=(0.05, 0.95))) for x in columns
            ]
    r_hat, bulk, tail = np.array(rows, dtype=float).T
    # Chains that never moved have no R-hat, and count as unmixed.
    return {
        "r_hat": np.nan_to_num(r_hat, nan=np.inf),
        "ess_bulk": np.nan_to_num(bulk),
        "ess_tail": np.nan_to_num(tail),
    }


def smoothed_log_weights(log_likelihood: Floats) -> tuple[Floats, Floats]:
    """Pareto-smoothed leave-one-out log weights, and Pareto's k, for (cases, draws)."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        if _VERSION_0:
            weights, k = az.psislw(-log_likelihood)
        else:
            from arviz_stats.base import array_stats as stats

            weights, k = stats.psislw(log_likelihood)
    return np.asarray(weights), np.asarray(k)
