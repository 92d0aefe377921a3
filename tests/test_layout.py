import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

import fecund as fc

ROOT = Path(__file__).resolve().parents[1]
LAYERS = [
    "data",
    "estimation",
    "distributions",
    "family",
    "studies",
    "projection",
    "report",
    "analysis",
    "cli",
]


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_package_imports_only_those_above_it(layer):
    later = tuple(f"fecund.{name}." for name in LAYERS[LAYERS.index(layer) + 1 :])
    paths = list((ROOT / "src" / "fecund" / layer).rglob("*.py"))
    assert paths
    assert [
        (path.name, name) for path in paths for name in imported_modules(path) if name.startswith(later)
    ] == []


def test_every_export_is_described_and_in_the_reference():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [name for name in fc.__all__ if not getattr(fc, name).__doc__] == []
    assert [name for name in fc.__all__ if not re.search(rf"`(fc\.)?{name}\b", reference)] == []


def test_maximum_likelihood_imports_nothing_slow():
    program = (
        "import sys, fecund as fc; fc.BetaGeometric().fit(fc.Counts({1: 9, 2: 4, 3: 3, 6: 1})).summary();"
        "print([m for m in ('pymc', 'arviz', 'matplotlib', 'scipy', 'statsmodels') if m in sys.modules])"
    )
    assert (
        subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout.strip() == "[]"
    )
