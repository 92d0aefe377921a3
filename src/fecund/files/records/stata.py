"""Reads a few columns of a wide Stata file by cutting them out of its fixed-width rows.

pandas and ReadStat handle every value of every row, even of columns that were not asked for. ReadStat
still supplies the names and labels; this module finds the rows, as Stata's "dta" manual page lays out.
"""

import struct
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from fecund.files.records.column import Part, part_of

_OLD_TYPES = {251: "i1", 252: "i2", 253: "i4", 254: "f4", 255: "f8"}
_NEW_TYPES = {65530: "i1", 65529: "i2", 65528: "i4", 65527: "f4", 65526: "f8", 32768: "V8"}
# Stata keeps its missing values (".", ".a" to ".z") at the top of each type's range.
_FIRST_MISSING = {"i1": 101, "i2": 32741, "i4": 2147483621, "f4": 2.0**127, "f8": 2.0**1023}
_BLOCK = 2**22


@dataclass(frozen=True)
class RowLayout:
    start: int
    types: list[np.dtype]

    def holds(self, position: int) -> bool:
        """Whether a column's values are in the rows. Long strings are stored elsewhere."""
        return self.types[position].kind != "V"


def row_layout(path: Path, columns: int) -> RowLayout | None:
    """Where the rows start and what they hold; None for formats older than Stata 8."""
    with path.open("rb") as stream:
        head = stream.read(2048)
        if head.startswith(b"<stata_dta>"):
            return _tagged_layout(stream, head, columns)
        return _plain_layout(stream, head, columns) if head[0] in (113, 114, 115) else None


def _plain_layout(stream: BinaryIO, head: bytes, columns: int) -> RowLayout:
    order = ">" if head[1] == 1 else "<"
    stream.seek(109)
    types = [np.dtype(order + _OLD_TYPES.get(code, f"S{code}")) for code in stream.read(columns)]
    name, sort_key, display_format, label_name, label = 33, 2, 12 if head[0] == 113 else 49, 33, 81
    stream.seek(columns * (name + sort_key + display_format + label_name + label) + sort_key, 1)
    while (expansion := struct.unpack(order + "BI", stream.read(5))) != (0, 0):
        stream.seek(expansion[1], 1)
    return RowLayout(stream.tell(), types)


def _tagged_layout(stream: BinaryIO, head: bytes, columns: int) -> RowLayout:
    order = ">" if b"<byteorder>MSF" in head else "<"
    sections = struct.unpack_from(order + "14Q", head, head.index(b"</header><map>") + len("</header><map>"))
    stream.seek(sections[2] + len("<variable_types>"))
    codes = struct.unpack(f"{order}{columns}H", stream.read(2 * columns))
    types = [np.dtype(order + _NEW_TYPES.get(code, f"S{code}")) for code in codes]
    return RowLayout(sections[9] + len("<data>"), types)


def cut_columns(
    path: Path, layout: RowLayout, rows: int, positions: Sequence[int], advance: Callable[[float], None]
) -> Iterator[Part]:
    """The columns at these positions, from one pass over the file."""
    edges = np.cumsum([0, *(dtype.itemsize for dtype in layout.types)])
    wanted = np.concatenate([np.arange(edges[p], edges[p + 1]) for p in positions])
    cut = np.empty((len(wanted), rows), dtype=np.uint8)
    block = np.empty((max(_BLOCK // edges[-1], 1), edges[-1]), dtype=np.uint8)
    with path.open("rb") as stream:
        stream.seek(layout.start)
        for first in range(0, rows, len(block)):
            block = block[: rows - first]
            if stream.readinto(block.data) != block.size:
                raise EOFError("the file ends before its last row")
            cut[:, first : first + len(block)] = block.take(wanted, axis=1).T
            advance(len(block) / rows)
    for position in positions:
        dtype = layout.types[position]
        own, cut = cut[: dtype.itemsize], cut[dtype.itemsize :]
        yield _part(np.ascontiguousarray(own.T).view(dtype)[:, 0])


def _part(values: np.ndarray) -> Part:
    if values.dtype.kind == "S":
        texts, place = np.unique(values, return_inverse=True)
        return place, [text.split(b"\0")[0] for text in texts.tolist()]
    index, distinct = part_of(values.astype(values.dtype.newbyteorder("="), copy=False))
    first_missing = _FIRST_MISSING[values.dtype.str[1:]]
    return index, [value if value < first_missing else None for value in distinct]
