"""Opens a survey file or DataFrame in whatever format it has."""

import os
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from fecund.files.packing import inner_suffix, unpacking
from fecund.files.records.column import Column
from fecund.files.records.formats import Format, Frame, Labels, Parquet, ReadStat, Stata
from fecund.files.records.sheets import Delimited, Workbook
from fecund.files.text import ReadingOptions
from fecund.files.workbook import WORKBOOK_SUFFIXES, is_workbook, not_a_workbook
from fecund.support import limits
from fecund.support.errors import DataError
from fecund.support.notes import Note
from fecund.support.progress import progress_bar

_FORMATS: dict[str, Callable[[Path, str, ReadingOptions, list[Note]], Format]] = {
    ".dta": Stata,
    **dict.fromkeys([".sav", ".zsav", ".sas7bdat", ".xpt"], ReadStat),
    **dict.fromkeys([".parquet", ".pq"], Parquet),
    # Text is often saved under a workbook's name, and a workbook is known by its contents.
    **dict.fromkeys([".csv", ".tsv", ".tab", ".txt", *WORKBOOK_SUFFIXES], Delimited),
}
_IN_A_ZIP = [set(_FORMATS) - {".txt", *WORKBOOK_SUFFIXES}, WORKBOOK_SUFFIXES, [".txt"]]


class OpenFile:
    """The names and labels of a file's columns. Their values are read when they are asked for."""

    def __init__(
        self, source: str | os.PathLike[str] | pd.DataFrame, options: ReadingOptions, progress: bool
    ) -> None:
        self._notes: list[Note] = []
        self._options = options
        self._progress = progress
        self._path: Path | None = None
        if isinstance(source, pd.DataFrame):
            self.name = "the DataFrame"
            self._format: Format = Frame(source)
        elif isinstance(source, str | os.PathLike):
            self.name = Path(source).name
            self._format = self._open(Path(source).expanduser().absolute())
        else:
            raise DataError(f"Give the path of a survey file or a DataFrame, not a {type(source).__name__}.")
        self.names: list[str] = self._format.names
        self.labels: Labels = self._format.labels

    @property
    def notes(self) -> list[Note]:
        """What was assumed or set aside. It grows as columns are read."""
        return list(dict.fromkeys(self._notes))

    def read(self, names: list[str]) -> list[Column]:
        """These columns, in any order, from one pass over the file."""
        if self._path and self._stamp != _stamp(self._path):
            raise DataError(
                f"{self.name} has changed or moved since it was opened, so {names[0]} cannot be read from "
                "it. Read the survey again, and name such columns in keep=."
            )
        with self._reading(), progress_bar(f"Reading {self.name}", 1, self._progress) as advance:
            return list(self._format.read(names, advance))

    def _open(self, path: Path) -> Format:
        path = self._unpacked(path)
        self._path = path
        self._stamp = _stamp(path)
        with path.open("rb") as stream:
            reader = Workbook if is_workbook(stream.read(4)) else _FORMATS.get(path.suffix.lower())
        if reader is None:
            raise DataError(
                f"Cannot tell the format of {self.name} from its name. A survey file ends in one of "
                f"{', '.join(_FORMATS)}, zipped or not. From DHS, download the Stata version."
            )
        if self._options.sheet is not None and reader is not Workbook:
            raise not_a_workbook(self.name)
        with self._reading():
            return reader(path, self.name, self._options, self._notes)

    def _unpacked(self, path: Path) -> Path:
        """The file itself, or a copy of its data that lasts as long as this object."""
        with unpacking(path, _IN_A_ZIP, self._notes) as data:
            if not data.is_packed:
                if path.suffix.lower() == ".zip" and not is_workbook(data.stream.read(4)):
                    raise DataError(f"Cannot unpack {path.name}, which is not a zip. Download it again.")
                return path
            folder = tempfile.mkdtemp(prefix="fecund-")
            weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
            # Only the suffix is taken from the archive, so a member cannot choose where it is written.
            target = Path(folder, f"survey{inner_suffix(data.name)}")
            done = 0
            with (
                target.open("wb") as copy,
                progress_bar(f"Unzipping {path.name}", path.stat().st_size, self._progress) as advance,
            ):
                for block, reached in data.blocks(limits.MAX_UNZIPPED_BYTES, "Unzip it yourself."):
                    if 2 * len(block) > shutil.disk_usage(folder).free:
                        raise DataError(
                            f"{data.name} needs more room than is free in {Path(folder).parent}. Unzip it "
                            "elsewhere, or point TMPDIR at a larger disk."
                        )
                    copy.write(block)
                    advance(reached - done)
                    done = reached
            return target

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (DataError, MemoryError):
            raise
        except Exception as error:  # Each library has its own errors for a damaged file.
            raise DataError(
                f"Cannot read {self.name}: {str(error)[:200].rstrip('.')}. Check that the file is whole, "
                "and in the format that its name says."
            ) from error


def _stamp(path: Path) -> tuple[int, int] | None:
    return (path.stat().st_size, path.stat().st_mtime_ns) if path.is_file() else None
