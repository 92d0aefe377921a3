"""Records that are set aside, and files that are refused."""

import pandas as pd
import pytest

import fecund as fc

GOOD = [(100, "G"), (70, "B")]


@pytest.mark.parametrize(
    ("fault", "topic", "reason"),
    [
        ({"v005": 0}, "everything", "weight"),
        ({"v005": None}, "everything", "weight"),
        ({"v021": None}, "everything", "cluster or stratum"),
        ({"v011": 9998}, "everything", "age"),
        ({"v201": 99}, "children", "impossible"),
        ({"v201": 3}, "birth dates", "not as many"),
        ({"b4_01": 9}, "birth sexes", "sex is missing"),
        ({"b4_01": 9}, "sons", "unknown"),
        ({"b3_01": None}, "birth dates", "missing"),
        ({"b3_01": 9998}, "birth dates", "after the interview"),
        ({"b3_02": 1000}, "birth dates", "before she was 8"),
        ({"bord_01": 1}, "birth dates", "orders repeat"),
        ({"b3_02": 1390}, "birth sexes", "contradict the dates"),
        ({"v501": 9}, "marital status", "unknown"),
        ({"v509": 9997}, "marriage date", "after the interview"),
    ],
)
def test_a_faulty_record_is_reported_with_its_row_and_reason(women, fault, topic, reason):
    frame = women(GOOD, GOOD, GOOD, GOOD, bord_01=2, bord_02=1, v501=1, v509=1280).astype(object)
    frame.loc[1, list(fault)] = list(fault.values())
    survey = fc.read_survey(frame)
    report = survey.set_aside.set_index("from")
    assert set(zip(report["row"], report["id"], strict=True)) == {(2, "w1")}
    assert reason in report.loc[topic, "reason"]
    assert reason in repr(survey)


def test_a_woman_is_set_aside_only_from_what_her_fault_touches(women):
    survey = fc.read_survey(women(GOOD, [(100, "G"), (70, 9)], []))
    assert survey.counts("children").total == 3
    assert survey.counts("intervals").total == 4
    sons = survey.counts("sons")
    assert sons == fc.Counts({0: 1, 1: 1})
    assert sons.notes[0] == "Set aside 1 woman: the number of sons is unknown or impossible."
    assert "33% of the women set aside" in sons.notes[1]


def test_a_direct_estimate_warns_when_many_are_set_aside(women):
    with pytest.warns(UserWarning, match="33% of the women set aside"):
        fc.read_survey(women(GOOD, [(100, "G"), (70, 9)], [])).mean("sons")


def test_histories_cut_short_give_no_rates(simulated_frame):
    survey = fc.read_survey(simulated_frame.filter(regex="^(?!b)|_0[12]$"))
    assert survey.counts("children").total == pytest.approx(len(simulated_frame))
    for result in [survey.fertility_rates, lambda: survey.counts("sequences"), lambda: survey.counts("sons")]:
        with pytest.raises(fc.DataError, match="more births than the 2"):
            result()


def test_few_clusters_are_noted(simulated):
    table = simulated.subset(v021=1).counts("sons")
    assert "all in one cluster" in table.notes[0]
    assert 0.5 < fc.PoissonBetaBinomial(mu=0.5, theta=0).fit(table).design_effect["lam"] < 2
    assert "only 8 clusters" in simulated.subset(district=1, residence="urban").counts("sons").notes[0]


def test_stated_numbers_that_disagree_are_set_aside():
    frame = pd.DataFrame({"boys": [1, 2, 0], "girls": [1, 1, 0], "all": [2, 2, 0]})
    survey = fc.read_survey(frame, columns={"sons": "boys", "daughters": "girls", "children": "all"})
    assert survey.counts("sons").total == 2
    assert "do not add up" in survey.set_aside["reason"][0]
    with pytest.raises(fc.DataError, match=r"needs the dates of each birth \(b3\)"):
        survey.counts("intervals")


def test_what_is_assumed_is_said(women):
    frame = women(GOOD, GOOD).drop(columns=["v005", "v021"]).assign(caseid="same")
    notes = " ".join(fc.read_survey(frame).notes)
    for assumption in ["No weights", "No clusters", "repeat an earlier row's caseid", "mothers_only=True"]:
        assert assumption in notes
    assert fc.read_survey(frame, mothers_only=True).counts("sons").mothers_only


def test_blank_or_constant_design_columns_give_way_to_the_next(simulated_frame):
    frame = simulated_frame.assign(v001=simulated_frame["v021"], v021=None, v022=0)
    assert "320 clusters (v001), 8 strata (v024 × v025)" in repr(fc.read_survey(frame))


def test_clusters_numbered_within_strata_are_kept_apart(simulated_frame, simulated):
    renumbered = simulated_frame.groupby("v022")["v021"].rank(method="dense")
    survey = fc.read_survey(simulated_frame.assign(v021=renumbered))
    assert survey.mean().to_numpy() == pytest.approx(simulated.mean().to_numpy())
    assert "several strata" in repr(survey)


def children_file(frame):
    return frame.query("v201 > 0").rename(columns={"b3_01": "b3"})[["caseid", "v008", "v201", "b3"]]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (children_file, {}, r"children's \(KR\) recode"),
        (lambda frame: children_file(frame).drop(columns="caseid"), {}, "mother's identifier"),
        (lambda frame: frame.assign(v005=0), {}, "No record.*weight"),
        (lambda frame: frame.assign(v005="heavy"), {}, "v005 should hold numbers"),
        (lambda frame: frame, {"columns": {"wieght": "v005"}}, "Did you mean 'weight'"),
        (lambda frame: frame, {"strata": "v22"}, "Did you mean 'v022'"),
        (lambda frame: frame, {"mothers_only": True}, "have no birth"),
        (lambda frame: frame.to_numpy(), {}, "path of a survey file or a DataFrame"),
        (lambda frame: "absent.dta", {}, "no file"),
    ],
)
def test_a_file_that_would_be_misread_is_refused(simulated_frame, change, options, message):
    with pytest.raises(fc.DataError, match=message):
        fc.read_survey(change(simulated_frame.head(300)), **options)
