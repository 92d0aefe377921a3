"""A survey file or DataFrame whose columns are found by name and read when first needed."""

import fnmatch
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
from pandas.api.types import is_list_like

from fecund.files.cells import describe_error, is_error
from fecund.files.records.column import Column, tidy
from fecund.files.records.opening import OpenFile
from fecund.files.text import ReadingOptions, encoding_hint
from fecund.support.errors import DataError, suggest
from fecund.support.notes import Note


def folded(name: object) -> str:
    """One spelling for the names that formats give a column: B3$01, B3.01, B3 01 and b3_01."""
    return re.sub(r"[$. -](?=\d+$)", "_", " ".join(str(name).strip("\ufeff").casefold().split()))


def in_number_order(names: list[str]) -> list[str]:
    return sorted(names, key=lambda name: [int(digits) for digits in re.findall(r"\d+", name)])


class Source:
    def __init__(
        self,
        source: str | os.PathLike[str] | pd.DataFrame,
        labels: Mapping[str, Mapping[Any, str]],
        progress: bool,
        options: ReadingOptions | None = None,
        missing: Mapping[str, Any] | None = None,
    ) -> None:
        self._file = OpenFile(source, options or ReadingOptions(), progress)
        self.name = self._file.name
        self._read: dict[str, Column] = {}
        self._unreadable: dict[str, str] = {}
        self._recipes: dict[str, tuple[Sequence[str], Callable[[Sequence[Column]], Column]]] = {}
        self._derived: dict[str, Column] = {}
        self._spellings: dict[str, list[str]] = {}
        for name in self._file.names:
            self._spellings.setdefault(folded(name), []).append(name)
        if not isinstance(labels, Mapping) or not all(isinstance(v, Mapping) for v in labels.values()):
            raise DataError("labels takes a mapping for each column: {'sex': {0: 'female', 1: 'male'}}.")
        self._labels = [(set(self.described_by(str(pattern))), codes) for pattern, codes in labels.items()]
        self._missing = [
            (set(self.described_by(pattern)), codes) for pattern, codes in _listed(missing).items()
        ]

    @property
    def names(self) -> list[str]:
        return self._file.names

    @property
    def notes(self) -> list[Note]:
        """What was assumed or set aside in reading the file's cells so far."""
        return self._file.notes

    def spellings(self, name: str) -> list[str]:
        """The file's columns of that name, in any case or spacing. A sound file has one at most."""
        found = self._spellings.get(folded(name), [])
        return [spelling for spelling in found if spelling == name] or found

    def find(self, name: str) -> str | None:
        """The file's own spelling of a column's name, if it has the column."""
        found = self.spellings(name)
        if len(found) > 1:
            raise DataError(f"{self.name} has {len(found)} columns called {name}. Rename all but one.")
        return found[0] if found else None

    def require(self, name: str, also: Iterable[str] = ()) -> str:
        found = self.find(name)
        if found is None:
            raise DataError(
                f"There is no column {name!r} in {self.name}. {suggest(name, [*also, *self.names])}"
                + encoding_hint(self.notes)
            )
        return found

    def like(self, pattern: str) -> list[str]:
        """The column of that name, or those that a pattern such as "sex_*" stands for. There may be none."""
        if name := self.find(pattern):
            return [name]
        keys = fnmatch.filter(self._spellings, folded(pattern))
        return in_number_order([name for key in keys for name in self._spellings[key]])

    def matching(self, pattern: str) -> list[str]:
        return self.like(pattern) or [self.require(pattern)]

    def numbered(self, stem: str) -> list[str]:
        """The columns such as b3_01, b3_02 of a row per woman, or else the b3 of a row per birth."""
        pattern = re.compile(rf"{re.escape(stem)}_\d+")
        found = [name for key, names in self._spellings.items() if pattern.fullmatch(key) for name in names]
        return in_number_order(found) or self.like(stem)

    def described_by(self, pattern: str) -> list[str]:
        """The columns that a key of labels= or missing= stands for. b3 is b3_01 and its fellows too."""
        return self.like(pattern) or self.numbered(folded(pattern))

    def derive(self, name: str, parts: Sequence[str], build: Callable[[Sequence[Column]], Column]) -> None:
        """From now on, the column ``name`` is what ``build`` makes of the file's columns ``parts``."""
        self._recipes[name] = parts, build
        self._spellings.setdefault(folded(name), [name])

    def load(self, names: Iterable[str]) -> None:
        """Read in one pass those of the columns that have not been read."""
        parts: list[str] = []
        for name in names:
            parts += self._recipes[name][0] if name in self._recipes else [name]
        if new := [name for name in dict.fromkeys(parts) if name not in self._read]:
            for column in self._file.read(new):
                self._read[column.name] = self._described(column)
                self._look_for_errors(column)

    def _look_for_errors(self, column: Column) -> None:
        """A spreadsheet's error, such as #DIV/0!, is refused when its column is used, and not before."""
        for position, value in enumerate(column.values):
            if is_error(value):
                record = int((column.index == position).argmax()) + 1
                self._unreadable[column.name] = (
                    f"{self.name}, record {record}: {describe_error(value, column.name)}"
                )
                return

    def _described(self, column: Column) -> Column:
        """The column with its labels and missing codes. The user may name a code or the file's label."""
        own = {tidy(code): str(text) for code, text in self._file.labels.get(column.name, {}).items()}

        def meant(code: object) -> list[Any]:
            if not isinstance(code := tidy(code), str):
                return [code]
            return [v for v in column.values if _spelling(code) in (_spelling(v), _spelling(own.get(v)))]

        labels = dict(own)
        for codes in (codes for names, codes in self._labels if column.name in names):
            labels |= {value: str(text) for code, text in codes.items() for value in meant(code)}
        missing: set[Any] = set()
        for listed in (codes for names, codes in self._missing if column.name in names):
            missing.update(value for code in listed for value in meant(code))
        return replace(column, labels=labels, missing=frozenset(missing))

    def coded(self, name: str) -> Column:
        """The column as the file has it."""
        self.load([name])
        if name not in self._recipes:
            return self._readable(name)
        if name not in self._derived:
            parts, build = self._recipes[name]
            self._derived[name] = replace(build([self._readable(part) for part in parts]), name=name)
        return self._derived[name]

    def _readable(self, name: str) -> Column:
        if name in self._unreadable:
            raise DataError(self._unreadable[name])
        return self._read[name]

    def __getitem__(self, name: str) -> Column:
        """The column with blanks for the codes declared missing."""
        return self.coded(name).without_missing()


def _listed(missing: object) -> dict[str, list[Any]]:
    """Each pattern's codes as a list, though one may be given alone."""
    if missing is None:
        return {}
    if isinstance(missing, Mapping):
        listed = {
            str(pattern): list(codes) if is_list_like(codes) and not isinstance(codes, Mapping) else [codes]
            for pattern, codes in missing.items()
        }
        if not any(is_list_like(code) for codes in listed.values() for code in codes):
            return listed
    raise DataError("missing takes a list of codes for each column: {'born_*': [8888, 9999]}.")


def _spelling(value: object) -> str | None:
    return None if value is None else str(value).casefold().removesuffix(" 00:00:00")
