"""Shares independent pieces of work among the machine's cores."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, TypeVar

from fecund.data.errors import DataError

Piece = TypeVar("Piece")
Done = TypeVar("Done")

_in_worker = ContextVar("in_worker", default=False)


def available_cores() -> int:
    """Those that this process may use, or what ``FECUND_CORES`` says. Shared work is not shared again."""
    if _in_worker.get():
        return 1
    if given := os.environ.get("FECUND_CORES", "").strip():
        if not given.isdecimal() or int(given) < 1:
            raise DataError(f"FECUND_CORES is {given!r}. Set it to a whole number of 1 or more, or unset it.")
        return int(given)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def without_algebra_threads() -> Iterator[None]:
    """Threads of linear algebra would crowd shared work, and round otherwise with each number of cores."""
    with _libraries().limit(limits=1, user_api="blas"):
        yield


@contextmanager
def on_one_core() -> Iterator[None]:
    """Around a piece of shared work."""
    before = _in_worker.set(True)
    try:
        yield
    finally:
        _in_worker.reset(before)


@without_algebra_threads()
def in_threads(work: Callable[[Piece], Done], pieces: Iterable[Piece]) -> list[Done]:
    """``map``, for work that lets go of Python's lock. The first piece to fail, in order, raises.

    How the work is cut into pieces must not depend on the number of cores, or the results might.
    """
    pieces = list(pieces)
    if len(pieces) < 2 or (cores := available_cores()) == 1:
        return [work(piece) for piece in pieces]

    def as_worker(piece: Piece) -> Done:
        with on_one_core():
            return work(piece)

    pool = ThreadPoolExecutor(min(cores, len(pieces)))
    try:
        # The context carries NumPy's error state.
        running = [pool.submit(copy_context().run, as_worker, piece) for piece in pieces]
        return [future.result() for future in running]
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
