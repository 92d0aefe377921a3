"""A note keeps its code and severity wherever it goes."""

import copy
import json
import pickle

import numpy as np
import pandas as pd
import pytest

import fecund as fc

SMALL = fc.Counts({1: 31, 2: 12, 3: 7, 4: 3, 6: 2, "7+": 3})


def kinds(holder):
    """Each note's text, code and severity. A plain string has no code, and fails."""
    notes = holder.attrs["notes"] if isinstance(holder, pd.DataFrame) else holder.notes
    return [(str(note), note.code, note.severity) for note in notes]


@pytest.fixture(scope="module")
def fits(bundled_survey):
    first_sons = bundled_survey.counts("first_son", covariates=["residence", "age"])
    regression = fc.BetaGeometric(mu="~ residence + age", theta=0).fit(first_sons)
    ages = {"age": [20, 30, np.nan, 40, 25, 35]}
    return {
        "bayes": fc.BetaGeometric().fit(SMALL, "bayes", draws=20, chains=2),
        "survey": fc.BetaGeometric(theta=0).fit(first_sons),
        "regression": regression,
        "one case": regression.at(residence="urban", age=70),
        "incomplete": fc.StoppedSons("~ age", 0, 0, 0).fit(
            fc.Counts.from_values([0, 2, 1, 3, 1, 2], covariates=ages)
        ),
        "process": fc.BirthProcess().fit(bundled_survey),
    }


def saved_and_loaded(fit, folder):
    fit.save(folder / "fit.json")
    return fc.load(folder / "fit.json")


def test_a_fit_keeps_them_when_saved_pickled_or_copied(fits, tmp_path):
    for fit in fits.values():
        copies = pickle.loads(pickle.dumps(fit)), copy.copy(fit), copy.deepcopy(fit)
        for other in (saved_and_loaded(fit, tmp_path), *copies):
            assert kinds(other) == kinds(fit) != []
            assert kinds(other.data) == kinds(fit.data)
    assert {"note", "warning"} <= {severity for _, _, severity in kinds(fits["bayes"])}
    assert kinds(fits["incomplete"].data)


@pytest.mark.parametrize(
    ("name", "result", "code"),
    [
        ("bayes", lambda fit: fit.summary(), "few_draws"),
        ("bayes", lambda fit: fit.chi_square(replicates=19), "bootstrap_pvalue"),
        ("bayes", lambda fit: fit.chi_square(method="corrected"), "tested_at_maximum"),
        ("bayes", lambda fit: fit.posterior_predictive(), "data_used_twice"),
        ("survey", lambda fit: fit.chi_square(), "design_corrected"),
        ("regression", lambda fit: fit.chi_square(by="residence"), "groups_together"),
        ("regression", lambda fit: fit.term_tests(), "other_terms_kept"),
        ("regression", lambda fit: fit.marginal_effects(), "association"),
        ("regression", lambda fit: fit.predict({"residence": ["urban"], "age": [70]}), "extrapolation"),
        ("one case", lambda fit: fit.summary(), "one_case"),
    ],
)
def test_every_result_has_them(fits, name, result, code):
    found = result(fits[name])
    assert code in [own for _, own, _ in kinds(found)]
    assert kinds(pickle.loads(pickle.dumps(found))) == kinds(copy.deepcopy(found)) == kinds(found)


def test_a_likelihood_ratio_test_has_them(fits):
    test = fc.likelihood_ratio_test(fits["survey"], fits["regression"])
    assert "design_corrected" in [code for _, code, _ in kinds(test)]


def test_loo_warns_of_a_case_that_moves_the_posterior():
    fit = fc.BetaGeometric(theta=0).fit(fc.Counts({1: 20, 200: 1}), "bayes", draws=300)
    assert [kind[1:] for kind in kinds(fit.loo())] == [("unreliable_loo", "warning")]


def test_a_file_has_plain_texts_as_earlier_releases_expect_and_may_lack_the_codes(fits, tmp_path):
    fit, path = fits["incomplete"], tmp_path / "fit.json"
    fit.save(path)
    record = json.loads(path.read_text(encoding="utf-8"))
    assert (record["version"], record["notes"]) == (2, list(fit.notes))
    del record["note_codes"], record["data"]["note_codes"]
    path.write_text(json.dumps(record))
    loaded = fc.load(path)
    assert kinds(loaded) == [(note, "saved", "note") for note in fit.notes]
    assert kinds(loaded.data) == [(note, "saved", "note") for note in fit.data.notes]
