"""Keeps the Bayesian fits of an analysis beside its results, so that a later run need not sample them again.

A fit is found only by a digest of all that decides it, so one that is out of date is never found. No digest
could cover all that a user's own model may read, so its fits are never kept.
"""

import hashlib
import json
import logging
import os
import platform
import re
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache, partial
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from fecund import version
from fecund.estimation.fit import Fit, result_of
from fecund.estimation.inference import storage
from fecund.estimation.model import Model, law_of
from fecund.models.catalog import find_law
from fecund.support.caches import changed_since_import, source_files
from fecund.support.errors import DataError
from fecund.support.paths import write_atomically
from fecund.support.progress import announce, progress_bar
from fecund.support.wording import escaped
from fecund.tables.table import Table, tally_of

STORE = "saved_fits"
# The key, and a seal of the key and the contents.
_NAME = re.compile(r"[0-9a-f]{32}-[0-9a-f]{16}\.json")
# Bytes of fits that a run did not use, kept in case an edit is undone. A run that stopped may yet need more.
_SPARE, _SPARE_IF_STOPPED = 20 * 2**20, 2 * 2**30
_LIBRARIES = ["numpy", "scipy", "pandas", "formulaic", "statsmodels", "numba", "llvmlite"]
_LIBRARIES += ["pymc", "pytensor", "nutpie", "arviz", "arviz-stats"]

Fits = dict[str, Fit]


class FitStore:
    """With no ``folder`` of results nothing is kept, and with ``fresh`` nothing is reused."""

    def __init__(self, folder: Path | None = None, fresh: bool = False) -> None:
        self._folder = folder and folder / STORE
        self._writable, self._fresh = folder is not None, fresh
        self._files: dict[str, list[Path]] = {}
        self._used: set[str] = set()

    @contextmanager
    def opened(self) -> Iterator[None]:
        """For one run, after which the fits that have gone longest without use are removed."""
        if self._folder and changed_since_import([*source_files(), *_installation_records()]):
            _warn(
                "fecund or a library that it uses has changed since Python started, so Bayesian fits are "
                "neither reused nor saved. Restart Python."
            )
            self._folder = None
        for path in self._listed():
            self._files.setdefault(path.name.partition("-")[0], []).append(path)
        spare = _SPARE_IF_STOPPED
        try:
            yield
            spare = _SPARE
        finally:
            self._prune(spare)

    def fit(self, name: str, model: Model, table: Table, options: Mapping[str, Any], progress: bool) -> Fit:
        """``model.fit`` by Bayes. The progress calls it ``name``."""
        if not law_of(model).is_built_in:
            return model.fit(table, "bayes", progress=progress, **options)
        key = _key(model, [table], options)
        if found := self._found({"": key}):
            announce(f"Reusing the saved posterior of {name}", progress)
            return found[""]
        return self._kept(key, model.fit(table, "bayes", progress=progress, **options))

    def fit_groups(
        self,
        name: str,
        models: Mapping[str, Model],
        tables: Mapping[str, Table],
        options: Mapping[str, Any],
        progress: bool,
    ) -> Fits:
        """A fit of each group by Bayes, with the options of ``fit_many``."""
        batches = list(_batches(models, tables, options))
        if not all(law_of(model).is_built_in for model in models.values()):
            return {group: fit for _, sample in batches for group, fit in sample(progress=progress).items()}
        fits = {group: fit for keys, _ in batches for group, fit in self._found(keys).items()}
        if fits:
            which = f" for {len(fits):,} of its {len(tables):,} groups" if len(fits) < len(tables) else ""
            announce(
                f"Reusing the saved {'posteriors' if len(fits) > 1 else 'posterior'} of {name}{which}",
                progress,
            )
        if missing := [(keys, sample) for keys, sample in batches if not keys.keys() <= fits.keys()]:
            # A lone batch shows the progress of its draws.
            with progress_bar(f"Sampling {name}", len(missing), progress and len(missing) > 1) as advance:
                for keys, sample in missing:
                    sampled = sample(progress=progress and len(missing) == 1)
                    fits |= {group: self._kept(keys[group], fit) for group, fit in sampled.items()}
                    advance(1)
        return fits

    def _found(self, keys: Mapping[str, str]) -> Fits:
        """All of these fits, or none."""
        wanted = set(keys.values())
        if not wanted <= self._files.keys() or (self._fresh and not wanted <= self._used):
            return {}
        fits = {}
        for group, key in keys.items():
            path = self._files[key][0]
            try:
                text = path.read_bytes()
                if path.name != _file_name(key, text):
                    raise DataError("it is not as fecund wrote it")
                fits[group] = Fit(storage.from_text(text, path, find_law))
            except (OSError, DataError) as error:
                _warn(f"The saved fit {path} cannot be used ({_cause(error)}), so it is sampled again.")
                return {}
            with suppress(OSError):
                os.utime(path)
        self._used |= wanted
        return fits

    def _kept(self, key: str, fit: Fit) -> Fit:
        """The fit as it will be read back, so that this run and a later one agree to the last bit."""
        text = storage.to_text(result_of(fit)).encode()
        try:
            fit = Fit(storage.from_text(text, "it", find_law))
        except DataError as error:
            _warn(f"A fit is not saved, so it will not be reused. {error}")
            return fit
        if self._folder and self._writable:
            path = self._folder / _file_name(key, text)
            try:
                self._folder.mkdir(parents=True, exist_ok=True)
                write_atomically(path, text.decode())
            except (OSError, DataError) as error:
                self._writable = False
                _warn(
                    f"Fits cannot be saved in {self._folder} ({_cause(error)}), so they will not be reused."
                )
            else:
                for earlier in set(self._files.get(key, ())) - {path}:
                    with suppress(OSError):
                        earlier.unlink()
                self._files[key] = [path]
                self._used.add(key)
        return fit

    def _listed(self) -> list[Path]:
        try:
            paths = sorted(self._folder.iterdir()) if self._folder else []
        except (FileNotFoundError, NotADirectoryError):
            return []
        except OSError as error:
            _warn(f"The saved fits in {self._folder} cannot be read ({_cause(error)}), so none is reused.")
            return []
        return [path for path in paths if _NAME.fullmatch(path.name)]

    def _prune(self, spare: int) -> None:
        unused: dict[Path, os.stat_result] = {}
        for key in self._files.keys() - self._used:
            with suppress(OSError):
                unused |= {path: path.stat() for path in self._files[key]}
        for path in sorted(unused, key=lambda path: unused[path].st_mtime_ns, reverse=True):
            spare -= unused[path].st_size
            if spare < 0:
                with suppress(OSError):
                    path.unlink()


def _batches(
    models: Mapping[str, Model], tables: Mapping[str, Table], options: Mapping[str, Any]
) -> Iterator[tuple[dict[str, str], Callable[..., Fits]]]:
    """The keys of groups that are sampled together, and a function that samples them."""
    together: dict[tuple[Model, str], dict[str, Table]] = {}
    for group, model in models.items():
        # Groups with formulas are checked against one another for their reference levels.
        joint = options.get("pool") or law_of(model).formulas
        together.setdefault((model, "" if joint else group), {})[group] = tables[group]
    for (model, alone), own in together.items():
        # A seed from the group's name, and not its place, lets other groups come and go.
        entropy = [options["seed"], zlib.crc32(alone.encode(errors="replace"))]
        seed = int(np.random.SeedSequence(entropy).generate_state(1)[0]) if alone else options["seed"]
        settings = {**options, "seed": seed}
        whole = _key(model, list(own.values()), settings | {"groups": list(own)})
        yield (
            {group: _digest([whole, group]) for group in own},
            partial(model.fit_many, own, "bayes", **settings),
        )


def _key(model: Model, tables: list[Table], options: Mapping[str, Any]) -> str:
    data = [storage.table_record(tally_of(table)) for table in tables]
    return _digest([_software(), storage.model_record(law_of(model)), data, dict(options)])


def _digest(parts: list[object]) -> str:
    return hashlib.sha256(json.dumps(storage.plain(parts)).encode()).hexdigest()[:32]


def _file_name(key: str, text: bytes) -> str:
    return f"{key}-{hashlib.sha256(key.encode() + text).hexdigest()[:16]}.json"


@cache
def _software() -> list[str]:
    """The source itself, since a checkout changes under one version number."""
    source = hashlib.sha256()
    for path in source_files():
        source.update(hashlib.sha256(path.read_bytes()).digest())
    found = [version.__version__, source.hexdigest(), platform.python_version()]
    for library in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            found.append(f"{library} {metadata.version(library)}")
    return [*found, platform.system(), platform.machine()]


def _installation_records() -> Iterator[Path]:
    """For each library, a file that is written anew when it is upgraded."""
    for library in _LIBRARIES:
        spec = find_spec(library.replace("-", "_"))
        if spec and spec.origin:
            yield Path(spec.origin)


def _cause(error: BaseException) -> str:
    system = error if isinstance(error, OSError) else error.__context__
    return str(getattr(system, "strerror", None) or error).rstrip(".")


def _warn(text: str) -> None:
    logging.getLogger("fecund").warning(escaped(text))
