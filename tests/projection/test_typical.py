"""Typical paths of total fertility, against the UN's estimates and beyond them."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import fecund as fc
from fecund.models.family.sampler import Sampler
from fecund.projection.typical import FACTORS, TYPICAL
from fecund.projection.typical_coefficients import COEFFICIENTS


@pytest.fixture(scope="module")
def fitting():
    return runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "fit_typical_tfr.py"))


@pytest.fixture(scope="module")
def countries(fitting, reference_data):
    return fitting["read"](reference_data / "wpp2024_tfr.csv")


def test_fitted_up_to_2000_the_band_holds_later_years_and_beats_no_change(fitting, countries):
    trial = fitting["trial"](countries, last_known=2000, horizons=(5, 10, 15))
    assert trial["covered"].between(0.75, 0.85).all()
    assert (trial["error"] < trial["no_change"]).all()


def test_the_shipped_coefficients_are_the_fit_to_all_years(fitting, countries):
    assert countries.shape == (236, 74)
    for name, rows in fitting["fit"](countries).items():
        assert np.array(COEFFICIENTS[name]) == pytest.approx(np.array(rows), abs=2e-4)


def test_draws_are_smooth_and_hang_together_as_countries_did(countries):
    scores = TYPICAL.scores(Sampler(2000).normal(FACTORS))
    drawn = np.log(TYPICAL.paths(np.array([3.8]), scores, np.arange(16)))
    runs = np.lib.stride_tricks.sliding_window_view(np.log(countries.to_numpy()), 16, axis=1).reshape(-1, 16)
    real = runs[np.abs(runs[:, 0] - np.log(3.8)) < 0.1]

    def persistence(paths):
        return np.corrcoef(paths[:, 5] - paths[:, 0], paths[:, 15] - paths[:, 0])[0, 1]

    assert persistence(drawn) == pytest.approx(persistence(real), abs=0.1)
    assert np.abs(np.diff(drawn, 2)).mean() < np.abs(np.diff(real, 2)).mean()


def test_the_table_starts_at_the_level_and_its_bands_nest():
    wide, narrow = (fc.typical_tfr(3.8, year=2005, years=15, level=level) for level in (0.95, 0.8))
    assert (list(narrow), narrow.index.tolist()) == (["estimate", "lower", "upper"], list(range(2005, 2021)))
    assert narrow.loc[2005].tolist() == [3.8] * 3
    ordered = [wide["lower"], narrow["lower"], narrow["estimate"], narrow["upper"], wide["upper"]]
    assert (np.diff(ordered, axis=0)[:, 1:] > 0).all()
    assert len(narrow.attrs["notes"]) == 2


def test_levels_and_years_beyond_the_data_are_noted():
    low, lower = (fc.typical_tfr(level, 2020) for level in (0.9, 0.7))
    assert (lower / 0.7).to_numpy() == pytest.approx((low / 0.9).to_numpy())
    assert low.attrs["notes"][1].code == "typical_level_extrapolated"
    long = fc.typical_tfr(6, 2020, years=80)
    assert long.loc[2100].tolist() == long.loc[2070].tolist()
    assert "After 2070 each is held" in long.attrs["notes"][1]


@pytest.mark.parametrize(
    "wrong", [{"tfr": 38}, {"tfr": np.nan}, {"tfr": "3.8"}, {"year": 15}, {"years": 0}, {"level": 80}]
)
def test_bad_arguments_are_refused(wrong):
    with pytest.raises(fc.DataError, match=f"^{next(iter(wrong))} must"):
        fc.typical_tfr(**{"tfr": 3.8, "year": 2005} | wrong)
