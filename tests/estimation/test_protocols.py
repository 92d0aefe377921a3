"""A law has only the protocols that it supports, and a model is built in only if it is marked so."""

import pytest

import fecund as fc
from fecund.estimation.inference.storage import users_module
from fecund.estimation.laws.protocols import HasBins, HasLimit, HasMoments, ListsOutcomes, Simulates
from fecund.estimation.model import law_of


@pytest.mark.parametrize(
    ("model", "protocol", "remedy"),
    [
        (fc.BirthProcess(), HasMoments, "method='mle'"),
        (fc.BirthProcess(), HasBins, "backtest"),
        (fc.BirthProcess(), Simulates, "backtest"),
        (fc.StoppingRuleMixture(), HasMoments, "method='mle'"),
        (fc.StoppingRuleMixture(), ListsOutcomes, "corrected chi-square"),
        (fc.BetaGeometric(), HasLimit, "another model"),
    ],
)
def test_a_law_lacks_what_it_cannot_do_and_is_refused_with_a_remedy(model, protocol, remedy):
    assert not any(
        hasattr(law_of(model), name)
        for name in protocol.__abstractmethods__ - {"prepare", "arrays", "log_cells"}
    )
    with pytest.raises(fc.DataError, match=remedy):
        protocol.of(law_of(model))


def test_the_name_of_its_module_does_not_make_a_model_built_in():
    class Geometric(fc.CountModel):
        __module__ = "fecund.contributed"
        p = fc.Parameter("probability")

        @staticmethod
        def logp(x, p):
            return fc.math.log(2 * p) + x * fc.math.log(1 - p)

    assert users_module(Geometric) == "fecund.contributed"
    with pytest.raises(fc.DataError, match="sum to 2"):
        Geometric(0.5).pmf(1)


def test_a_subclass_does_not_inherit_the_mark():
    class Mine(fc.StoppedSons):
        pass

    assert law_of(fc.StoppedSons()).is_built_in
    assert not law_of(Mine()).is_built_in
    assert (users_module(fc.StoppedSons), users_module(Mine)) == (None, __name__)
