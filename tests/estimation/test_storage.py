import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import fecund as fc
from fecund.estimation.fit import model_given

STORED = Path(__file__).parent / "saved_fits"


def refuse(token):
    raise AssertionError(f"{token} is not JSON")


@pytest.fixture(scope="module")
def fits(nfhs3, families_470, bundled_survey):
    return [
        *fc.PoissonBetaBinomial().fit_many(nfhs3).values(),
        fc.PoissonBetaBinomial().fit(families_470, "moments"),
        fc.PoissonBetaBinomial(3, 0.5, np.inf).fit(nfhs3["Bihar", "residence", "urban"]),
        fc.GammaWaitingTime(rest=0.6, never=None).fit(bundled_survey.counts("intervals")),
    ]


def test_a_fit_loads_back_whole(fits, tmp_path):
    path = tmp_path / "fit.json"
    for fit in fits:
        fit.save(path)
        json.loads(path.read_text(encoding="utf-8"), parse_constant=refuse)
        loaded = fc.load(path)
        for name in ("params", "se", "covariance", "derived", "design_effect"):
            assert getattr(loaded, name).equals(getattr(fit, name))
        for name in ("model", "data", "method", "loglik", "aic", "converged", "notes", "estimated"):
            assert getattr(loaded, name) == getattr(fit, name)
    assert loaded.chi_square().pvalue == pytest.approx(fit.chi_square().pvalue)


@pytest.mark.parametrize("path", sorted(STORED.glob("*.json")), ids=lambda path: path.stem)
def test_files_of_every_format_version_still_open(path):
    record, fit = json.loads(path.read_text(encoding="utf-8")), fc.load(path)
    assert fit.params[list(fit.estimated)].tolist() == [float(value) for value in record["estimate"]]
    assert list(fit.notes) == record["notes"]
    if "note_codes" not in record:
        assert {(note.code, note.severity) for note in (*fit.notes, *fit.data.notes)} <= {("saved", "note")}
    assert (fit.data.design is None) == (record["data"]["design"] is None)
    assert fit.draws(20).shape == (20, len(fit.params))
    assert model_given(fit).fit(fit.data).loglik == pytest.approx(fit.loglik, abs=1)


def test_a_saved_fit_opens_as_the_first_thing_that_a_program_does():
    program = f"import fecund; print(fecund.load({str(STORED / 'v1_moments.json')!r}).data.total > 0)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "True"


def test_each_version_has_a_stored_file():
    from fecund.estimation.inference.storage import VERSION

    versions = {json.loads(path.read_text(encoding="utf-8"))["version"] for path in STORED.glob("*.json")}
    assert versions == set(range(1, VERSION + 1))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:200], "not complete JSON"),
        (lambda text: "[1]", "not a saved fit"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "Upgrade fecund"),
        (lambda text: text.replace('"se"', '"es"'), "'se' is missing"),
        (lambda text: text.replace('"severity": "', '"severity": "very '), "Restore the file"),
        (lambda text: text.replace("PoissonBetaBinomial", "load"), "model called 'load'"),
    ],
)
def test_a_damaged_file_is_refused(fits, tmp_path, damage, message):
    path = tmp_path / "fit.json"
    fits[0].save(path)
    path.write_text(damage(path.read_text()))
    with pytest.raises(fc.DataError, match=message):
        fc.load(path)


def test_missing_files_and_folders_are_named(fits, tmp_path):
    with pytest.raises(fc.DataError, match="Cannot read"):
        fc.load(tmp_path / "absent.json")
    with pytest.raises(fc.DataError, match="Cannot write"):
        fits[0].save(tmp_path / "absent" / "fit.json")
