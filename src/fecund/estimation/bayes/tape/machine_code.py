"""Keeps compiled functions in Numba's cache, and compiles again whatever is damaged there.

Numba itself trusts its files. An empty one stops every later run, and one with a few wrong bytes would be
run as machine code. So each entry carries a checksum, which is compared before anything is loaded.
"""

import hashlib
import inspect
import linecache
import logging
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from types import FunctionType
from typing import Any

import llvmlite
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.ccallback import CFunc
from numba.core.serialize import dumps
from numba.core.typing import Signature


class _WithChecksum(CompileResultCacheImpl):
    def __init__(self, function: FunctionType) -> None:
        super().__init__(function)
        # Numba knows a source file only by its size and date.
        source = "".join(linecache.getlines(inspect.getfile(function), function.__globals__))
        self._origin = f"{function.__qualname__} {llvmlite.__version__} {source}".encode()

    def _checksum(self, code: bytes) -> bytes:
        return hashlib.sha256(self._origin + code).digest()

    def reduce(self, compiled: Any) -> tuple[bytes, bytes]:
        code = dumps(super().reduce(compiled))
        return self._checksum(code), code

    def rebuild(self, target_context: Any, entry: tuple[bytes, bytes]) -> Any:
        checksum, code = entry
        if checksum != self._checksum(code):
            raise ValueError("the checksum differs")
        return super().rebuild(target_context, pickle.loads(code))


class _RepairingCache(FunctionCache):
    _impl_class = _WithChecksum

    def load_overload(self, signature: Signature, target_context: Any) -> Any:
        try:
            return super().load_overload(signature, target_context)
        except Exception:  # Unpickling a damaged file can fail in any way.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Signature, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception:  # Saving reads the index too, which may be beyond repair.
            _warn_of_no_cache(self.cache_path)


class _Callback(CFunc):
    def enable_caching(self) -> None:
        try:
            self._cache = _RepairingCache(self.__wrapped__)
        except (RuntimeError, OSError):  # Numba found no folder that it can write.
            _warn_of_no_cache("any of Numba's folders")


def cached_cfunc(signature: Signature) -> Callable[[Any], Any]:
    """``numba.cfunc(signature, cache=True)``, which works whatever the state of the cache."""

    def compiled(function: FunctionType) -> CFunc:
        callback = _Callback(function, (signature.args, signature.return_type), locals={}, options={})
        callback.enable_caching()
        callback.compile()
        return callback

    return compiled


@cache
def _warn_of_no_cache(where: str) -> None:
    """Once, though several functions meet the same fault."""
    logging.getLogger("fecund").warning(
        "Compiled code cannot be kept in %s, so each run compiles it again. To save those seconds, name a "
        "writable folder in the environment variable NUMBA_CACHE_DIR.",
        where,
    )
