import gc
import importlib
import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fecund as fc
from fecund.report.content import Image

ROOT = Path(__file__).resolve().parents[1]
collect_ignore = ["benchmarks"]

gc.set_threshold(100_000)
if "PYTEST_XDIST_WORKER" in os.environ:
    # The cores are already taken. Tests of sharing them set their own number.
    for variable in ("FECUND_CORES", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(variable, "1")


def pytest_collection_finish():
    # What is imported by now lasts, and need not be searched for garbage again.
    gc.freeze()


@pytest.fixture(scope="session")
def reference_data():
    """The folder of other people's data and published results, which the project may not ship."""
    folder = Path(os.environ.get("FECUND_REFERENCE_DATA", ROOT.parent / "shared" / "public"))
    if not folder.is_dir():
        pytest.skip(f"no reference data in {folder}: set FECUND_REFERENCE_DATA")
    return folder


@pytest.fixture(scope="session")
def nfhs3():
    """The 31 tables of sons, by (state, factor, group)."""
    return fc.read_counts(fc.data_path("nfhs3_sons.csv"), by=["state", "factor", "group"])


@pytest.fixture(scope="session")
def urban(nfhs3):
    return nfhs3["Uttar Pradesh", "residence", "urban"]


@pytest.fixture(scope="session")
def states(nfhs3):
    names = ("Uttar Pradesh", "Bihar")
    return {name: nfhs3[name, "residence", "urban"] + nfhs3[name, "residence", "rural"] for name in names}


@pytest.fixture(scope="session")
def families_470():
    return fc.read_families(fc.data_path("families_470.csv"))


@pytest.fixture(scope="session")
def bundled_survey():
    return fc.read_survey(fc.data_path("simulated_survey.csv.gz"))


@pytest.fixture(scope="session")
def first_sons():
    """A simulated table of the birth order of the first son."""
    return fc.Counts({1: 1021, 2: 459, 3: 216, 4: 121, 5: 66, 6: 37, 7: 25, "8+": 55})


@pytest.fixture(scope="session")
def bundled():
    """Runs a bundled analysis, once for all the tests."""
    return cache(lambda name: fc.run_analysis(name, progress=False))


@pytest.fixture
def no_pictures(monkeypatch):
    """For tests of a report's text, since its pictures take most of a run."""

    def blank(figure, keep_going):
        return Image(figure.title, figure.guide, "data:,", 1, 1)

    monkeypatch.setattr("fecund.report.html._draw", blank)


@pytest.fixture(scope="session")
def script():
    """Imports a study from tests/benchmarks, so that a test can run a quick version of it."""

    def load(name):
        with pytest.MonkeyPatch.context() as patch:
            patch.syspath_prepend(ROOT / "tests" / "benchmarks")
            return importlib.import_module(name)

    return load


@pytest.fixture(scope="session")
def model_women(reference_data):
    """DHS's model women, with a simulated marital status, and a simulated date of and age at marriage."""
    women = pd.read_csv(reference_data / "dhs_model_zzir62.csv.gz", converters={"caseid": str.strip})
    rng, size = np.random.default_rng(0), len(women)
    is_mother = women["v201"] > 0
    has_married = is_mother | (rng.random(size) < (women["v012"] - 14) / 25)
    months_before = rng.integers(9, 36, size)
    date = (women["v211"].where(is_mother, women["v008"] + 9) - months_before).where(has_married)
    status = rng.choice([1, 2, 3, 4, 5], size, p=[0.85, 0.05, 0.04, 0.03, 0.03]) * has_married
    marriage = pd.DataFrame({"v501": status, "v509": date, "v511": (date - women["v011"]) // 12})
    return pd.concat([women, marriage], axis=1).copy()


@pytest.fixture(scope="session")
def real_labels(reference_data):
    """The value labels of real surveys: {survey: {column: {code: label}}}."""
    rows = pd.read_csv(reference_data / "survey_labels.csv", dtype=str, keep_default_na=False)
    labels = {survey: {} for survey in rows["survey"]}
    for row in rows[rows["code"] != ""].itertuples():
        labels[row.survey].setdefault(row.column, {})[int(row.code)] = row.label
    return labels
