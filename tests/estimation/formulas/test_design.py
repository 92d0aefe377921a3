"""A quick version of tests/benchmarks/covariate_design.py."""

import numpy as np
import pytest


@pytest.mark.parametrize("case", ["children", "intervals"])
def test_errors_of_coefficients_are_as_large_as_the_design_makes_them(script, case):
    simulate, truth, model, _ = script("covariate_design").CASES[case]
    rng, misses = np.random.default_rng(1), []
    for _ in range(15):
        fit = model.fit(simulate(rng))
        misses += [(fit.params[name] - truth.get(name, 0)) / fit.se[name] for name in fit.estimated]
    # The root mean square of about 100 standard normal numbers, within three of its errors.
    assert np.sqrt(np.mean(np.square(misses))) == pytest.approx(1, abs=0.25)
