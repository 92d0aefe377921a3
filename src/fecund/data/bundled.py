"""Finds the data and analysis files that ship with the package."""

from pathlib import Path

from fecund.data.errors import require_choice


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
