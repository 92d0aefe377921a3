"""Turns a table of results into the text that the report shows."""

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from fecund.report.content import ResultTable

NOTHING = "–"
_MOST_ROWS, _MOST_SEARCHABLE_ROWS = 1000, 10_000
# A longer table starts folded, so that the page can be read through. A brief one is a main result.
_OPEN_ROWS, _OPEN_BRIEF_ROWS = 15, 20
_FAILURES = ("no solution", "not converged")
# Anything smaller is the rounding of arithmetic.
_NOISE = 1e-12
_PVALUES = ("p", "pvalue")
# Columns that a failed fit must leave empty, and those that mean nothing for a parameter of each status.
_RESULTS = ("estimate", "se", "lower", "upper", "design_effect")
_UNDEFINED = {"held": _RESULTS[1:], "at limit": ("se",)} | dict.fromkeys(_FAILURES, _RESULTS)
# In these columns each row is another quantity, so one number of decimals would not suit them all.
_MIXED_BY = ("parameter", "indicator")
_HEADINGS = {
    **{name: name.upper() for name in ("se", "sd", "aic", "bic", "tfr", "tmfr", "grr", "nrr")},
    **{name: name.upper() for name in ("gfr", "gmfr", "cbr")},
    "chi_square": "chi-square",
    "delta_aic": "ΔAIC",
    "delta_bic": "ΔBIC",
    "delta_loo": "ΔLOO",
    "elpd_loo": "LOO elpd",
    "loglik": "log-likelihood",
    "percent": "%",
    "percent_lower": "% lower",
    "percent_upper": "% upper",
    "pvalue": "p",
}
_NAMES = {"method": {"mle": "ML", "bayes": "Bayes"}, "indicator": _HEADINGS}


@dataclass(frozen=True)
class Cell:
    """``kind`` is "number", "label", "phrase" or "prose". A repeat continues the label above it."""

    text: str
    kind: str
    repeat: bool = False


@dataclass(frozen=True)
class Row:
    cells: tuple[Cell, ...]
    failed: bool


@dataclass(frozen=True)
class ShownTable:
    title: str
    file: str | None
    headings: tuple[Cell, ...]
    rows: tuple[Row, ...]
    failures: int
    omitted: int
    folded: bool
    searchable: bool


def show_table(table: ResultTable) -> ShownTable:
    most = _MOST_SEARCHABLE_ROWS if table.searchable else _MOST_ROWS
    frame = _without_undefined(table.frame.head(most).reset_index(drop=True))
    mixed = any(name in frame for name in _MIXED_BY)
    headings, columns = [], []
    same_so_far = np.arange(len(frame)) > 0
    for position, (name, values) in enumerate(frame.items()):
        if name in ("error", "constant_error") and "predicted" in frame:
            kind, texts = "number", [percent_text(value) for value in values]
        elif _is_numeric(values):
            kind, texts = "number", _numbers(str(name), values.astype(float).tolist(), mixed)
        else:
            names = _NAMES.get(str(name), {})
            texts = [names.get(text, text) for text in map(_text, values)]
            kind = _kind_of_text(max(map(len, texts), default=0))
        can_repeat = kind != "number" and position < frame.shape[1] - 1 and not table.searchable
        same_so_far &= can_repeat and np.array(texts) == np.roll(texts, 1)
        headings.append(Cell(_heading(str(name)), kind))
        columns.append([Cell(t, kind, bool(same)) for t, same in zip(texts, same_so_far, strict=True)])
    rows = map(Row, zip(*columns, strict=True), _failed(frame))
    failures, omitted = sum(_failed(table.frame)), len(table.frame) - len(frame)
    folded = len(frame) > (_OPEN_BRIEF_ROWS if table.brief else _OPEN_ROWS) and not table.searchable
    return ShownTable(
        table.title, table.file, tuple(headings), tuple(rows), failures, omitted, folded, table.searchable
    )


def number_text(value: float, decimals: int | None = None, keep_digits: bool = False) -> str:
    """Four significant digits and the whole part, unless ``decimals`` says otherwise.

    With ``keep_digits``, a number that those decimals would show as zero keeps two digits.

    >>> [number_text(x) for x in (1234567.8, -0.031234, float("inf"), float("nan"))]
    ['1,234,568', '−0.03123', '∞', '–']
    """
    if math.isnan(value):
        return NOTHING
    if math.isinf(value):
        return "∞" if value > 0 else "−∞"
    if keep_digits and decimals is not None and abs(value) > _NOISE and not round(value, decimals):
        decimals = _decimals(abs(value)) - 2 if abs(value) >= 1e-5 else None
    if abs(value) >= 1e12 or (decimals is None and 0 < abs(value) < 1e-5):
        return f"{value:.2e}".replace("-", "−")
    if decimals is None:
        decimals = 0 if value == round(value) else _decimals(abs(value))
    return f"{value:z,.{decimals}f}".replace("-", "−")


def percent_text(share: float) -> str:
    return f"{share:+z.1%}".replace("-", "−") if math.isfinite(share) else number_text(share)


def _decimals(size: float) -> int:
    return max(3 - math.floor(math.log10(size)), 0)


def _numbers(name: str, values: list[float], mixed: bool) -> list[str]:
    if name in _PVALUES:
        return ["< 0.0001" if value < 1e-4 else number_text(value, 4) for value in values]
    sizes = [abs(value) for value in values if math.isfinite(value) and value]
    if all(size == round(size) for size in sizes):
        texts = [number_text(value) for value in values]
        return [text.replace(",", "") for text in texts] if name == "year" else texts
    decimals = max(_decimals(max(sizes)), _decimals(float(np.median(sizes))) - 1)
    # Log-likelihoods are read by their differences.
    if name in ("loglik", "aic", "bic", "elpd_loo"):
        decimals = 2
    elif mixed or decimals > 6:
        return [number_text(value) for value in values]
    # Values that were given, such as a grid's 0.4 and 0.6, need no padding.
    decimals = next((d for d in range(decimals) if all(size == round(size, d) for size in sizes)), decimals)
    # A limit of 0.0 would say that the interval reaches zero, and a standard error of 0.0 that it is exact.
    keep_digits = name.rsplit("_", 1)[-1] in _RESULTS
    return [number_text(value, decimals, keep_digits) for value in values]


def _kind_of_text(longest: int) -> str:
    if longest > 55:
        return "prose"
    return "phrase" if longest > 20 else "label"


def _is_numeric(values: pd.Series) -> bool:
    present = values.dropna()
    numbers = all(isinstance(value, Real) and not isinstance(value, bool) for value in present)
    return numbers and (len(present) > 0 or pd.api.types.is_numeric_dtype(values))


def _text(value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float):
        return number_text(value)
    return NOTHING if value is None or value is pd.NA else str(value)


def _heading(name: str) -> str:
    if name.endswith("_se"):
        return f"{_heading(name.removesuffix('_se'))} SE"
    return _HEADINGS.get(name, name.replace("_", " "))


def _without_undefined(frame: pd.DataFrame) -> pd.DataFrame:
    if "status" not in frame:
        return frame
    frame = frame.copy()
    for status, names in _UNDEFINED.items():
        for name in frame.columns.intersection(names):
            frame[name] = frame[name].mask(frame["status"] == status)
    return frame


def _failed(frame: pd.DataFrame) -> list[bool]:
    return frame["status"].isin(_FAILURES).tolist() if "status" in frame else [False] * len(frame)
