"""Reads a sheet's columns as covariates: numbers, or categories whose order a second column may give."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from fecund.files.cells import Cell, as_text, is_missing, is_number, name_key
from fecund.files.tables.load import Source, with_index_as_columns
from fecund.files.tables.selection import LEVEL_CODE, unknown_causes
from fecund.files.tables.sheet import Sheet
from fecund.support.arrays import Floats
from fecund.support.notes import Note
from fecund.support.wording import listed
from fecund.tables.covariates import as_column, categories_of, is_categorical, is_time, plain_level
from fecund.tables.labels import split_label


def with_level_codes(frame: pd.DataFrame, names: Collection[str] | None = None) -> pd.DataFrame:
    """The frame with the order of its categories, or of those named, in columns."""
    codes = {
        f"{name}{LEVEL_CODE}": (column.cat.codes + 1).astype("Int64").where(column.notna())
        for name, column in frame.items()
        if is_categorical(column) and (names is None or name in names)
    }
    return frame.assign(**codes) if codes else frame


def as_cells(source: Source, names: Collection[str]) -> tuple[Source, list[Note]]:
    """A DataFrame with the covariates named in a form that a sheet's cells keep, and notes on their units.

    A file is left alone.
    """
    if not names or not isinstance(source, pd.DataFrame | pd.Series):
        return source, []
    frame = with_index_as_columns(source).copy(deep=False)
    wanted = set(map(name_key, names))
    notes: list[Note] = []
    chosen = {place: name for place, name in enumerate(frame.columns) if name_key(str(name)) in wanted}
    for place, name in chosen.items():
        column = frame.iloc[:, place]
        # Text and numbers are left to the sheet's own rules, which know "NA" and "3+".
        first = next(iter(column.dropna()), None)
        if categories_of(column) is not None or is_time(first) or isinstance(first, pd.Interval):
            values, said = as_column(str(name), column)
            frame.isetitem(place, values)
            notes += said
    return with_level_codes(frame, chosen.values()), notes


def merged_columns(sheet: Sheet, columns: Sequence[str]) -> list[str]:
    """Those in which each value is written once, above empty cells. Elsewhere an empty cell is missing."""

    def is_merged(cells: list[Cell]) -> bool:
        written = [cell for cell in cells if cell != ""]
        heads = all("" in pair for pair in pairwise([*cells, "end"]))
        return heads and len(set(written)) == len(written) > 1

    return [name for name in columns if not sheet.find(name + LEVEL_CODE) and is_merged(sheet.columns[name])]


def read_covariates(sheet: Sheet, names: Sequence[str]) -> pd.DataFrame | None:
    return pd.DataFrame({name: _column(sheet, sheet.require(name)) for name in names}) if names else None


def _column(sheet: Sheet, name: str) -> Floats | pd.Categorical:
    if codes := sheet.find(name + LEVEL_CODE):
        return _coded(sheet, name, codes)
    texts = sheet.text(name)
    doubted = unknown_causes(set(texts), name)
    missing = {text for text in doubted if not is_number(text)}
    if said := sorted(text for text in missing if not is_missing(text)):
        sheet.note(
            Note(
                "covariate_values_missing",
                f"In the covariate {name}, taken as missing: {listed(map(repr, said))}.",
            )
        )
    known = set(texts) - missing
    words = {text for text in known if not is_number(text)}
    # A few words among many numbers are slips. Labels such as 3+ and 15-19 make the numbers levels too.
    if 2 * len(words) >= len(known) > 0 or any(map(split_label, words)):
        return pd.Categorical([None if text in missing else text for text in texts], sorted(known, key=_rank))
    cells = ["" if as_text(cell) in missing else cell for cell in sheet.columns[name]]
    numbers = replace(sheet, columns={**sheet.columns, name: cells}).numbers(name, blank=np.nan)
    if np.isinf(numbers).any():
        raise sheet.error(int(np.isinf(numbers).argmax()), f"the covariate {name!r} is infinite. Correct it.")
    is_signed = any(text.startswith("-") for text in known - set(doubted))
    suspects = sorted(text for text in known & set(doubted) if not (is_signed and text[0] == "-"))
    if suspects:
        sheet.note(
            Note.warning(
                "possible_missing_code",
                f"The covariate {name} has {listed(suspects)}, far from its other values, and takes "
                "each as a number. If that stands for not known, leave such cells empty.",
            )
        )
    return numbers


def _rank(level: str) -> tuple[float, str]:
    label = split_label(level)
    return (label.first if label else np.inf), level


def _coded(sheet: Sheet, name: str, codes: str) -> pd.Categorical:
    numbers, texts = sheet.numbers(codes, blank=np.nan), sheet.text(name)
    level_of: dict[float, str] = {}
    code_of: dict[str, float] = {}
    for row, (code, text) in enumerate(zip(numbers.tolist(), texts, strict=True)):
        if np.isnan(code) and not text:
            continue
        if level_of.setdefault(code, text) != text or code_of.setdefault(text, code) != code:
            raise sheet.error(row, f"{codes!r} must give each level of {name!r} one number. Correct it.")
    levels = [level_of[code] for code in sorted(level_of)]
    column = pd.Categorical([text if text in code_of else None for text in texts], levels)
    if all(level.lstrip("-").replace(".", "", 1).isdecimal() for level in levels):
        plain = [plain_level(float(level)) for level in levels]
        return column.rename_categories(plain) if len(set(plain)) == len(plain) else column
    return column
