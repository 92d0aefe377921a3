"""Unpacks a file that is compressed or zipped, whatever its name says."""

import bz2
import io
import lzma
import re
import struct
import zipfile
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

from fecund.files.workbook import WORKBOOK_PARTS, ZIP
from fecund.support.errors import DataError, suggest
from fecund.support.notes import Note

# ISA-L inflates and checks several times as fast as zlib, but is installed only where it has wheels.
try:
    from isal.igzip import open as open_gzip
    from isal.isal_zlib import error as InflateError
except ImportError:
    from gzip import open as open_gzip
    from zlib import error as InflateError  # type: ignore[assignment]

_COMPRESSED: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": open_gzip,
    rb"BZh[1-9](?:1AY&SY|\x17rE8P\x90)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_NOT_UNPACKED = {b"7z\xbc\xaf": "7-Zip", b"Rar!\x1a": "RAR", b"\x28\xb5\x2f\xfd": "Zstandard"}
_PACKED_SUFFIX = re.compile(r"\.(?:gz|gzip|bz2|xz|zip)$", re.IGNORECASE)
_DOCUMENTATION = re.compile(
    r"(?<![a-z])(?:read.?me|lisez.?moi|l[eé]ame|leia.?me|licen[cs]e|copying|citation|codebook|dictionary|"
    r"metadata|notes?)(?![a-z])",
    re.IGNORECASE,
)
_DAMAGE: tuple[Any, ...] = (
    OSError,
    EOFError,
    RuntimeError,
    UnicodeError,
    zipfile.BadZipFile,
    InflateError,
    lzma.LZMAError,
)
_MOST_LAYERS = 3
# A block is still in the processor's cache when it is checked and written.
_BLOCK = 2**18
_ENCRYPTED, _DEFLATE64 = 0x1, 9
# Deflated, with no name, date or system.
_GZIP_HEADER = b"\x1f\x8b\x08\0\0\0\0\0\0\xff"
# A member's header ends with the lengths of the two fields that come between it and the data.
_MEMBER_HEADER = struct.Struct("<26xHH")


class Unpacking:
    """The data inside a file. ``name`` is the name that they would have once unpacked."""

    def __init__(self, file: IO[bytes], name: str) -> None:
        self.name = name
        self.stream = file
        self._outer_name = name
        self._file = file

    @property
    def is_packed(self) -> bool:
        return self.stream is not self._file

    def blocks(self, limit: int, remedy: str) -> Iterator[tuple[bytes, int]]:
        """The data, each block with how far into the file it reached."""
        size = 0
        while block := self.stream.read(_BLOCK):
            size += len(block)
            if size > limit:
                most = f"{limit / 2**30:g} GB" if limit >= 2**30 else f"{limit / 2**20:.3g} MB"
                verb = "unzips to over" if self.is_packed else "holds more than"
                raise DataError(f"{self._outer_name} {verb} {most}, the limit. {remedy}")
            yield block, self._file.tell()


@contextmanager
def unpacking(path: Path, suffixes: Sequence[Collection[str]], notes: list[Note]) -> Iterator[Unpacking]:
    """Open a file through its layers. In a zip, the data file has one of ``suffixes``, the earlier first."""
    with ExitStack() as stack:
        data = Unpacking(stack.enter_context(_open(path)), path.name)
        try:
            for _ in range(_MOST_LAYERS):
                if not (inner := _inside(data.stream, data.name, suffixes, notes)):
                    break
                data.stream, data.name = stack.enter_context(inner[0]), inner[1]
            yield data
        except _DAMAGE as error:
            raise DataError(
                f"Cannot unpack {path.name} ({error}). Save or download it again, or unzip it yourself."
            ) from None


def _open(path: Path) -> IO[bytes]:
    try:
        return path.open("rb")
    except FileNotFoundError:
        beside = sorted(other.name for other in path.parent.glob("*") if other.suffix == path.suffix)
        hint = suggest(path.name, beside) if beside else "Check the name and the folder."
        raise DataError(f"There is no file {path}. {hint}") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise DataError(f"Cannot read {path}: {cause}. Name a file of data that you may read.") from None


def _inside(
    stream: Any, name: str, suffixes: Sequence[Collection[str]], notes: list[Note]
) -> tuple[IO[bytes], str] | None:
    start = stream.peek(10)[:10]
    for magic, opener in _COMPRESSED.items():
        if re.match(magic, start):
            return opener(stream), _PACKED_SUFFIX.sub("", name)
    for magic, kind in _NOT_UNPACKED.items():
        if start.startswith(magic):
            raise DataError(f"{name} is a {kind} archive. Unpack it, and give the data file.")
    if not start.startswith(ZIP):
        return None
    archive = zipfile.ZipFile(stream)
    if WORKBOOK_PARTS.intersection(archive.namelist()):
        stream.seek(0)
        return None
    member = _data_file(archive, name, suffixes, notes)
    return _open_member(archive, archive.getinfo(member), stream, name), PurePosixPath(member).name


def _open_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo, stream: IO[bytes], name: str) -> Any:
    if member.flag_bits & _ENCRYPTED:
        raise DataError(f"{name} is protected by a password. Unzip it yourself, and give the data file.")
    if member.compress_type == _DEFLATE64:
        raise DataError(
            f"{name} is compressed by Deflate64, which Python cannot unpack. Unzip it yourself, and give the "
            "data file."
        )
    # This also checks the member's header.
    opened = archive.open(member)
    if member.compress_type != zipfile.ZIP_DEFLATED:
        return opened
    opened.close()
    return open_gzip(io.BufferedReader(_MemberAsGzip(stream, member)))


class _MemberAsGzip(io.RawIOBase):
    """A deflated member of a zip, between the header and the trailer that make it a gzip file.

    zipfile cannot be given another inflater. A reader of gzip checks the same CRC, and the size too.
    """

    def __init__(self, archive: IO[bytes], member: zipfile.ZipInfo) -> None:
        archive.seek(member.header_offset)
        fields = sum(_MEMBER_HEADER.unpack(archive.read(_MEMBER_HEADER.size)))
        self._archive = archive
        self._start = member.header_offset + _MEMBER_HEADER.size + fields
        self._size = member.compress_size
        self._trailer = struct.pack("<II", member.CRC, member.file_size % 2**32)
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        end = len(_GZIP_HEADER) + self._size + len(self._trailer)
        self._position = offset + {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: end}[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        within = self._position - len(_GZIP_HEADER)
        if within < 0:
            data = _GZIP_HEADER[self._position :][: len(buffer)]
        elif within < self._size:
            self._archive.seek(self._start + within)
            data = self._archive.read(min(len(buffer), self._size - within))
        else:
            data = self._trailer[within - self._size :][: len(buffer)]
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)


def inner_suffix(name: str) -> str:
    return PurePosixPath(_PACKED_SUFFIX.sub("", name)).suffix.lower()


def _data_file(
    archive: zipfile.ZipFile, name: str, suffixes: Sequence[Collection[str]], notes: list[Note]
) -> str:
    files = [n for n in archive.namelist() if not re.search(r"/$|^__MACOSX|(^|/)(\.[^./]|Thumbs\.db)", n)]
    if len(files) == 1:
        return files[0]
    stems = {n: PurePosixPath(n).stem for n in files}
    # Beside fixed-width data, a text file can only describe them.
    fixed_width = any(inner_suffix(n) == ".dat" for n in files)
    known = [n for n in files if not (fixed_width and inner_suffix(n) == ".txt")]
    known = [n for n in known if any(inner_suffix(n) in kind for kind in suffixes)]
    possible = [n for n in known if not _DOCUMENTATION.search(stems[n])]
    for kind in suffixes:
        found = [n for n in possible if inner_suffix(n) in kind]
        if len(found) > 1:
            raise DataError(
                f"{name} holds several data files: {', '.join(found[:10])}. Unzip it and name one."
            )
        if found:
            if any(inner_suffix(n) != ".txt" for n in known if n != found[0]):
                notes.append(Note.routine("file_in_archive", f"Of the files in {name}, {found[0]} was read."))
            return found[0]
    raise DataError(
        f"{name} holds no file of data that can be read, only {', '.join(files[:10]) or 'nothing'}. "
        "Unzip an archive of archives first. From DHS, download the Stata version."
    )
