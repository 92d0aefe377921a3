"""DHS's model data under the value labels of real surveys must give what the bare codes give."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import fecund as fc

MICS_NAMES = {"caseid": "LN", "v021": "HH1", "v025": "HH6", "v024": "HH7", "v005": "wmweight"}
MICS_NAMES |= {"v008": "WDOI", "v011": "WDOB", "v201": "CEB", "v509": "WDOM"}


def results(survey):
    tables = [survey.fertility_rates(), survey.fertility_rates(marital=True), survey.marital_status()]
    tables += [survey.child_mortality(), survey.mean("sons"), survey.birth_intervals()]
    return np.concatenate([table.to_numpy(float).ravel() for table in tables])


@pytest.fixture(scope="module")
def women(model_women):
    """Few enough to be written 36 times, with DHS's other code for marriage and for the age at death."""
    women = model_women.query("v201 <= 8").iloc[::6].reset_index(drop=True)
    women = women.filter(regex=r"^(caseid|v0\d\d|v201|v50.|b[03457]_0[1-8])$")
    ages = women.filter(like="b7_")
    coded = np.select([ages == 0, ages < 24], [100, 200 + ages], 300 + ages // 12)
    return women.drop(columns=ages.columns).assign(
        v020=0,
        v502=women["v501"].map({0: 0, 1: 1, 2: 1, 3: 2, 4: 2, 5: 2}),
        **dict(zip(ages.columns.str.replace("b7", "b6"), coded.T, strict=True)),
    )


def with_labels(frame, labels, path):
    own = {name: labels[stem] for name in frame if (stem := name.lower().partition("_")[0]) in labels}
    pyreadstat.write_sav(frame, path, variable_value_labels=own)
    return path, own


def test_every_dhs_surveys_labels_are_read_as_labels_and_as_text(women, real_labels, tmp_path):
    expected = results(fc.read_survey(women))
    surveys = {name: labels for name, labels in real_labels.items() if not name.startswith("MICS")}
    assert len(surveys) == 34
    for name, labels in surveys.items():
        path, own = with_labels(women, labels, tmp_path / f"{name}.sav")
        # As pandas.read_stata gives them. The states' codes are not the model data's.
        worded = {column: women[column].replace(codes) for column, codes in own.items() if column != "v024"}
        as_text = women.assign(**worded).drop(columns="v501" if "v502" in own else [])
        for source in (path, as_text, women.assign(**worded)):
            survey = fc.read_survey(source, progress=False)
            assert results(survey) == pytest.approx(expected, nan_ok=True), name
            assert not any("not understood" in note for note in survey.notes), name


@pytest.mark.parametrize("name", ["MICS6_TUN", "MICS_english"])
def test_micss_labels_are_read(women, real_labels, name, tmp_path):
    wm = women.rename(columns=MICS_NAMES).filter([*MICS_NAMES.values()])
    wm = wm.assign(HH2=1, stratum=women["v022"], MSTATUS=women["v502"].map({0: 3, 1: 1, 2: 2}))
    slots = [women.filter(like=f"_0{slot}").rename(columns=lambda column: column[:2]) for slot in range(1, 9)]
    births = pd.concat(slots).dropna(subset="b3")
    bh = wm.loc[births.index, ["HH1", "HH2", "LN"]].assign(
        BH2=1 + (births["b0"].to_numpy() > 0),
        BH3=births["b4"].to_numpy(),
        BH4C=births["b3"].to_numpy(),
        BH5=2 - births["b5"].to_numpy(),
        BH9U=births["b6"].to_numpy() // 100,
        BH9N=births["b6"].to_numpy() % 100,
    )
    paths = [
        with_labels(part, real_labels[name], tmp_path / f"{n}.sav")[0] for n, part in enumerate([wm, bh])
    ]
    survey = fc.read_survey(paths[0], births=paths[1], progress=False)
    assert results(survey) == pytest.approx(results(fc.read_survey(women)), nan_ok=True)


@pytest.mark.parametrize("column", ["v024", "v106", "v130", "v190", "s116", "sdist", "sdistri"])
def test_every_real_group_is_a_group_and_is_found_by_its_name(real_labels, column):
    for name, labels in real_labels.items():
        if not (codes := labels.get(column)):
            continue
        frame = pd.DataFrame({column: list(codes), "v201": 1})
        survey = fc.read_survey(frame, labels={column: codes})
        real = [text for text in codes.values() if text.lower() not in ("don't know", "missing", "dk")]
        assert len(survey.counts("children", by=column)) == len(real), name
        for text in real[:40]:
            if [other.lower() for other in real].count(text.lower()) == 1:
                assert len(survey.subset(**{column: text})) == 1
