"""Shares independent pieces of work among threads, or through joblib among processes or a cluster.

How work is cut into pieces must not depend on the number of cores, or the results might.
"""

import atexit
import gc
import io
import logging
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
import traceback
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import chain, islice
from pathlib import Path
from types import FunctionType
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from fecund.support.caches import changed_since_import, source_files
from fecund.support.errors import DataError
from fecund.version import __version__

if TYPE_CHECKING:
    from joblib.parallel import Parallel, ParallelBackendBase

Piece = TypeVar("Piece")
Done = TypeVar("Done")

# About how many seconds it takes to start workers, and to hand a job to those that are running.
_START_SECONDS = 1.0
_HAND_OVER_SECONDS = 0.05
_IDLE_SECONDS = 120
# Pieces may be large and made on demand, so only this many are made early to see how much work is left.
_LOOK_AHEAD = 32
# The packages whose code is the same in a worker. A user's code may read any state of this process.
_INSTALLED = {"fecund", "numpy", "pandas", "pyarrow", "scipy", "formulaic", *sys.stdlib_module_names}

_in_worker = ContextVar("in_worker", default=False)
# A Dask worker may have several threads, but warnings are caught for a whole process at once.
_one_piece_at_a_time = threading.Lock()


def available_cores() -> int:
    """What ``FECUND_CORES`` says, or else the cores that this process and its container may use.

    Inside a piece of shared work it is 1, so that work is not shared twice.
    """
    if _in_worker.get():
        return 1
    if given := os.environ.get("FECUND_CORES", "").strip():
        if not given.isdecimal() or int(given) < 1:
            raise DataError(f"FECUND_CORES is {given!r}. Set it to a whole number of 1 or more, or unset it.")
        return int(given)
    from joblib import cpu_count

    return cpu_count()


@contextmanager
def without_algebra_threads() -> Iterator[None]:
    """Threads of linear algebra would crowd shared work, and round otherwise with each number of cores."""
    with _thread_pools(len(sys.modules)).limit(limits=1, user_api="blas"):
        yield


@lru_cache(maxsize=1)
def _thread_pools(modules_imported: int) -> ThreadpoolController:
    """The search for libraries is slow, and only an import can load a new one."""
    return ThreadpoolController()


@contextmanager
def _on_one_core() -> Iterator[None]:
    before = _in_worker.set(True)
    try:
        yield
    finally:
        _in_worker.reset(before)


def in_threads(work: Callable[[Piece], Done], pieces: Iterable[Piece]) -> list[Done]:
    """``map``, for work that lets go of Python's lock. The first piece to fail, in order, raises."""
    pieces = list(pieces)
    cores = available_cores() if len(pieces) > 1 else 1

    def in_thread(piece: Piece) -> Done:
        with _on_one_core():
            return work(piece)

    with without_algebra_threads():
        if cores == 1:
            return [work(piece) for piece in pieces]
        pool = ThreadPoolExecutor(min(cores, len(pieces)))
        try:
            # The context carries NumPy's error state.
            running = [pool.submit(copy_context().run, in_thread, piece) for piece in pieces]
            return [future.result() for future in running]
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


def in_workers(work: Callable[[Piece], Done], pieces: Iterable[Piece]) -> Iterator[Done]:
    """``map``, for work with no effect but its result. The first piece to fail, in order, raises.

    The pieces go to the backend that ``joblib.parallel_config`` has chosen, if any. Otherwise they are done
    here until the rest look long enough to repay local workers. Work that holds a user's code stays here.
    """
    pieces = iter(pieces)
    ahead = deque(islice(pieces, 2))
    if len(ahead) < 2:
        yield from map(work, ahead)
    elif (chosen := _chosen_backend()) is not None:
        yield from _on_chosen_backend(chosen, work, chain(ahead, pieces))
    else:
        yield from _on_this_machine(work, chain(ahead, pieces))


def _do(work: Callable[[Piece], Done], piece: Piece) -> Done:
    with _on_one_core(), without_algebra_threads():
        return work(piece)


# --- Where the work goes ---


def _chosen_backend() -> "Parallel | None":
    """What runs the work inside a user's ``joblib.parallel_config`` block."""
    if "joblib" not in sys.modules or _in_worker.get():
        return None
    from joblib.parallel import LokyBackend, Parallel, get_active_backend

    backend, jobs = get_active_backend()
    is_default = isinstance(backend, LokyBackend) and jobs is None
    if is_default or backend.nesting_level:
        return None
    if hasattr(backend, "client"):
        backend.submit = partial(_submit_to_dask, backend)
    return Parallel(
        n_jobs=jobs or available_cores(),
        return_as="generator" if backend.supports_return_generator else "list",
    )


def _submit_to_dask(
    backend: "ParallelBackendBase", batch: object, callback: Callable[[object], None]
) -> Future[object]:
    """joblib 1.6 is not called back when Dask gives up on a task whose worker died, and waits for ever."""

    def report_failure(future: Future[object]) -> None:
        if (error := future.exception()) is not None:
            callback(error)

    future: Future[object] = type(backend).submit(backend, batch, callback)
    future.add_done_callback(report_failure)
    return future


def _on_chosen_backend(
    parallel: "Parallel", work: Callable[[Piece], Done], pieces: Iterator[Piece]
) -> Iterator[Done]:
    packed_work = _packed(work)
    if packed_work is None:
        logging.getLogger("fecund").warning(
            "This work uses your own code, which may differ in another process. It is done here, and not "
            "by joblib's backend."
        )
        return (_do(work, piece) for piece in pieces)
    return _shared(parallel, work, packed_work, pieces)


@dataclass
class _LocalWorkers:
    """What says whether a job should go to processes on this machine, which joblib keeps between jobs."""

    last_used: float = -np.inf
    # The seconds that workers would have saved since they last ran. Many short jobs repay them too.
    seconds_missed: float = 0.0

    def would_repay(self, seconds_saved: float) -> bool:
        if time.monotonic() - self.last_used < _IDLE_SECONDS:
            return seconds_saved > _HAND_OVER_SECONDS
        return seconds_saved > _HAND_OVER_SECONDS and seconds_saved + self.seconds_missed > _START_SECONDS


_local_workers = _LocalWorkers()


def _on_this_machine(work: Callable[[Piece], Done], pieces: Iterator[Piece]) -> Iterator[Done]:
    ahead = deque(islice(pieces, _LOOK_AHEAD))
    seconds: list[float] = []
    while ahead and not _is_worth_sharing(seconds, len(ahead)):
        began = time.perf_counter()
        done = _do(work, ahead.popleft())
        seconds.append(time.perf_counter() - began)
        yield done
        ahead.extend(islice(pieces, 1))
    if not ahead:
        _local_workers.seconds_missed += _seconds_saved(seconds, len(seconds) - 1)
        return
    packed_work = _packed(work) if _can_start_workers() else None
    if packed_work is None:
        yield from (_do(work, piece) for piece in chain(ahead, pieces))
        return
    _local_workers.seconds_missed = 0.0
    for done in _shared(_local_backend(), work, packed_work, chain(ahead, pieces)):
        _local_workers.last_used = time.monotonic()
        yield done


def _is_worth_sharing(seconds: list[float], pieces_ahead: int) -> bool:
    """Judge the rest of a job by the ``seconds`` that its pieces have taken so far."""
    if not seconds or (len(seconds) == 1 and seconds[0] < 2 * _START_SECONDS):
        return False  # The first piece may have been slow only because it imported libraries.
    # A job whose end is not in sight is taken to be no more than half done.
    pieces_left = max(pieces_ahead, len(seconds)) if pieces_ahead == _LOOK_AHEAD else pieces_ahead
    return _local_workers.would_repay(_seconds_saved(seconds, pieces_left))


def _seconds_saved(seconds: list[float], pieces: int) -> float:
    recent = seconds[1:][-_LOOK_AHEAD:] or seconds
    in_turn = pieces * sum(recent) / len(recent)
    if in_turn < _HAND_OVER_SECONDS:
        return 0.0  # Quick jobs need not import joblib to count the cores.
    return in_turn * (1 - 1 / min(available_cores(), pieces))


def _can_start_workers() -> bool:
    from joblib.parallel import get_active_backend

    # Python may be embedded in another program, which must not be started again.
    is_python = Path(sys.executable or "").name.lower().startswith("python") and not hasattr(sys, "frozen")
    is_in_a_pool = multiprocessing.parent_process() is not None or get_active_backend()[0].nesting_level
    # A new worker would load the files as they are now, and not the code that runs here.
    return is_python and not is_in_a_pool and not changed_since_import(source_files())


def _local_backend() -> "Parallel":
    from joblib.parallel import LokyBackend, Parallel

    return Parallel(
        n_jobs=available_cores(),
        backend=LokyBackend(inner_max_num_threads=1),
        return_as="generator",
        idle_worker_timeout=_IDLE_SECONDS,
        initializer=_prepare_local_worker,
    )


# --- Sending pieces, and receiving what came of them ---


@dataclass
class _Outcome(Generic[Done]):
    """A piece's error travels as data, since joblib would raise whichever came first in time."""

    results: list[Done]
    error: Exception | None
    warned: list[tuple[Warning | str, type[Warning], str, int]]

    def result(self) -> Done:
        for message, category, filename, line in self.warned:
            _warn_again(message, category, filename, line)
        if self.error is not None:
            raise self.error
        return self.results[0]


def _shared(
    parallel: "Parallel", work: Callable[[Piece], Done], packed_work: bytes, pieces: Iterator[Piece]
) -> Iterator[Done]:
    from joblib import delayed

    kept_here: dict[int, Piece] = {}
    error_state = np.geterr()

    def tasks() -> Iterator[object]:
        for position, piece in enumerate(pieces):
            packed_piece = _packed(piece)
            if packed_piece is None:
                kept_here[position] = piece
            yield delayed(_do_in_worker)(__version__, packed_work, packed_piece, error_state)

    with _without_working_folder_on_path():
        outcomes = parallel(tasks())
    try:
        for position, outcome in enumerate(outcomes):
            yield _do(work, kept_here.pop(position)) if outcome is None else outcome.result()
    finally:
        if parallel.return_generator:
            # Closing stops the pieces that are left, and joblib would warn that they were not used.
            with warnings.catch_warnings(action="ignore"):
                outcomes.close()


@contextmanager
def _without_working_folder_on_path() -> Iterator[None]:
    """Workers start with ``python -m``, and would import a file such as random.py from the user's folder."""
    if os.environ.get("PYTHONSAFEPATH"):
        yield
        return
    os.environ["PYTHONSAFEPATH"] = "1"
    try:
        yield
    finally:
        os.environ.pop("PYTHONSAFEPATH", None)


def _packed(value: object) -> bytes | None:
    """The value for a worker, or None if it holds a user's code or cannot be pickled."""
    stream = io.BytesIO()
    try:
        _InstalledCodeOnly(stream, pickle.HIGHEST_PROTOCOL).dump(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return None
    return stream.getvalue()


class _InstalledCodeOnly(pickle.Pickler):
    """joblib could send a notebook's classes, but a worker would miss edits to the modules that they use."""

    def reducer_override(self, value: object) -> Any:
        if isinstance(value, type | FunctionType) and not _is_same_in_a_worker(value):
            raise pickle.PicklingError(f"{value!r} stays in this process")
        return NotImplemented


def _is_same_in_a_worker(code: type | FunctionType) -> bool:
    """Not so for a user's code, nor for a class of ours in which a user has replaced a function."""
    package = code.__module__.partition(".")[0]
    if package != "fecund" or not isinstance(code, type):
        return package in _INSTALLED
    members = (getattr(code, name, None) for name in dir(code) if not name.startswith("_"))
    modules = (member.__globals__["__name__"] for member in members if isinstance(member, FunctionType))
    return all(module.partition(".")[0] in _INSTALLED for module in modules)


def _warn_again(message: Warning | str, category: type[Warning], filename: str, line: int) -> None:
    """Give a worker's warning as if it arose here, so that the user's filters apply to it."""
    for name, module in list(sys.modules.items()):
        members = getattr(module, "__dict__", {})
        if members.get("__file__") == filename:
            already_shown = members.setdefault("__warningregistry__", {})
            warnings.warn_explicit(message, category, filename, line, name, already_shown)
            return
    warnings.warn_explicit(message, category, filename, line)


# --- Inside a worker ---


def _do_in_worker(
    version: str, packed_work: bytes, packed_piece: bytes | None, error_state: Mapping[str, Any]
) -> _Outcome[object] | None:
    if version != __version__:
        raise DataError(
            f"A worker has fecund {__version__}, and this program has {version}. Install the same on both."
        )
    if packed_piece is None:
        return None
    outcome: _Outcome[object] = _Outcome([], None, [])
    with _one_piece_at_a_time:
        work, piece = pickle.loads(packed_work), pickle.loads(packed_piece)
        with warnings.catch_warnings(record=True, action="default") as caught, np.errstate(**error_state):
            try:
                outcome.results.append(_do(work, piece))
            except Exception as error:
                if not isinstance(error, DataError):
                    error.add_note(f"In a worker:\n{traceback.format_exc()}")
                outcome.error = error
    outcome.warned = [(each.message, each.category, each.filename, each.lineno) for each in caught or ()]
    return outcome


def _prepare_local_worker() -> None:
    # Ctrl-C is for the user's process, where joblib then ends the workers.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # Python would spend much of a short life searching its libraries for garbage.
    gc.set_threshold(100_000)
    gc.callbacks.append(_freeze_imports)
    atexit.register(gc.freeze)
    threading.Thread(target=_end_with_parent, args=(os.getppid(),), daemon=True).start()


def _freeze_imports(phase: str, _: object) -> None:
    """joblib collects garbage every second, and need not search what has been imported each time."""
    if phase == "stop":
        _freeze_once(len(sys.modules))


@lru_cache(maxsize=1)
def _freeze_once(modules_imported: int) -> None:
    gc.freeze()


def _end_with_parent(parent: int) -> None:
    """A program that is killed cannot end its workers, which would keep its output open for minutes."""
    while os.getppid() == parent:
        time.sleep(0.5)
    os.kill(os.getpid(), signal.SIGTERM)
