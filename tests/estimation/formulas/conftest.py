import numpy as np
import pandas as pd
import pytest

import fecund as fc


@pytest.fixture(scope="session")
def women():
    """Simulated: children are negative binomial, with a mean that follows age, place and years married."""
    rng, size = np.random.default_rng(0), 1500
    frame = pd.DataFrame(
        {
            "age": rng.integers(15, 50, size),
            "place": rng.choice(["city", "town", "village"], size),
            "works": rng.random(size) < 0.4,
            "years": rng.uniform(1, 20, size).round(1),
        }
    )
    mean = np.exp(-2 + 0.02 * frame.age + 0.4 * (frame.place == "village")) * frame.years
    return frame.assign(children=rng.poisson(mean * rng.gamma(5, 0.2, size)))


@pytest.fixture(scope="session")
def children(women):
    return fc.Counts.from_values(women["children"], covariates=women)


@pytest.fixture(scope="session")
def fit(children):
    return fc.StoppedSons("~ age + place + offset(log(years))", childless=0, stop=0).fit(children)
