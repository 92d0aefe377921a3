"""Checks where results go before a long fit, and saves a fit per group."""

import os
import re
import sys
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from fecund.cli.inputs import Key
from fecund.support.errors import DataError
from fecund.support.wording import escaped, one_line, some

if TYPE_CHECKING:
    from fecund.estimation.fit import Fit


def check_writable(path: str | None, source: Path, *, folder: bool = False) -> None:
    if path is None:
        return
    if os.path.exists(path) and os.path.exists(source) and os.path.samefile(path, source):
        raise DataError(f"{path} is the input, and would be overwritten. Choose another name.")
    if folder and (os.path.isfile(path) or path.endswith(".json")):
        raise DataError(f"With groups, --save writes a file for each. Name a folder, not {path}.")
    if not folder and os.path.isdir(path):
        raise DataError(f"{path} is a folder. Name a file.")
    if not os.path.isdir(Path(path).parent):
        raise DataError(f"Cannot write {path}: there is no folder {Path(path).parent}. Create it first.")


def save_fits(fits: Mapping[Key, "Fit"], path: str) -> None:
    """Save one fit as a file, or the fits of groups in a folder, each under its group's name."""
    if () in fits:
        fits[()].save(path)
        print(f"Saved {escaped(path)}", file=sys.stderr)
        return
    try:
        Path(path).mkdir(exist_ok=True)
    except OSError as error:
        raise DataError(f"Cannot create the folder {path}: {error.strerror}. Choose another.") from None
    used: set[str] = set()
    for key, fit in fits.items():
        name = stem = _file_stem(key)
        repeats = 1
        while name.casefold() in used:
            repeats += 1
            name = f"{stem}-{repeats}"
        used.add(name.casefold())
        fit.save(Path(path) / f"{name}.json")
    print(f"Saved {len(fits)} fits in {escaped(path)}", file=sys.stderr)
    # They may be groups that were saved there on purpose, so they are named and not removed.
    if others := sorted(file.name for file in Path(path).glob("*.json") if file.stem.casefold() not in used):
        print(escaped(f"Also there, and not from this run: {some(others)}"), file=sys.stderr)


def _file_stem(key: Key) -> str:
    """A name that every platform takes. macOS treats the two ways to write an accent as one name."""
    labels = (unicodedata.normalize("NFC", one_line(str(part))) for part in key)
    stem = "_".join(re.sub(r"""[\s<>:"'/\\|?*.]+""", "-", label).strip("-") for label in labels)[:60]
    is_windows_device = re.fullmatch(r"con|prn|aux|nul|(com|lpt)[\d¹²³]|con(in|out)\$", stem, re.IGNORECASE)
    return f"group-{stem}" if is_windows_device else stem or "group"
