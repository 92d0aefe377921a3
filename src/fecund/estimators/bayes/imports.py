"""Imports PyMC and its companions without the warnings that do not concern fecund's users."""

import logging
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from fecund.data.caches import writable_caches

with writable_caches(), warnings.catch_warnings():
    warnings.filterwarnings("ignore", message=r"\s*ArviZ is undergoing", category=FutureWarning)
    _arviz_log = logging.getLogger("arviz")
    _arviz_log.setLevel(max(_arviz_log.level, logging.WARNING))
    import nutpie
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

__all__ = ["nutpie", "pm", "pt", "pytensor", "using_pytensor"]

# PyTensor keeps state in its operations and its settings.
_lock = threading.RLock()


@contextmanager
def using_pytensor() -> Iterator[None]:
    """In double precision, and without a compiler, so that PyTensor's cache on disk plays no part."""
    with _lock, pytensor.config.change_flags(cxx="", floatX="float64"):
        yield
