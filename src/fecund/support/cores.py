"""Shares independent pieces of work among the machine's cores."""

import atexit
import io
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from functools import cache
from itertools import chain, islice
from pathlib import Path
from types import FunctionType
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from fecund.support.caches import changed_since_import, source_files
from fecund.support.errors import DataError
from fecund.version import __version__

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


# -- Shares work that holds Python's lock with other interpreters, on any system and from any program.
#
# A worker is a new Python that imports fecund and nothing of the user's, so a script needs no guard. This
# process never waits for one to start: it works through the pieces itself, and workers take those that are
# left. Whatever a worker cannot be sent, or fails at, or warns about, is done here.

# Starting a worker takes about this many seconds, so none is started for less work than that.
_PATIENCE = 0.5
_IDLE_SECONDS = 120
# A user's own code may depend on the state of this process, which a worker does not have.
_SENT = {"fecund", "numpy", "pandas", "pyarrow", "scipy", "formulaic", *sys.stdlib_module_names}
_PROGRAM = (
    "import gc, pickle, sys; gc.set_threshold(100_000); sys.path[:] = pickle.load(sys.stdin.buffer); "
    "import fecund.face.model, fecund.data.workers as workers; workers.serve()"
)
_IDENTITY = __version__, np.__version__, __file__


def in_workers(
    work: Callable[[Piece], Done], pieces: Iterable[Piece], meanwhile: Callable[[], object] | None = None
) -> Iterator[Done]:
    """``map``, for work with no effect but its result. The first piece to fail, in order, raises.

    How the work is cut into pieces must not depend on the number of cores, or the results might.
    ``meanwhile`` is something slow that this process has to do anyway, while workers make a start.
    """
    pieces = iter(pieces)
    if len(first := list(islice(pieces, 2))) < 2:
        yield from map(work, first)
        return
    job = _Job(work, chain(first, pieces), available_cores() - 1 if _can_start() else 0, bool(meanwhile))
    try:
        if meanwhile and job.helpers:
            meanwhile()
        yield from job.results()
    finally:
        job.close()


def beside(work: Callable[[Piece], Done], pieces: Iterable[Piece], own: Callable[[], object]) -> list[Done]:
    """``in_workers``, while this process does its ``own`` work, once, whether or not any worker can help."""
    once = cache(own)
    done = list(in_workers(work, pieces, once))
    once()
    return done


def _can_start() -> bool:
    """Not where Python is inside another program, or is itself one of a pool's processes."""
    in_pool = "multiprocessing" in sys.modules and sys.modules["multiprocessing"].parent_process()
    is_python = Path(sys.executable or "").name.lower().startswith("python") and not hasattr(sys, "frozen")
    return is_python and not in_pool


def _do(work: Callable[[Piece], Done], piece: Piece) -> Done:
    with on_one_core(), without_algebra_threads():
        return work(piece)


def _is_same_in_a_worker(code: type | FunctionType) -> bool:
    """Not so for a user's code, nor for a class of ours in which a user has replaced a function."""
    package = code.__module__.partition(".")[0]
    if package != "fecund" or not isinstance(code, type):
        return package in _SENT
    members = (getattr(code, name, None) for name in dir(code) if not name.startswith("_"))
    modules = (member.__globals__["__name__"] for member in members if isinstance(member, FunctionType))
    return all(module.partition(".")[0] in _SENT for module in modules)


class _OursOnly(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type | FunctionType) and not _is_same_in_a_worker(value):
            raise pickle.PicklingError(f"{value!r} stays in this process")
        return NotImplemented


def _packed(value: Any) -> bytes:
    _OursOnly(stream := io.BytesIO(), pickle.HIGHEST_PROTOCOL).dump(value)
    return stream.getvalue()


class _Worker:
    idle: ClassVar[list["_Worker"]] = []
    every: ClassVar[set["_Worker"]] = set()
    # The seconds of work that could have been shared since the last one was started.
    unshared: ClassVar[float] = 0.0

    def __init__(self) -> None:
        self._process: Any = subprocess.Popen(
            [sys.executable, "-P", "-c", _PROGRAM],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1"),
            # An interrupt is for this process alone, and Windows is to open no console.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
        _Worker.every.add(self)
        _Worker.unshared = 0.0

    @classmethod
    def waiting(cls) -> "_Worker | None":
        with suppress(IndexError):
            while (worker := cls.idle.pop())._process.poll() is not None:
                worker.end()
            return worker
        return None

    def ask(self, message: Any) -> Any:
        try:
            pickle.dump(message, self._process.stdin, pickle.HIGHEST_PROTOCOL)
            self._process.stdin.flush()
            return pickle.load(self._process.stdout)
        except BaseException:
            # Its next answer could be to the wrong question.
            self.end()
            raise

    def end(self) -> None:
        _Worker.every.discard(self)
        self._process.kill()
        self._process.wait()
        for pipe in (self._process.stdin, self._process.stdout):
            with suppress(OSError):
                pipe.close()


class _Job(Generic[Piece, Done]):
    """Each helper is a thread that feeds one worker. It starts the next helper if pieces are still left."""

    def __init__(
        self, work: Callable[[Piece], Done], pieces: Iterator[Piece], helpers: int, now: bool
    ) -> None:
        self._work, self.helpers, self._began = work, helpers, time.monotonic()
        self._patience = 0.0 if now else _PATIENCE - _Worker.unshared
        self._pieces, self._state, self._over = enumerate(pieces), threading.Condition(), threading.Event()
        # By position: the pieces that workers have, those they gave back, and the results so far.
        self._sent: dict[int, _Worker] = {}
        self._returned: dict[int, Piece] = {}
        self._done: dict[int, Done] = {}
        self._fault: Exception | None = None
        self._add_helper(0)

    def results(self) -> Iterator[Done]:
        position, failed = 0, dict[int, Exception]()
        while position not in failed:
            if position in self._done:
                yield self._done.pop(position)
                position += 1
                continue
            with self._state:
                if position in self._returned:
                    taken: Any = position, self._returned.pop(position)
                elif position in self._done:
                    continue
                elif (taken := self._next()) is None:
                    if position not in self._sent:
                        failed[position] = self._fault or StopIteration()
                    else:
                        self._state.wait(0.2)
                    continue
            try:
                self._done[taken[0]] = _do(self._work, taken[1])
            except Exception as error:
                failed[taken[0]] = error
                self._over.set()
        if not isinstance(failed[position], StopIteration):
            raise failed[position]

    def close(self) -> None:
        with self._state:
            self._over.set()
            abandoned = list(self._sent.values())
        for worker in abandoned:
            worker.end()
        _Worker.unshared += time.monotonic() - self._began

    def _next(self) -> tuple[int, Piece] | None:
        try:
            if not self._over.is_set():
                return next(self._pieces)
        except StopIteration:
            pass
        except Exception as error:
            self._fault = error
        self._over.set()
        return None

    def _add_helper(self, number: int) -> None:
        if number < self.helpers:
            with suppress(RuntimeError):
                threading.Thread(target=self._help, name="fecund", args=(number,), daemon=True).start()

    def _help(self, number: int) -> None:
        due = time.monotonic() + (_PATIENCE / 5 if number else self._patience)
        while not self._over.is_set():
            worker = _Worker.waiting()
            if worker or (time.monotonic() >= due and len(_Worker.every) < self.helpers):
                break
            self._over.wait(0.05)
        else:
            return
        # Nothing that goes wrong here loses anything: the piece goes back.
        with suppress(Exception):
            work = _packed(self._work)
            # A new worker would load the files as they are now, and not the code that runs here.
            if worker is None and changed_since_import(source_files()):
                return
            self._add_helper(number + 1)
            if worker is None:
                worker = _Worker()
                if worker.ask(sys.path) != _IDENTITY:
                    worker.end()
            while worker in _Worker.every and self._feed(worker, work):
                pass
        if worker in _Worker.every:
            _Worker.idle.append(worker)

    def _feed(self, worker: _Worker, work: bytes) -> bool:
        with self._state:
            if (taken := self._next()) is None:
                return False
            (position, piece), done = taken, []
            self._sent[position] = worker
        try:
            if answer := worker.ask((work, _packed(piece))):
                done.append(pickle.loads(answer))
        finally:
            with self._state:
                if done:
                    self._done[position] = done[0]
                else:
                    self._returned[position] = piece
                del self._sent[position]
                self._state.notify()
        return bool(done)


def serve() -> None:
    """The life of a worker. It ends with its parent, or after some time without work."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    answer: Any = _IDENTITY
    while True:
        pickle.dump(answer, answers, pickle.HIGHEST_PROTOCOL)
        answers.flush()
        (idle := threading.Timer(_IDLE_SECONDS, os.kill, [os.getpid(), signal.SIGTERM])).start()
        try:
            work, piece = pickle.load(sys.stdin.buffer)
        finally:
            idle.cancel()
        answer = None
        with suppress(Exception), warnings.catch_warnings(record=True) as warned:
            done = _do(pickle.loads(work), pickle.loads(piece))
            answer = None if warned else _packed(done)


@atexit.register
def _end_all() -> None:
    for worker in list(_Worker.every):
        worker.end()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_Worker.idle.clear)
    os.register_at_fork(after_in_child=_Worker.every.clear)
