"""The true names of MICS, IPUMS-DHS, DHS-8 and the NSFG, and ages at marriage in place of dates."""

import numpy as np
import pandas as pd
import pytest

import fecund as fc

BY_SEX = ["v202", "v204", "v206", "v203", "v205", "v207"]


@pytest.fixture(scope="module")
def model(model_women):
    return fc.read_survey(model_women)


@pytest.fixture(scope="module")
def model_births(reference_data):
    return pd.read_csv(reference_data / "dhs_model_zzbr62.csv.gz", converters={"caseid": str.strip})


def assert_same(found, expected):
    assert found.to_numpy(float) == pytest.approx(expected.to_numpy(float), nan_ok=True)


def test_ages_at_marriage_stand_in_for_dates(model_women, model):
    every_other = model_women["v509"].mask(model_women.index % 2 == 0, 9998).where(model_women["v501"] > 0)
    for frame in (
        model_women.assign(v509=np.nan),
        model_women.assign(v509=every_other),
        model_women.drop(columns=["v509", "v501"]),
        model_women.drop(columns=["v509", "v008", "v011"]),
    ):
        assert_same(fc.read_survey(frame).marriage_ages(), model.marriage_ages())
    survey = fc.read_survey(model_women.assign(v509=np.nan))
    found, exact = (each.fertility_rates(marital=True) for each in (survey, model))
    assert (abs(found["estimate"] - exact["estimate"]) < exact["se"] / 2).all()
    with pytest.raises(fc.DataError, match="only to a year"):
        survey.counts("intervals", start="marriage")


def test_an_inconsistent_age_at_marriage_is_set_aside(model_women):
    frame = model_women.assign(v509=np.nan, v511=model_women["v511"].mask(model_women.index < 3, 97))
    assert list(fc.read_survey(frame).set_aside["row"]) == [1, 2, 3]


def as_mics(women, **more):
    names = {
        "v021": "HH1",
        "v022": "stratum",
        "v005": "wmweight",
        "v008": "WDOI",
        "v011": "WDOB",
        "v201": "CEB",
    }
    wm = women.rename(columns=names).filter(names.values())
    status = women["v501"].map({0: 3, 1: 1, 2: 1, 3: 2, 4: 2, 5: 2})
    return wm.assign(HH2=range(len(wm)), LN=2, MSTATUS=status, **more)


def test_micss_round_6(model_women, model):
    counts = dict(zip(["CM3", "CM6", "CM9", "CM4", "CM7", "CM10"], BY_SEX, strict=True))
    # The questions are skipped where there are none.
    asked = {name: model_women[column].replace(0, np.nan) for name, column in counts.items()}
    wm = as_mics(model_women, WB4=model_women["v012"], WM17=1, WAGEM=model_women["v511"], **asked)
    partly_done = wm.head(300).assign(LN=3, WM17=4, CEB=0)
    survey = fc.read_survey(pd.concat([wm, partly_done]).drop(columns="WDOB"))
    assert len(survey) == len(model)
    assert_same(survey.mean("sons", by="age_group"), model.mean("sons", by="age_group"))
    assert_same(survey.marriage_ages(), model.marriage_ages())


@pytest.mark.parametrize("date", ["BH4C", "ccdob"])
@pytest.mark.parametrize("age", ["WB2", "WDOB"])
def test_micss_round_5_has_other_questions_under_those_names(model_women, model_births, model, date, age):
    other = dict.fromkeys(["CM3", "CM4", "CM6", "CM7", "CM9"], 1) | {"CM10": model_women["v201"]}
    wm = as_mics(model_women, WB4=model_women["v106"], WM7=1, WDOM=model_women["v509"], **other)
    wm[age] = model_women["v012" if age == "WB2" else "v011"]
    births = model_births.merge(wm[["HH1", "HH2", "LN"]].assign(caseid=model_women["caseid"]))
    bh = births[["HH1", "HH2", "LN"]].assign(BH0=births["bord"], BH3=births["b4"], BH4C=9999)
    survey = fc.read_survey(wm, births=bh.assign(**{date: births["b3"]}))
    assert_same(survey.mean("sons", by="age_group"), model.mean("sons", by="age_group"))
    assert_same(survey.fertility_rates(marital=True), model.fertility_rates(marital=True))


def test_ipumss_counts_and_kind_of_sample(model_women, model):
    counts = ["SONSATHOME", "SONSAWAYHOME", "SONSDIED", "DAUSATHOME", "DAUSAWAYHOME", "DAUSDIED"]
    names = {"v005": "PERWEIGHT", "v021": "IDHSPSU", "v022": "IDHSSTRATA", "v012": "AGE", "v201": "CHEB"}
    names |= {"v024": "GEO_IA2019", "v511": "AGEFRSTMAR"} | dict(zip(BY_SEX, counts, strict=True))
    extract = model_women.rename(columns=names).filter(names.values()).fillna({"AGEFRSTMAR": 99})
    survey = fc.read_survey(extract.assign(CURRMARR=model_women["v501"].map({0: 0, 1: 1, 2: 1}).fillna(2)))
    assert_same(survey.mean("daughters", by="region"), model.mean("daughters", by="region"))
    assert_same(survey.marital_status(), model.marital_status())
    assert_same(survey.marriage_ages(), model.marriage_ages())
    with pytest.warns(UserWarning, match="ever-married women only"):
        fc.read_survey(extract.assign(EVMARALLSAMP=1)).mean()


def test_the_pregnancy_recode_without_the_columns_of_births(model_women, model_births, model):
    live = model_births.rename(columns=lambda name: f"p{name[1:]}" if name[0] == "b" else name).assign(p32=1)
    lost = live.iloc[::7].assign(p32=3, p3=lambda rows: rows["p3"] - 11, p0=0, p4=None, p5=None, p7=None)
    rows = pd.concat([live, lost]).sort_values(["caseid", "p3", "pord"], ignore_index=True)
    rows["pord"] = rows.groupby("caseid").cumcount() + 1
    rows["pidx"] = rows.groupby("caseid").cumcount(ascending=False) + 1
    assert_same(
        fc.read_survey(rows).child_mortality(by="sex"), fc.read_survey(model_births).child_mortality(by="sex")
    )

    women = model_women.filter(regex="^[^b]")
    slots = rows.pivot(index="caseid", columns="pidx", values=["p3", "p4", "p5", "p7", "p32"])
    slots.columns = [f"{name}_{slot:02}" for name, slot in slots.columns]
    for survey in (fc.read_survey(women, births=rows), fc.read_survey(women.join(slots, on="caseid"))):
        assert_same(survey.fertility_rates(), model.fertility_rates())
        assert_same(survey.child_mortality(), model.child_mortality())


def nsfg(reference_data, cycle):
    return [pd.read_csv(reference_data / f"nsfg_{cycle}_{part}.csv.gz") for part in ("women", "births")]


@pytest.mark.parametrize(
    ("cycle", "weight", "tfr"),
    [
        ("2011_2013", "wgt2011_2013", 1.867),
        ("2013_2015", "WGT2013_2015", 2.127),
        ("2011_2013", "wgtq1q16", 1.867),
    ],
)
def test_the_nsfgs_weight_is_named_for_its_cycle(reference_data, cycle, weight, tfr):
    women, births = nsfg(reference_data, cycle)
    survey = fc.read_survey(women.rename(columns={f"wgt{cycle}": weight}), births=births)
    assert survey.fertility_rates()["estimate"].iloc[-1] == pytest.approx(tfr, abs=5e-4)


def test_appended_cycles_keep_each_womans_weight(reference_data):
    women = pd.concat([nsfg(reference_data, cycle)[0] for cycle in ("2011_2013", "2013_2015")])
    weight = women["wgt2011_2013"].fillna(women["wgt2013_2015"])
    found = fc.read_survey(women).mean()["estimate"].item()
    assert found == pytest.approx(np.average(women["parity"], weights=weight))
    both = np.arange(1, len(women) + 1)
    found = fc.read_survey(women.assign(wgt2011_2015=both)).mean()["estimate"].item()
    assert found == pytest.approx(np.average(women["parity"], weights=both))


def test_the_nsfgs_years_give_counts_and_no_rates(reference_data):
    women, births = nsfg(reference_data, "2015_2017")
    survey = fc.read_survey(women, births=births)
    expected = np.average(women["parity"], weights=women["wgt2015_2017"])
    assert survey.mean()["estimate"].item() == pytest.approx(expected)
    for result in (survey.fertility_rates, lambda: survey.counts("sequences")):
        with pytest.raises(fc.DataError, match="datend are years"):
            result()


def test_appended_rounds_of_mics_keep_their_own_questions(model_women, model):
    counts = dict(zip(["CM3", "CM6", "CM9", "CM4", "CM7", "CM10"], BY_SEX, strict=True))
    sixth = as_mics(model_women, WB4=model_women["v012"], **{cm: model_women[v] for cm, v in counts.items()})
    fifth = as_mics(model_women, WB2=model_women["v012"], WB4=model_women["v106"], CM10=model_women["v201"])
    rounds = pd.concat([fifth.assign(round=5), sixth.assign(round=6)]).drop(columns="WDOB")
    survey = fc.read_survey(rounds, columns={"survey": "round"})
    assert len(survey) == 2 * len(model)
    sons = survey.mean("sons", by="survey")["estimate"]
    assert sons.to_dict() == pytest.approx({"6": model.mean("sons")["estimate"].item()})
