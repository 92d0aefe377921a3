"""A survey file or DataFrame whose columns are found by name and read when first needed."""

import fnmatch
import os
import re
import shutil
import tempfile
import weakref
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from fecund.data.errors import DataError, suggest
from fecund.data.progress import progress_bar
from fecund.data.surveys.archives import PACKED, unpack
from fecund.data.surveys.column import Column, tidy
from fecund.data.surveys.formats import FORMATS, Format, Frame


def folded(name: object) -> str:
    """One spelling for the names that formats give a column: B3$01, B3.01 and b3_01."""
    return re.sub(r"[$.](?=\d+$)", "_", str(name).strip().casefold())


def in_number_order(names: list[str]) -> list[str]:
    return sorted(names, key=lambda name: [int(digits) for digits in re.findall(r"\d+", name)])


class Source:
    def __init__(
        self,
        source: str | os.PathLike[str] | pd.DataFrame,
        labels: Mapping[str, Mapping[Any, str]],
        progress: bool,
    ) -> None:
        self._progress = progress
        self._path: Path | None = None
        self._read: dict[str, Column] = {}
        if isinstance(source, pd.DataFrame):
            self.name = "the DataFrame"
            self._format: Format = Frame(source)
        elif isinstance(source, str | os.PathLike):
            self.name = Path(source).name
            self._format = self._open(Path(source).expanduser().absolute())
        else:
            raise DataError(f"Give the path of a survey file or a DataFrame, not a {type(source).__name__}.")
        self._spellings: dict[str, list[str]] = {}
        for name in self._format.names:
            self._spellings.setdefault(folded(name), []).append(name)
        if not isinstance(labels, Mapping) or not all(isinstance(v, Mapping) for v in labels.values()):
            raise DataError("labels takes a mapping for each column: {'sex': {0: 'female', 1: 'male'}}.")
        given = {name: codes for pattern, codes in labels.items() for name in self.matching(str(pattern))}
        self._labels = {**self._format.labels, **given}

    def _open(self, path: Path) -> Format:
        if not path.is_file():
            raise DataError(f"There is no file {path}. Check the path.")
        if path.suffix.lower() in PACKED:
            folder = tempfile.mkdtemp(prefix="fecund-")
            weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
            path = unpack(path, Path(folder), FORMATS, self._progress)
        if path.suffix.lower() not in FORMATS:
            raise DataError(
                f"Cannot tell the format of {self.name} from its name. A survey file ends in one of "
                f"{', '.join(FORMATS)}, and may be in a .zip or .gz. From DHS, download the Stata version."
            )
        self._path, self._stamp = path, _stamp(path)
        with self._reading():
            return FORMATS[path.suffix.lower()](path)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:  # Each library has its own errors for a damaged file.
            raise DataError(
                f"Cannot read {self.name}: {str(error)[:200].rstrip('.')}. Check that the file is whole, "
                "and in the format that its name says."
            ) from error

    @property
    def names(self) -> list[str]:
        return self._format.names

    def find(self, name: str) -> str | None:
        """The file's own spelling of a column's name, if it has the column."""
        found = self._spellings.get(folded(name), [])
        found = [spelling for spelling in found if spelling == name] or found
        if len(found) > 1:
            raise DataError(f"{self.name} has {len(found)} columns called {name}. Rename all but one.")
        return found[0] if found else None

    def require(self, name: str, also: Iterable[str] = ()) -> str:
        found = self.find(name)
        if found is None:
            raise DataError(
                f"There is no column {name!r} in {self.name}. {suggest(name, [*also, *self.names])}"
            )
        return found

    def matching(self, pattern: str) -> list[str]:
        """The column of that name, or those that a pattern such as "sex_*" stands for."""
        names = [name for name in self.names if fnmatch.fnmatch(folded(name), folded(pattern))]
        return in_number_order(names) if names and "*" in pattern else [self.require(pattern)]

    def load(self, names: Iterable[str]) -> None:
        """Read in one pass those of the columns that have not been read."""
        new = [name for name in dict.fromkeys(names) if name not in self._read]
        if not new:
            return
        if self._path and self._stamp != _stamp(self._path):
            raise DataError(
                f"{self.name} has changed or moved since it was opened, so {new[0]} cannot be read from it. "
                "Read the survey again, and name such columns in keep=."
            )
        with self._reading(), progress_bar(f"Reading {self.name}", 1, self._progress) as advance:
            for column in self._format.read(new, advance):
                labels = {tidy(code): str(text) for code, text in self._labels.get(column.name, {}).items()}
                self._read[column.name] = replace(column, labels=labels)

    def __getitem__(self, name: str) -> Column:
        self.load([name])
        return self._read[name]


def _stamp(path: Path) -> tuple[int, int] | None:
    return (path.stat().st_size, path.stat().st_mtime_ns) if path.is_file() else None
