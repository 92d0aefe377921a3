"""Turns the bytes of a text file into rows: finds the encoding and the separator."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Iterator, Sequence

from fecund.data.errors import DataError
from fecund.data.reading.numbers import is_number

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


def decode(name: str, data: bytes, encoding: str | None, notes: list[str]) -> str:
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


def encoding_hint(notes: Sequence[str]) -> str:
    """For the end of an error about a name, which a guessed encoding may have garbled."""
    is_guessed = any(note.startswith(_NOT_UTF8) for note in notes)
    return f" {_NOT_UTF8}: if the names look wrong, set the option encoding." * is_guessed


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


def decode_each(name: str, values: Sequence[bytes], encoding: str | None, notes: list[str]) -> list[str]:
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


def _other_decoder(name: str, data: bytes, failed: str | None, notes: list[str]) -> Callable[[bytes], str]:
    """A guess at how to decode what is not UTF-8. An encoding that was stated and failed is refused."""
    if failed:
        raise DataError(f"{name} is not {failed} text. Set the option encoding to its own.") from None
    text = data.decode("utf-8", errors="surrogateescape")
    is_mixed = len(re.findall("[^\0-\x7f]", text)) > 2 * len(_STRAY.findall(text))
    # Detection is unreliable on a few accents and dashes, which in practice mean Windows' Western page.
    encoding = "cp1252"
    if not is_mixed and re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", data):
        from charset_normalizer import from_bytes

        best = from_bytes(data[:100_000]).best()
        encoding = best.encoding if best else encoding
    taken = "a mix of UTF-8 and cp1252" if is_mixed else encoding
    notes.append(f"{_NOT_UTF8} and was read as {taken}. The option encoding changes that.")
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
        raise DataError(f"The option separator takes one character, 'tab' or 'space', not {separator!r}.")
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
