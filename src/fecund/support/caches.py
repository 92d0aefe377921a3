"""Gives PyTensor, ArviZ and Numba a cache where the home folder cannot be written, and notices new code.

Matplotlib finds itself a private temporary folder, and says so.
"""

import atexit
import configparser
import logging
import os
import shutil
import stat
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import date
from functools import cache
from pathlib import Path

from platformdirs import user_cache_dir

from fecund import version
from fecund.support.errors import DataError
from fecund.support.paths import write_atomically

_REMEDY = (
    "Name a writable folder in the environment variables HOME, XDG_CACHE_HOME and "
    "PYTENSOR_FLAGS (as base_compiledir=FOLDER)."
)


def source_files() -> list[Path]:
    return sorted(Path(version.__file__).parent.rglob("*.py"))


def changed_since_import(paths: Iterable[Path]) -> bool:
    """As after an upgrade under a running notebook, when the files no longer say what this process runs."""
    try:
        return any(version.IMPORTED_AT < path.stat().st_mtime <= time.time() for path in paths)
    except OSError:
        return True


@contextmanager
def writable_caches() -> Iterator[None]:
    """Import those libraries in this block: they choose their folders, and write to them, on import."""
    try:
        _redirect()
        _stamp_arviz()
        yield
    except (OSError, ValueError) as error:
        # PyTensor turns the system's error into a ValueError. Without such an error, no cache is at fault.
        if not any(getattr(cause, "errno", None) for cause in (error, error.__context__)):
            raise
        raise DataError(
            f"The libraries for Bayesian fits cannot write their cache: {str(error).rstrip('.')}. {_REMEDY}"
        ) from error


def _redirect() -> None:
    if os.path.expanduser("~") == "~":  # A container's user may have no home at all.
        os.environ["USERPROFILE" if sys.platform == "win32" else "HOME"] = str(_fallback())
    if not _can_write(Path(user_cache_dir("arviz", "arviz"))):
        os.environ["XDG_CACHE_HOME"] = str(_fallback())
        os.environ.setdefault("NUMBA_CACHE_DIR", str(_fallback() / "numba"))
    if "pytensor" not in sys.modules and not _compiledir_is_chosen() and not _can_write(_usual_compiledir()):
        flag = f'base_compiledir="{(_fallback() / "pytensor").as_posix()}"'
        os.environ["PYTENSOR_FLAGS"] = ",".join(filter(None, [os.getenv("PYTENSOR_FLAGS"), flag]))


def _stamp_arviz() -> None:
    """ArviZ records its first import of each day, and fails if two processes do so at once."""
    stamp, today = Path(user_cache_dir("arviz", "arviz"), "daily_warning"), date.today().isoformat()
    with suppress(OSError, DataError):
        if not stamp.exists() or stamp.read_bytes() != today.encode():
            stamp.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(stamp, today)


def _usual_compiledir() -> Path:
    if sys.platform == "win32" and "LOCALAPPDATA" in os.environ:
        return Path(os.environ["LOCALAPPDATA"], "PyTensor")
    return Path(os.getenv("HOME") or Path.home(), ".pytensor")


def _compiledir_is_chosen() -> bool:
    settings = configparser.RawConfigParser()
    files = os.getenv("PYTENSORRC", f"~/.pytensorrc{os.pathsep}~/.pytensorrc.txt").split(os.pathsep)
    settings.read(map(os.path.expanduser, files))
    in_file = settings.has_option("global", "base_compiledir")
    return in_file or "base_compiledir" in os.getenv("PYTENSOR_FLAGS", "")


def _can_write(folder: Path) -> bool:
    """Only a trial tells: permissions do not show a read-only disk or a full quota."""
    try:
        existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
        with tempfile.TemporaryFile(dir=existing, buffering=0) as trial:
            trial.write(b"0")
    except OSError:
        return False
    return True


@cache
def _fallback() -> Path:
    folder = private_folder(Path(tempfile.gettempdir()))
    logging.getLogger("fecund").warning("The usual cache folder cannot be written, so %s is used.", folder)
    return folder


def private_folder(parent: Path) -> Path:
    """A folder that only this user can enter, since code is run from it. If it can be, it is reused."""
    if sys.platform != "win32":
        kept = parent / f"fecund-cache-{os.getuid()}"
        with suppress(OSError):
            kept.mkdir(mode=0o700, exist_ok=True)
            found = kept.lstat()
            if found.st_uid == os.getuid() and stat.filemode(found.st_mode) in ("drwx------", "drwx--S---"):
                return kept
    fresh = tempfile.mkdtemp(prefix="fecund-cache-", dir=parent)
    atexit.register(shutil.rmtree, fresh, ignore_errors=True)
    return Path(fresh)
