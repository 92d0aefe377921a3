"""Turns a file, packed or not, into rows of text: finds its encoding and its separator."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, Any

from fecund.files.cells import is_number
from fecund.files.workbook import WORKBOOK_PARTS, ZIP
from fecund.support.errors import DataError, suggest
from fecund.support.messages import option_changes_that, option_name
from fecund.support.notes import Note

# -- What a user may say about a file where its reader would otherwise find out.


@dataclass(frozen=True)
class ReadingOptions:
    sheet: str | int | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise DataError(
                "The option " + option_name("decimal") + f" takes '.' or ',', not {self.decimal!r}."
            )
        for option, value in (("encoding", self.encoding), ("separator", self.separator)):
            if not isinstance(value, str | None):
                raise DataError("The option " + option_name(option) + f" takes text, not {value!r}.")
        try:
            codecs.encode("", self.encoding or "utf-8").decode(self.encoding or "utf-8")
        except (LookupError, TypeError, AttributeError, ValueError):
            raise DataError(
                f"Unknown encoding {self.encoding!r}. Use a name such as utf-8 or cp1252."
            ) from None


# -- Unpacks a file that is compressed or zipped, whatever its name says.

_COMPRESSED: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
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
_MOST_LAYERS = 3
_BLOCK = 2**22


class Unpacking:
    """The data inside a file. ``name`` is the name that they would have once unpacked."""

    def __init__(self, file: IO[bytes], name: str) -> None:
        self.name, self.stream, self._file, self._outer_name = name, file, file, name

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
        except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError) as error:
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
    return archive.open(member), PurePosixPath(member).name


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


# -- Turns the bytes of a text file into rows: finds the encoding and the separator.

# UTF-32's mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_ALIGNED = "  "
_NOT_UTF8 = "The file is not UTF-8"
_STRAY = re.compile("[\udc80-\udcff]")


def decode(name: str, data: bytes, encoding: str | None, notes: list[Note]) -> str:
    """The text of a file, with plain line ends."""
    encoding = encoding or marked_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeError:
        text = _other_decoder(name, data, encoding, notes)(data)
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if re.search("[\x01-\x08]|\0\0", text):
        raise DataError(
            f"{name} is not a text file or a workbook. Save it as CSV. "
            "Stata, SPSS, SAS and Parquet files are read as surveys."
        )
    return plain_line_ends(text)


def encoding_hint(notes: Sequence[Note]) -> str:
    """For the end of an error about a name, which a guessed encoding may have garbled."""
    if not any(note.code == "encoding_guessed" for note in notes):
        return ""
    return f" {_NOT_UTF8}: if the names look wrong, set the option " + option_name("encoding") + "."


def plain_line_ends(text: str) -> str:
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[:2000:2], data[1:2000:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else None


def decode_each(name: str, values: Sequence[bytes], encoding: str | None, notes: list[Note]) -> list[str]:
    """The text of a column's values or labels. Those that are not UTF-8 leave the others as they are."""
    texts, failed = [], {}
    for position, value in enumerate(values):
        try:
            texts.append(value.decode(encoding or "utf-8"))
        except UnicodeError:
            texts.append("")
            failed[position] = value
    if failed:
        decoder = _other_decoder(name, b"\n".join(failed.values()), encoding, notes)
        for position, value in failed.items():
            texts[position] = decoder(value)
    return texts


def _other_decoder(name: str, data: bytes, failed: str | None, notes: list[Note]) -> Callable[[bytes], str]:
    """A guess at how to decode what is not UTF-8. An encoding that was stated and failed is refused."""
    if failed:
        raise DataError(
            f"{name} is not {failed} text. Set the option " + option_name("encoding") + " to its own."
        ) from None
    text = data.decode("utf-8", errors="surrogateescape")
    is_mixed = len(re.findall("[^\0-\x7f]", text)) > 2 * len(_STRAY.findall(text))
    # Detection is unreliable on a few accents and dashes, which in practice mean Windows' Western page.
    encoding = "cp1252"
    if not is_mixed and re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", data):
        from charset_normalizer import from_bytes

        best = from_bytes(data[:100_000]).best()
        encoding = best.encoding if best else encoding
    taken = "a mix of UTF-8 and cp1252" if is_mixed else encoding
    notes.append(
        Note("encoding_guessed", f"{_NOT_UTF8} and was read as {taken}. " + option_changes_that("encoding"))
    )
    return _decode_mixed if is_mixed else lambda value: value.decode(encoding, errors="replace")


def _decode_mixed(data: bytes) -> str:
    text = data.decode("utf-8", errors="surrogateescape")
    return _STRAY.sub(lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252", "replace"), text)


def find_separator(text: str, given: str | None) -> tuple[str, str]:
    """The separator, and the text without what only serves to say so."""
    if declared := re.match(r'"?sep=(.)"?[ ,;\t]*(?=\n)', text, re.IGNORECASE):
        given, text = given or declared[1], text[declared.end() :]
    if given is None and re.search(r"\| +Freq\. .*\n *-+\+-+", text[:5000]):
        return _ALIGNED, text.replace("|", _ALIGNED)  # Stata's bar rules off one column only.
    if given is None:
        return _find_separator(text), text
    if len(separator := _NAMES.get(given, given)) != 1 or separator in '"\n\r':
        raise DataError(
            "The option "
            + option_name("separator")
            + f" takes one character, 'tab' or 'space', not {separator!r}."
        )
    return separator, text


def rows_of(name: str, text: str, separator: str, first: int = 1) -> Iterator[tuple[int, list[str]]]:
    """The cells of each row, with the number of its line."""
    if separator == _ALIGNED:
        yield from enumerate((re.split(" {2,}", line.strip()) for line in text.split("\n")), first)
        return
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    done, width, lines = 0, 0, text.count("\n") + (not text.endswith("\n"))
    try:
        for cells in reader:
            if reader.line_num == lines > done + 1 and text.count('"') % 2 and "\n" in cells[-1]:
                raise csv.Error("a cell runs on to the end of the file")
            if (spanned := reader.line_num - done) > 1 and _joins_rows(cells, separator, spanned, width):
                raise csv.Error(f"a cell runs on to row {first + reader.line_num - 1}, over whole rows")
            yield first + done, cells
            done, width = reader.line_num, len(cells) or width
    except csv.Error as error:
        raise DataError(f"{name}, row {first + done}: {error}. Is a quotation mark left open?") from None


def _joins_rows(cells: list[str], separator: str, lines: int, width: int) -> bool:
    """Whether each line is a row of this width, as between two stray quotation marks."""
    # A block's first row has none before it to give the width.
    width = width or len(cells)
    swallowed = (width - 1) * (lines - 1)
    return swallowed >= 4 and separator.join(cells).count(separator) == swallowed + width - 1


def _find_separator(text: str) -> str:
    """The separator that splits off numbers. Commas and spaces also occur inside numbers, so they yield."""
    lines = [line[:2000] for line in text.split("\n", 200)[:200] if line.strip()]
    lines = [line + '"' * (line.count('"') % 2) if len(line) == 2000 else line for line in lines]
    sample = "\n".join(lines)[:50_000]
    lines, sample = lines[: sample.count("\n") + 1], sample + '"' * (sample.count('"') % 2)
    rows = {mark: dict(rows_of("The file", sample, mark)) for mark in ("\t", ";", "|", ",", _ALIGNED, " ")}
    header = _clear_header(rows)
    splits = {
        mark: [cells for cells in own.values() if cells[1:]] if not header or own.get(header, [])[1:] else []
        for mark, own in rows.items()
    }
    with_numbers = {
        mark: sum(
            any(is_number(cell.strip()) for cell in (row if mark.strip(" ") else row[-1:])) for row in rows
        )
        for mark, rows in splits.items()
    }
    for spaces in (_ALIGNED, " "):
        if with_numbers[spaces] <= len(lines) / 2:
            with_numbers[spaces] = 0
    if with_numbers[_ALIGNED] and with_numbers[","] > len(lines) / 2 and re.search(r", | ,", sample):
        return ","
    score = with_numbers if any(with_numbers.values()) else {m: len(splits[m]) for m in "\t;|,"}
    best = max(score.values())
    return next(mark for mark in score if score[mark] >= 0.6 * best) if best else ","


def _clear_header(rows: dict[str, dict[int, list[str]]]) -> int | None:
    """The first line that some mark splits into three names or more, above two rows as wide with numbers."""
    for line in range(1, 20):
        for mark in "\t;|,":
            names, *below = (rows[mark].get(line + step, []) for step in range(3))
            are_names = len(names) > 2 and all(names[1:]) and not any(map(is_number, names))
            if are_names and all(len(row) == len(names) and any(map(is_number, row)) for row in below):
                return line
    return None
