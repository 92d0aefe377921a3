"""Writes the files of an analysis."""

import hashlib
import logging
import os
import re
import tempfile
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from fecund.data.errors import DataError
from fecund.data.files import write_atomically
from fecund.data.printable import encodable, escaped

REPORT = "report.html"
# Every file that an analysis may write.
FILES = (
    REPORT,
    *(
        f"{name}.csv"
        for name in ("estimates", "indicators", "differences", "components", "projected_population")
    ),
    *(f"{name}.csv" for name in ("chi_square", "expected", "comparison", "ranking", "fit_notes", "inputs")),
    *(f"{name}.csv" for name in ("time_to_target", "backtest", "checks", "own_tfr")),
    *(f"{name}.csv" for name in ("term_tests", "marginal_effects")),
    *(f"{name}.csv" for name in ("contingency", "progression", "sex_ratios", "birth_order")),
    *(f"process_{name}.csv" for name in ("rates", "backtest", "derived", "estimates")),
    *("forecast_test.csv", "first_year.csv"),
    *(f"{name}.csv" for name in ("design", "set_aside", "quality", "children_ever_born", "left_out")),
    *(f"fertility_{name}.csv" for name in ("rates", "trend", "groups")),
    *("son_preference_effect.csv", "two_effects.csv"),
    *(f"{name}.csv" for name in ("missing_girls", "missing_girls_sensitivity", "recall", "child_mortality")),
)
# A report ends with a record of the tables written with it, by which a later run knows them.
_RECORD = "<!-- Written with this report:"


def check_folder(folder: Path, inputs: set[Path], names: Iterable[str] = FILES) -> None:
    """Refuse a folder that cannot take the results, without creating it."""
    try:
        existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
        if not existing.is_dir():
            raise DataError(f"Cannot write results to {folder}: {existing} is not a folder. Choose another.")
        tempfile.TemporaryFile(dir=existing).close()
        for path in (folder / name for name in names):
            if path.is_dir() or path.resolve() in inputs:
                what = "a folder" if path.is_dir() else "an input of the analysis"
                raise DataError(f"Results would replace {path}, which is {what}. Choose another folder.")
    except OSError as error:
        raise DataError(
            f"Cannot write results to {folder}: {error.strerror}. Choose another folder."
        ) from None


def write_files(folder: Path, texts: Mapping[str, str], inputs: set[Path]) -> tuple[Path, ...]:
    """Every file is written aside before any is moved in, so a full disk leaves earlier results whole."""
    check_folder(folder, inputs, texts)
    stale = {name: seal for name, seal in _recorded(folder).items() if name not in texts}
    tables = (f"{name} {_seal(encodable(text).encode())}" for name, text in texts.items() if ".csv" in name)
    texts = {**texts, REPORT: f"{texts[REPORT]}\n{_RECORD} {' '.join(tables)} -->\n"}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, prefix=".draft-") as draft:
            for name, text in texts.items():
                write_atomically(Path(draft, name), text)
            written = tuple(Path(draft, name).replace(folder / name) for name in texts)
    except OSError as error:
        raise DataError(
            f"Cannot write results to {folder}: {error.strerror}. Choose another folder."
        ) from None
    for name, seal in stale.items():
        if (folder / name).resolve() not in inputs:
            _remove(folder / name, seal)
    return written


def _seal(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _recorded(folder: Path) -> dict[str, str]:
    """The seal of each table that the last run wrote here."""
    try:
        _, found, record = (folder / REPORT).read_text("utf-8", errors="replace").rpartition(_RECORD)
    except OSError:
        return {}
    seals = re.findall(r" (\w+\.csv) ([0-9a-f]{16})", record if found else "")
    return {name: seal for name, seal in seals if name in FILES}


def _remove(path: Path, seal: str) -> None:
    """A table of an earlier run would be read as this one's, but one that has been edited is its editor's."""
    with suppress(OSError):
        if _seal(path.read_bytes()) == seal:
            path.unlink()
    if os.path.lexists(path):
        logging.getLogger("fecund").warning(
            escaped(f"{path} is no result of this run. It was edited or cannot be removed, so it stays.")
        )
