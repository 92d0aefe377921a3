import pandas as pd
import pytest

import fecund as fc

WHERE = {"state": "Bihar", "factor": "residence"}
DATA = "nfhs3_sons.csv --where state=Bihar,factor=residence --by group"


def test_estimators_by_group(fecund):
    result = fecund(f"compare {DATA} --fix lam=3.69 --method moments,mle --json --out out.csv").json
    urban = fc.read_counts(fc.data_path("nfhs3_sons.csv"), where=WHERE, by="group")["urban",]
    expected = [fc.PoissonBetaBinomial(lam=3.69).fit(urban, m).params["mu"] for m in ("moments", "mle")]
    assert result["comparisons"][0]["group"] == {"group": "urban"}
    assert [row["mu"] for row in result["comparisons"][0]["table"]] == pytest.approx(expected)
    assert pd.read_csv("out.csv")["mu"][:2].tolist() == pytest.approx(expected)


def test_models_are_ranked_with_their_own_parameters_held(fecund):
    line = f"compare {DATA} --model poisson-beta-binomial --model stopped-sons --fix lam=3.69"
    for group in fecund(f"{line} --json").json["comparisons"]:
        scores = [row["aic"] for row in group["table"]]
        assert len(scores) == 2
        assert scores == sorted(scores)
    assert "PoissonBetaBinomial, holding lam = 3.69" in fecund(line).out
