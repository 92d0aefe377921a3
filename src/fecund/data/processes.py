"""Shares work that holds Python's lock among copies of this process."""

import gc
import multiprocessing
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
from contextlib import suppress
from typing import Any

from fecund.data.cores import Done, Piece, available_cores

# Fewer pieces each would not repay the copying.
_FEWEST_EACH = 2
_inherited: list[Callable[[int], Any]] = []


def in_processes(work: Callable[[Piece], Done], pieces: Sequence[Piece]) -> list[Done]:
    """``map``, for work with no effect but its result, which alone is pickled.

    A fresh interpreter would take longer to start than the work does, so this needs a fork. Where that is
    not safe or not allowed, the work is done here.
    """
    workers = min(available_cores(), len(pieces) // _FEWEST_EACH)
    alone = threading.active_count() == 1 and multiprocessing.parent_process() is None
    if workers > 1 and alone and sys.platform == "linux":
        with suppress(OSError, NotImplementedError, BrokenProcessPool), warnings.catch_warnings():
            # It is about the idle threads of numerical libraries, which prepare for a fork themselves.
            warnings.filterwarnings("ignore", ".*use of fork", DeprecationWarning)
            pool = ProcessPoolExecutor(
                workers, multiprocessing.get_context("fork"), _start, (lambda at: work(pieces[at]),)
            )
            try:
                return list(pool.map(_work, range(len(pieces))))
            finally:
                pool.shutdown(cancel_futures=True)
    return [work(piece) for piece in pieces]


def _start(work: Callable[[int], Any]) -> None:
    # The parent alone answers an interrupt, and its objects need no collecting here.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.freeze()
    _inherited.append(work)


def _work(position: int) -> Any:
    return _inherited[0](position)
