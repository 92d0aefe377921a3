"""Turns the bytes of a text file into rows: finds its encoding and its separator."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from fecund.files.cells import is_number
from fecund.support.errors import DataError
from fecund.support.messages import option_changes_that, option_name
from fecund.support.notes import Note

# UTF-32's mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
# In place of a separator, for columns that are lined up with runs of spaces.
_ALIGNED = "  "
_NOT_UTF8 = "The file is not UTF-8"
_STRAY = re.compile("[\udc80-\udcff]")


@dataclass(frozen=True)
class ReadingOptions:
    """What a user may say about a file where its reader would otherwise find out."""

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
        given = given or declared[1]
        text = text[declared.end() :]
    if given is None and re.search(r"\| +Freq\. .*\n *-+\+-+", text[:5000]):
        return _ALIGNED, text.replace("|", _ALIGNED)  # Stata's bar rules off one column only.
    if given is None:
        return _find_separator(text), text
    separator = _NAMES.get(given, given)
    if len(separator) != 1 or separator in '"\n\r':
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
    lines = text.removesuffix("\n").count("\n") + 1
    done = width = 0
    try:
        for cells in reader:
            spanned = reader.line_num - done
            if spanned > 1 and reader.line_num == lines and text.count('"') % 2 and "\n" in cells[-1]:
                raise csv.Error("a cell runs on to the end of the file")
            if spanned > 1 and _joins_rows(cells, separator, spanned, width):
                raise csv.Error(f"a cell runs on to row {first + reader.line_num - 1}, over whole rows")
            yield first + done, cells
            done = reader.line_num
            width = len(cells) or width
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
    sample, line_count = _sample(text)
    rows = {mark: dict(rows_of("The file", sample, mark)) for mark in ("\t", ";", "|", ",", _ALIGNED, " ")}
    header = _clear_header(rows)
    splits: dict[str, list[list[str]]] = {}
    for mark, own in rows.items():
        splits_header = header is None or len(own.get(header, [])) > 1
        splits[mark] = [cells for cells in own.values() if len(cells) > 1] if splits_header else []
    with_numbers = {mark: sum(_splits_off_number(cells, mark) for cells in splits[mark]) for mark in splits}
    for spaces in (_ALIGNED, " "):
        if with_numbers[spaces] <= line_count / 2:
            with_numbers[spaces] = 0
    if with_numbers[_ALIGNED] and with_numbers[","] > line_count / 2 and re.search(r", | ,", sample):
        return ","
    score = with_numbers if any(with_numbers.values()) else {m: len(splits[m]) for m in "\t;|,"}
    best = max(score.values())
    return next(mark for mark in score if score[mark] >= 0.6 * best) if best else ","


def _sample(text: str) -> tuple[str, int]:
    """The starts of the first lines, with quotation marks that were cut off closed, and how many they are."""
    lines = [line[:2000] for line in text.split("\n", 200)[:200] if line.strip()]
    lines = [_with_quotes_closed(line) if len(line) == 2000 else line for line in lines]
    sample = "\n".join(lines)[:50_000]
    return _with_quotes_closed(sample), len(sample.split("\n"))


def _with_quotes_closed(text: str) -> str:
    return text + '"' if text.count('"') % 2 else text


def _splits_off_number(cells: list[str], separator: str) -> bool:
    """Titles hold spaces and numbers too, so between spaces only the last cell counts."""
    telling = cells[-1:] if separator in (" ", _ALIGNED) else cells
    return any(is_number(cell.strip()) for cell in telling)


def _clear_header(rows: dict[str, dict[int, list[str]]]) -> int | None:
    """The first line that some mark splits into three names or more, above two rows as wide with numbers."""
    for line in range(1, 20):
        for mark in "\t;|,":
            names, *below = (rows[mark].get(line + step, []) for step in range(3))
            are_names = len(names) > 2 and all(names[1:]) and not any(map(is_number, names))
            if are_names and all(len(row) == len(names) and any(map(is_number, row)) for row in below):
                return line
    return None
