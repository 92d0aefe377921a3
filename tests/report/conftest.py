import io
import json

import matplotlib.figure
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import fecund as fc
from fecund.models.family.rules import STANDARD_RULES

MORTALITY = {"female": 62, "male": 60}


@pytest.fixture
def ax():
    """Axes that are drawn after the test, since matplotlib finds some faults only then."""
    figure = matplotlib.figure.Figure((5.4, 3.6), layout="constrained")
    yield figure.add_subplot()
    figure.savefig(io.BytesIO(), format="svg")


@pytest.fixture(scope="session")
def nfhs3():
    return fc.read_counts(fc.data_path("nfhs3_sons.csv"), by=["state", "factor", "group"])


@pytest.fixture(scope="session")
def fits(nfhs3):
    """A regular fit, one at each infinite limit, and one whose moments have no solution."""
    model, primary = fc.PoissonBetaBinomial(), nfhs3["Bihar", "education", "primary"]
    return {
        "regular": model.fit(nfhs3["Uttar Pradesh", "residence", "urban"]),
        "theta infinite": model.fit(primary),
        "lam infinite": model.fit(nfhs3["Uttar Pradesh", "religion", "other"]),
        "no solution": model.fit(primary, "moments"),
    }


@pytest.fixture(scope="session")
def survey():
    return fc.read_survey(fc.data_path("simulated_survey.csv.gz"), progress=False)


@pytest.fixture(scope="session")
def intervals(survey):
    return fc.GammaWaitingTime(shape=2, rest=0.7, never=None).fit(survey.counts("intervals"))


@pytest.fixture(scope="session")
def projection():
    """No rule and the twelve standard ones, with bands from a fit to simulated intervals."""
    table = fc.GammaWaitingTime(0.4, 1, 1.5).simulate(300, seed=1)
    couples = fc.FamilyBuilding(fc.GammaWaitingTime(shape=1, rest=1.5).fit(table))
    marriage = fc.Marriage.from_shares_single({"15-19": 0.72, "20-24": 0.24, "25-29": 0.06, "30-34": 0.02})
    names = ["_control", r"$\bad$", *(f"rule {number}" for number in range(2, 13))]
    scenarios = {
        name: fc.Scenario(couples.with_rule(rule), MORTALITY, marriage=marriage)
        for name, rule in zip(names, STANDARD_RULES, strict=True)
    }
    people = fc.Population.stable(2006, total=1e6, growth=0.02, mortality=MORTALITY)
    return fc.project(people, scenarios, years=5, draws=50)


@pytest.fixture(autouse=True)
def _without_windows():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


@pytest.fixture(scope="session")
def grid_areas(tmp_path_factory):
    """Makes estimates for a grid of squares, three to a row from the south-west.

    A name with a NaN has no sample. ``extra`` areas have data but no square.
    """

    def build(estimates, se=0.1, extra=(), unnamed=0, **options):
        features = []
        for position, name in enumerate([*estimates, *[None] * unnamed]):
            y, x = divmod(position, 3)
            ring = [[x, y], [x + 1, y], [x + 1, y + 1], [x, y + 1], [x, y]]
            geometry = {"type": "Polygon", "coordinates": [ring]}
            features.append({"type": "Feature", "properties": {"name": name}, "geometry": geometry})
        path = tmp_path_factory.mktemp("grid") / "grid.geojson"
        path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
        # The rows are in another order than the map's.
        frame = (
            pd.Series(estimates | dict(extra), name="rate").dropna()[::-1].rename_axis("area").reset_index()
        )
        frame["se"] = se * np.linspace(1, 3, len(frame))
        return fc.small_areas(frame, "rate", se="se", by="area", map=fc.read_map(path), **options)

    return build
