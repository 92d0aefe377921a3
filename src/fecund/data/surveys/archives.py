"""Unpacks a survey file that is zipped or gzipped."""

import gzip
import shutil
import zipfile
import zlib
from collections.abc import Callable, Collection
from pathlib import Path, PurePosixPath
from typing import IO

from fecund.data import limits
from fecund.data.errors import DataError
from fecund.data.progress import progress_bar

PACKED = (".zip", ".gz")
_BLOCK = 2**22


def unpack(path: Path, folder: Path, suffixes: Collection[str], progress: bool) -> Path:
    """Write the archive's one data file into the folder, and return its path."""
    try:
        with (
            path.open("rb") as packed,
            progress_bar(f"Unzipping {path.name}", path.stat().st_size, progress) as advance,
        ):
            if path.suffix.lower() == ".gz":
                return _copy(gzip.GzipFile(fileobj=packed), packed, folder, path.stem, advance)  # type: ignore[arg-type]
            archive = zipfile.ZipFile(packed)
            member = _data_file(archive, path.name, suffixes)
            _check_size(member.filename, member.file_size)
            if member.file_size > shutil.disk_usage(folder).free:
                raise DataError(
                    f"{member.filename} needs {member.file_size / 2**30:.1f} GB, more than is free in "
                    f"{folder.parent}. Unzip it elsewhere, or point TMPDIR at a larger disk."
                )
            return _copy(archive.open(member), packed, folder, member.filename, advance)
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise DataError(
            f"Cannot unzip {path.name} ({error}). Download it again, or unzip it and give the data file."
        ) from None


def _data_file(archive: zipfile.ZipFile, name: str, suffixes: Collection[str]) -> zipfile.ZipInfo:
    files = [m for m in archive.infolist() if not m.is_dir() and not m.filename.startswith("__MACOSX")]
    data = [m for m in files if PurePosixPath(m.filename).suffix.lower() in suffixes]
    data = [m for m in data if not m.filename.lower().endswith(".txt")] or data
    if len(data) == 1:
        return data[0]
    listed = ", ".join(m.filename for m in (data or files)[:10]) or "nothing"
    if data:
        raise DataError(f"{name} holds several data files: {listed}. Unzip it and give the one to read.")
    raise DataError(
        f"{name} holds no Stata, SPSS, SAS, CSV or Parquet file, only {listed}. "
        "Download the Stata version of the survey, or unzip an archive of archives first."
    )


def _check_size(name: str, size: int) -> None:
    if size > limits.MAX_UNZIPPED_BYTES:
        raise DataError(
            f"{name} unzips to over {limits.MAX_UNZIPPED_BYTES / 2**30:g} GB, which is the limit. "
            "If it is a survey file, unzip it yourself."
        )


def _copy(
    stream: IO[bytes], packed: IO[bytes], folder: Path, name: str, advance: Callable[[float], None]
) -> Path:
    # Only the suffix is taken from the archive, so a member cannot choose where it is written.
    target = folder / f"survey{PurePosixPath(name).suffix.lower()}"
    done = 0
    with stream, target.open("wb") as unpacked:
        while block := stream.read(_BLOCK):
            _check_size(name, unpacked.tell() + len(block))
            unpacked.write(block)
            advance(packed.tell() - done)
            done = packed.tell()
    return target
