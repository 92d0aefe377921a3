"""Writes the files of an analysis."""

import hashlib
import logging
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import count
from pathlib import Path

from fecund.support.errors import DataError
from fecund.support.paths import write_atomically
from fecund.support.wording import encodable, escaped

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
    *(f"{name}.csv" for name in ("small_areas", "unmatched_areas", "area_indicators")),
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
    """Put these files in place of an earlier run's: all of them or, if anything fails, none.

    A file is deleted or overwritten only if fecund wrote it and nobody has changed it since.
    """
    check_folder(folder, inputs, texts)
    contents = {name: encodable(text).encode() for name, text in texts.items() if name != REPORT}
    seals = " ".join(f"{name} {_seal(content)}" for name, content in contents.items() if name in FILES)
    texts = {**texts, REPORT: f"{texts[REPORT]}\n{_RECORD} {seals} -->\n"}
    ours = _written_earlier(folder)
    found = (folder / name for name in FILES)
    present = [path.name for path in found if path.is_file() and path.resolve() not in inputs]
    stale = [name for name in present if name in ours and name not in texts]
    in_the_way = [name for name in present if name in texts and name not in ours]
    would_be_lost = [name for name in in_the_way if _read(folder / name) != contents.get(name, b"")]
    kept_as = {name: _free_name(folder / name) for name in would_be_lost}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _exchange(folder, texts, stale, kept_as)
    except OSError as error:
        raise DataError(
            f"Cannot write results to {folder}: {error.strerror}. Close any of its files that are open, or "
            "choose another folder."
        ) from None
    for name, path in kept_as.items():
        _warn(f"{folder / name} was edited, or no report lists it, so it is kept as {path.name}.")
    for name in present:
        if name not in texts and name not in stale:
            _warn(
                f"{folder / name} is no result of this run. It was edited, or no report here lists it, so it "
                "stays. Delete it if it is an old result."
            )
    return tuple(folder / name for name in texts)


def _exchange(folder: Path, texts: Mapping[str, str], stale: list[str], kept_as: Mapping[str, Path]) -> None:
    """New files are written aside first, and old ones only moved aside, so each step can be undone."""
    draft = Path(tempfile.mkdtemp(dir=folder, prefix=".draft-"))
    # The report holds the record, so the old one is the first to go and the new one the last to come.
    names = [*(name for name in texts if name != REPORT), REPORT]
    leaving = [name for name in (*reversed(names), *stale) if os.path.lexists(folder / name)]
    moves = [(folder / name, kept_as.get(name, draft / f"earlier-{name}")) for name in leaving]
    moves += [(draft / name, folder / name) for name in names]
    done: list[tuple[Path, Path]] = []
    try:
        for name in names:
            write_atomically(draft / name, texts[name])
        for source, target in moves:
            source.replace(target)
            done.append((source, target))
    except BaseException:
        # If this fails too, the draft stays, as it may hold the only copy of a file.
        for source, target in reversed(done):
            target.replace(source)
        shutil.rmtree(draft, ignore_errors=True)
        raise
    shutil.rmtree(draft, ignore_errors=True)


def _seal(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _read(path: Path) -> bytes | None:
    with suppress(OSError):
        return path.read_bytes()
    return None


def _written_earlier(folder: Path) -> set[str]:
    """The files that are as a run left them, by the record in any report here, renamed or not."""
    ours = set()
    for report in folder.glob("*.html"):
        _, found, record = (_read(report) or b"").decode(errors="replace").rpartition(_RECORD)
        if not found:
            continue
        if report.name == REPORT:
            ours.add(REPORT)
        for name, seal in re.findall(r" (\w+\.csv) ([0-9a-f]{16})", record):
            path = folder / name
            if name in FILES and not path.is_symlink() and _seal(_read(path) or b"") == seal:
                ours.add(name)
    return ours


def _free_name(path: Path) -> Path:
    """One that does not end as a table or a report does, so that no program takes it for a result."""
    numbered = (path.with_name(f"{path.name}.kept-{number}") for number in count(1))
    return next(other for other in numbered if not os.path.lexists(other))


def _warn(text: str) -> None:
    logging.getLogger("fecund").warning(escaped(text))
