import numpy as np
import pytest

import fecund as fc


@pytest.fixture(scope="session")
def study(script):
    return script("trends")


@pytest.fixture(scope="session")
def sound_files(study):
    """Three simulated rounds, each as a frame of women and one of births."""
    rng = np.random.default_rng(1)
    return [
        study.simulate_round(rng, year, women) for year, women in ((1998, 6000), (2005, 9000), (2015, 7000))
    ]


@pytest.fixture(scope="session")
def sound(study, sound_files):
    return [study.read(files) for files in sound_files]


@pytest.fixture(scope="session")
def trend(sound):
    return fc.fertility_trend(sound)
