"""Finds analysis files and reads their TOML. The command line imports this as it starts, so it is light."""

import os
import tomllib
from pathlib import Path
from typing import Any

from fecund.support.errors import DataError, suggest
from fecund.support.paths import bundled_folder

_MAX_BYTES = 5 * 2**20


def bundled_analyses() -> dict[str, str]:
    """The title of each analysis that ships with fecund, by name."""
    return {path.stem: read_toml(path)["title"] for path in sorted(bundled_folder("models").glob("*.toml"))}


def find_analysis(name_or_path: str | os.PathLike[str]) -> Path:
    """A bare name is a bundled analysis if there is one; anything else is a path."""
    bundled = {path.stem: path for path in sorted(bundled_folder("models").glob("*.toml"))}
    if isinstance(name_or_path, str) and name_or_path in bundled:
        return bundled[name_or_path]
    path = Path(name_or_path).expanduser()
    if not os.path.isfile(path):
        raise DataError(
            f"{str(name_or_path)!r} is neither an analysis file nor a bundled analysis. "
            f"{suggest(path.stem, bundled)}"
        )
    return path


def read_toml(path: Path) -> dict[str, Any]:
    try:
        if path.stat().st_size > _MAX_BYTES:
            raise DataError(
                f"{path.name} is over 5 MB. Give the TOML file that names the data, not the data."
            )
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise DataError(f"{path.name} is not UTF-8 text. Save the analysis file as UTF-8.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise DataError(
            f"{path.name} is not valid TOML: {error}. Text goes in quotes, and each key is given once."
        ) from None
