"""Finds the files that ship with the package, and writes files so that a failure never leaves half of one."""

import os
import uuid
from pathlib import Path

from fecund.support.errors import DataError, require_choice
from fecund.support.wording import encodable


def bundled_folder(name: str) -> Path:
    """The folder ``data`` or ``models``: inside the package in a wheel, beside ``src`` in a checkout."""
    package = Path(__file__).resolve().parents[1]
    installed = package / "bundled" / name
    return installed if installed.is_dir() else package.parents[1] / name


def data_path(name: str) -> Path:
    """The path of a data file that ships with fecund.

    >>> data_path("nfhs3_sons.csv").is_file()
    True
    """
    folder = bundled_folder("data")
    require_choice("bundled file", name, sorted(p.name for p in folder.iterdir() if p.suffix != ".md"))
    return folder / name


def write_atomically(path: str | os.PathLike[str], text: str) -> None:
    """Write UTF-8 text beside the target, then move it into place."""
    target = Path(path)
    draft = target.parent / f".{uuid.uuid4().hex}.tmp"
    try:
        try:
            with draft.open("w", encoding="utf-8", newline="") as stream:
                stream.write(encodable(text))
                stream.flush()
                os.fsync(stream.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise DataError(
            f"Cannot write {target}: {error.strerror}. Choose a file in a folder that exists and is writable."
        ) from None
