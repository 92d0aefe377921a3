"""Labels in several languages, and those that are refused."""

import pandas as pd
import pyreadstat
import pytest

import fecund as fc

V501 = {"never in union": 0, "married": 1, "widowed": 3}
SEX = {"child_sex": "sex", "id": "id"}


def births(sexes):
    return pd.DataFrame({"id": range(len(sexes)), "sex": sexes})


def sons(source, **options):
    table = fc.read_survey(source, columns=SEX, **options).counts("sons")
    return dict(zip(table.labels, table.count, strict=True))


@pytest.mark.parametrize(
    ("girl", "boy"),
    [
        ("Fille", "Garçon"),
        ("FEMININ", "MASCULIN"),
        ("Femme", "Homme"),
        ("Niña", "Niño"),
        ("nina", "varon"),
        ("Mulher", "Homem"),
        ("Feminino", "Masculino"),
        ("Женский", "Мужской"),
        ("девочка", "мальчик"),
        ("أنثى", "ذكر"),
        ("1. Female", "2. Male"),
        ("[1] girl", "[2] boy"),
        ("Female (1)", "Male (2)"),
        ("F", "M"),
        ("M", "H"),
        ("F", "G"),
        ("G", "B"),
        ("M", "Hombre"),
        ("Ж", "М"),
    ],
)
def test_labels_decide_the_sex_and_not_the_usual_codes(girl, boy, tmp_path):
    pyreadstat.write_sav(
        births([1] * 4 + [2] * 6), tmp_path / "b.sav", variable_value_labels={"sex": {1: girl, 2: boy}}
    )
    assert sons(tmp_path / "b.sav") == sons(births([girl] * 4 + [boy] * 6)) == {"0": 4, "1": 6}


@pytest.mark.parametrize(
    "labels", [{1: "Mädchen", 2: "Junge"}, {1: "female"}, {1: "M"}, {1: "not male", 2: "male"}]
)
def test_sexes_that_are_not_certain_are_refused(labels):
    with pytest.raises(fc.DataError, match=r"labels=\{'sex'"):
        sons(births([1] * 4 + [2] * 6), labels={"sex": labels})


def test_sexes_coded_0_and_1_are_refused_however_few():
    with pytest.raises(fc.DataError, match="either way round"):
        sons(births([0, 1, 1]))


def test_the_users_labels_name_codes_or_labels_and_add_to_the_files(tmp_path):
    labels = {"sex": {1: "Mädchen", 2: "boy"}}
    pyreadstat.write_sav(births([1, 2, 2]), tmp_path / "b.sav", variable_value_labels=labels)
    for given in ({1: "girl"}, {"mädchen": "girl"}):
        assert sons(tmp_path / "b.sav", labels={"sex": given}) == {"0": 1, "1": 2}


@pytest.mark.parametrize("name", ["b4_*", "v501"])
def test_a_standard_code_keeps_its_meaning_under_a_label_in_another_language(small_frame, small, name):
    frame = small_frame.assign(v501=small_frame["v501"].map(V501))
    survey = fc.read_survey(frame, labels={name: {1: "ndiyo"}})
    assert survey.counts("sons").count == pytest.approx(small.counts("sons").count)
    assert survey.marital_status().to_numpy() == pytest.approx(small.marital_status().to_numpy())
    # Only the results that use the column are told.
    told = [
        "ndiyo" in " ".join(n) for n in (survey.counts("sons").notes, survey.marital_status().attrs["notes"])
    ]
    assert told == [name == "b4_*", name == "v501"]


@pytest.mark.parametrize(
    ("code", "label"),
    [
        (0, "never in union  [includes: married gauna not performed]"),
        (0, "never married [includes: married gauna not perf"),
        (0, "Never married, including gauna not performed"),
        (0, "nevermarried"),
        (0, "Not in union"),
        (0, "unmarried"),
        (0, "not yet married"),
        (1, "married (husband not present)"),
        (1, "currently  married / with spouse"),
        (3, "Not currently married"),
        (3, "was married"),
        (3, "Has been married"),
        (3, "used to be married"),
        (3, "Estuvo casada/en unión"),
        (3, "Esteve casada/em união"),
        (3, "A été mariée/en union"),
        (3, "Была замужем"),
        (3, "widow (husband died)"),
    ],
)
def test_remarks_and_loose_translations_contradict_no_standard_code(small_frame, small, code, label):
    frame = small_frame.assign(v501=small_frame["v501"].map(V501))
    found = fc.read_survey(frame, labels={"v501": {code: label}}).marital_status()
    assert found.to_numpy() == pytest.approx(small.marital_status().to_numpy())


@pytest.mark.parametrize(
    ("code", "label"),
    [
        (0, "ever married"),
        (0, "married or widowed"),
        (1, "not married"),
        (1, "never wed"),
        (3, "married twice"),
    ],
)
def test_a_label_that_rules_out_the_standard_meaning_blocks_only_that_column(small_frame, small, code, label):
    frame = small_frame.assign(v501=small_frame["v501"].map(V501))
    survey = fc.read_survey(frame, labels={"v501": {code: label}})
    with pytest.raises(fc.DataError, match="v501") as refusal:
        survey.marital_status()
    assert "missing=" not in str(refusal.value)
    pd.testing.assert_frame_equal(survey.fertility_rates(), small.fertility_rates())


def test_the_never_married_are_not_lost_by_declaring_their_code_missing(small_frame, small):
    frame = small_frame.assign(v501=small_frame["v501"].map(V501))
    survey = fc.read_survey(frame, missing={"v501": 0})
    pd.testing.assert_frame_equal(survey.marital_status(), small.marital_status())
    # Where nothing says what the code was, the women who have it still count as interviewed.
    frame = small_frame.assign(v501=small_frame["v501"].replace("never in union", "ledig"))
    survey = fc.read_survey(frame, missing={"v501": "ledig"})
    pd.testing.assert_frame_equal(survey.fertility_rates(), small.fertility_rates())


def test_an_assumed_coding_of_sexes_reaches_the_tables_that_use_it():
    survey = fc.read_survey(births([1, 2]), columns=SEX)
    assert "1 is read as male" in " ".join(survey.counts("sons").notes)
    assert "1 is read as male" not in " ".join(survey.counts("children").notes)


STATES = {
    "never_married": "Never in union|Never married/in union|Single|Célibataire|Jamais mariée/en union|"
    "Soltera|Nunca casada/unida|Solteira|Никогда не была замужем|لم يسبق لها الزواج|0. never married|"
    "never in union  [includes: married gauna not performed]|Nunca estuvo casada|never been married|"
    "married, gauna not performed|Never married and never lived together",
    "married": "Married|Living with partner|Currently in union/living with a man|Mariée|Vit avec un homme|"
    "Actuellement mariée/en union|Casado(a)|Unión libre|Conviviente|União de facto|Замужем|متزوجة",
    "formerly_married": "Widowed|No longer married|No longer living together/separated|Not living together|"
    "Formerly in union/living with a man|married but separated|Veuve|Divorcée|Anciennement mariée/en union|"
    "was married|Estuvo casada/en unión|Была замужем|"
    "Viuda|Separada|Viúva|Вдова|Разведена|مطلقة|أرملة|متزوجة سابقاً",
}


@pytest.mark.parametrize("state", STATES)
def test_marital_states(state):
    labels = STATES[state].split("|")
    frame = pd.DataFrame({"v012": [20] * len(labels) + [40], "v501": [*labels, "never married"]})
    assert fc.read_survey(frame).marital_status(ages=(20, 24)).loc["20-24", state] == 1


@pytest.mark.parametrize(
    "label",
    ["Not in union", "not married", "unmarried", "ever married", "married or widowed", "Не замужем", "no"],
)
def test_marital_states_that_could_be_two_are_refused(label):
    with pytest.raises(fc.DataError, match=f"{label!r} means is not known"):
        fc.read_survey(pd.DataFrame({"v501": [0, 1, 1]}), labels={"v501": {0: label, 1: "married"}})


def test_survival_is_read_by_its_labels(women):
    frame = women([(50, "B"), (20, "G")], b5_01=1, b5_02=1)
    for label, group in [("Décédé", "dead"), ("Sí", "living")]:
        survey = fc.read_survey(frame, labels={"b5_*": {1: label}})
        assert list(survey.birth_intervals(by="preceding_survival").index) == [group]
    with pytest.raises(fc.DataError, match="labels="):
        fc.read_survey(frame, labels={"b5_*": {1: "not alive"}}).birth_intervals(by="preceding_survival")


def test_a_label_for_not_known_is_no_number():
    frame = pd.DataFrame({"v201": [0, 1, 9, 8]})
    survey = fc.read_survey(frame, labels={"v201": {9: "Manquant", 8: "Don't know/missing"}})
    assert survey.counts("children") == fc.Counts({0: 1, 1: 1})
