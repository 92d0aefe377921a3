"""Wording that notes and errors share, and text from files made safe to print."""

import re
from collections.abc import Iterable, Iterator, Sequence

# Controls, marks of direction and non-characters. The joiners stay, as Indic and Arabic scripts need them.
_CONTROLS = "\x00-\x08\x0e-\x1b\x7f-\x84\x86-\x9f\u061c\u200e\u200f\u202a-\u202e\u2066-\u2069\ufffe\uffff"
_BREAKS = "\t\x0b-\r\x1c-\x1f\x85\u2028\u2029"
_SURROGATES = "\ud800-\udfff"

# Differences below this are the rounding of arithmetic, and no figure gets more decimals than it has.
_NOISE = 1e-9
_MOST_DECIMALS = 9


def escaped(text: str) -> str:
    r"""A message with each such character spelled out, so that its reader can find it. Lines are kept.

    >>> print(escaped("\x1b[31mSégou\u202e"))
    \x1b[31mSégou\u202e
    """
    return re.sub(f"[{_CONTROLS}{_BREAKS}{_SURROGATES}]", lambda found: ascii(found[0])[1:-1], text)


def encodable(text: str) -> str:
    """The text with � for each half of a character, as a file name in another encoding leaves."""
    return re.sub(f"[{_SURROGATES}]", "\ufffd", text)


def one_line(text: str) -> str:
    r"""A label without such characters, and with a space for each tab or line end.

    >>> one_line("\u202enorth\r\neast\x07")
    'north east'
    """
    if text.isprintable():
        return text
    plain = re.sub(rf"\x1b\[[\d;]*m|[{_CONTROLS}]", "", encodable(text))  # A colour goes with its code.
    return re.sub(f"\r\n|[\n{_BREAKS}]", " ", plain)


def listed(items: Iterable[str]) -> str:
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last


def listed_briefly(names: Sequence[str], most: int = 12) -> str:
    """``listed``, but of a long list only the start, and how many more there are."""
    return listed(names if len(names) <= most else [*names[:5], f"{len(names) - 5:,} more"])


def some(names: Sequence[str], most: int = 4) -> str:
    """The first few of these names, which may hold commas, and how many more there are."""
    shown = "; ".join(names[:most])
    return f"{shown}; and {len(names) - most:,} more" if len(names) > most else shown


def figure(value: float, style: str, marks: Iterable[float] = (0,)) -> str:
    """``format``, with more decimals where rounding would lose the sign, or put the value on another mark.

    >>> figure(-0.025, "+.1f"), figure(0.46, "+.1f"), figure(0.0, ".1f"), figure(0.0499, ".2f", [0.05])
    ('-0.03', '+0.5', '0.0', '0.0499')
    """
    clear_of = [mark for mark in marks if abs(value - mark) > _NOISE]
    for finer in _finer_styles(style):
        shown = _as_shown(value, finer)
        if all((shown - mark) * (value - mark) > 0 for mark in clear_of):
            break
    return format(value, finer)


def style_apart(first: float, second: float, style: str) -> str:
    """The style, with more decimals if two values that are said to differ would look the same in it.

    >>> style_apart(7.4, 6.6, ".0f")
    'z.1f'
    """
    for finer in _finer_styles(style):
        if not abs(first - second) > _NOISE or format(first, finer) != format(second, finer):
            break
    return finer


def _finer_styles(style: str) -> Iterator[str]:
    """A style such as "+.1f" or ".0%", and then the same with each further decimal. None writes -0."""
    sign, grouping, decimals, kind = re.findall(r"(\+?)z?(,?)\.(\d)([f%])", style)[0]
    return (f"{sign}z{grouping}.{more}{kind}" for more in range(int(decimals), _MOST_DECIMALS + 1))


def _as_shown(value: float, style: str) -> float:
    number = float(format(value, style).replace(",", "").removesuffix("%"))
    return number / 100 if style.endswith("%") else number


def shortened(text: str, longest: int, mark: str = "…") -> str:
    return text if len(text) <= longest else text[: longest - len(mark)].rsplit(" ", 1)[0] + mark
