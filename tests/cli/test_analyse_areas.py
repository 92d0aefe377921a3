"""`fecund analyse` with districts, their map and their populations. All the data are simulated."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fecund as fc
from fecund.analysis import analyse, draft
from fecund.analysis.draft_areas import MapFiles
from fecund.report.images import draw_figure

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SURVEY, MAP, PEOPLE = (
    "simulated_survey.csv.gz",
    "simulated_districts.geojson",
    "simulated_district_populations.csv",
)
WHOLE = f"analyse {SURVEY} --by district --map {MAP} --population {PEOPLE}"
TOWNS = "Agra Bina Cuttack Daund Erode Faizpur Gaya Hisar Indore Jalna Kota Latur Moga Nagpur Ooty Pune"
TOWNS = dict(enumerate([*TOWNS.split(), "Quilon", "Rewa", "Salem", "Tumkur"], 1))


@pytest.fixture(scope="module")
def women():
    return pd.read_csv(fc.data_path(SURVEY))


@pytest.fixture
def people():
    return pd.read_csv(fc.data_path(PEOPLE))


@pytest.fixture
def drafted(fecund, monkeypatch):
    """Runs a command as far as the analysis file that it would write."""

    def stop(spec, context, path, folder, files, progress):
        Path("drafted.toml").write_text(files[analyse.ANALYSIS_FILE])
        raise SystemExit(0)

    def run(line):
        with monkeypatch.context() as patch:
            patch.setattr(analyse, "run_spec", stop)
            fecund(f"{line} --out .")
        return tomllib.loads(Path("drafted.toml").read_text())

    return run


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(draft, "_DRAWS", 20)
        patch.setattr("fecund.analysis.run.render_report", lambda *_: "")
        reading, folder = {"file": str(fc.data_path(SURVEY))}, tmp_path_factory.mktemp("whole")
        places = MapFiles(fc.data_path(MAP))
        return analyse.analyse_survey([reading], ["district"], fc.data_path(PEOPLE), folder, False, places)


def run_file(text):
    Path("a.toml").write_text(f"version = 1\n{text}")
    return fc.run_analysis("a.toml", progress=False)


def test_the_tables_are_those_of_the_functions(whole):
    survey = fc.read_survey(fc.data_path(SURVEY))
    places = fc.read_map(fc.data_path(MAP), name="district", within="region")
    for measure, rows in whole.tables["small_areas"].groupby("measure"):
        expected = fc.small_areas(
            survey, measure, by="district", within="region", map=places, add_up="nation"
        ).table
        np.testing.assert_allclose(rows[expected.columns], expected)
    assert whole.tables["small_areas"]["measure"].nunique() == 3
    direct = survey.fertility_rates(by="district").xs("TFR", level="age")
    released = whole.tables["fertility_groups"].set_index("group")
    np.testing.assert_allclose(released[["estimate", "se"]], direct.rename(index=str).loc[released.index])


def test_the_findings_and_maps_are_of_the_smoothed_estimates(whole):
    (number, headline), *_ = (pair for pair in whole.content.headlines if pair[1].topic == "groups")
    section = whole.content.sections[number - 1]
    assert [figure.kind for figure in section.figures] == ["map"] * 3
    assert all(table.searchable for table in section.tables)
    assert headline.figure.subject.measure == "tfr"
    deaths = whole.tables["small_areas"].query("measure == 'under_five'")
    assert f" {(deaths['lower'] > 25).sum()} of them" in section.findings[-1]
    assert not [text for text in whole.content.findings if "for 'district" in text]


def test_each_area_starts_from_its_people_and_its_smoothed_fertility(whole, people):
    start = whole.tables["area_indicators"].query("year == 2020 and age == ''")
    start = start.pivot(index="area", columns="indicator", values="value")
    counted = people.groupby("district")[["female", "male"]].sum().sum(axis=1).rename(index=str)
    np.testing.assert_allclose(start.loc[counted.index, "population"], counted)
    tfr = whole.tables["small_areas"].query("measure == 'tfr'")
    np.testing.assert_allclose(start.loc[tfr["area"].map(str), "tfr"], tfr["estimate"])
    country = whole.projection.table("population")["baseline"]
    assert country[2020] == pytest.approx(counted.sum())
    total = whole.tables["area_indicators"].query(
        "area == 'total' and indicator == 'population' and age == ''"
    )
    np.testing.assert_allclose(total["value"], country[total["year"]], rtol=0.01)


@pytest.mark.parametrize(
    ("by", "smoothed"), [("district", True), ("region", False), ("district,residence", False)]
)
def test_only_many_small_areas_are_smoothed_unasked(drafted, by, smoothed):
    assert ("small_areas" in drafted(f"analyse {SURVEY} --by {by}")) == smoothed


def test_districts_numbered_afresh_in_each_state_are_told_apart(drafted, women, people):
    women.assign(sdist=(women["sdist"] - 1) % 5 + 1).to_csv("women.csv", index=False)
    people.assign(district=(people["district"] - 1) % 5 + 1).to_csv("people.csv", index=False)
    file = drafted("analyse women.csv --by district --population people.csv")
    assert file["fertility"]["by"] == file["projection"]["population"]["by"] == ["region", "district"]
    assert file["small_areas"]["areas"]["within"] == "region"
    assert "area_projection" in file


def test_one_state_takes_its_own_people_from_a_national_file(drafted):
    file = drafted(f"{WHOLE} --where region=north")
    assert file["projection"]["population"]["where"] == {"region": ["north"]}


def test_a_population_of_one_area_is_still_the_whole(drafted, people):
    people.query("district == 1").to_csv("people.csv", index=False)
    file = drafted(f"analyse {SURVEY} --by district --population people.csv")
    assert file["projection"]["population"] == {"year": 2020, "file": "people.csv"}
    assert "area_projection" not in file


def test_three_spellings_meet_in_a_table_of_names(fecund, women, people):
    women.assign(sdist=women["sdist"].map(TOWNS | {16: "Poona"})).to_csv("women.csv", index=False)
    people["district"] = people["district"].map(TOWNS | {17: "Kollam"}).str.upper()
    people.to_csv("people.csv", index=False)
    shapes = json.loads(fc.data_path(MAP).read_text())
    for feature in shapes["features"]:
        feature["properties"] = {"NAME_2": (TOWNS | {20: "Tumakuru"})[feature["properties"]["district"]]}
    Path("map.geojson").write_text(json.dumps(shapes))
    refusal = fecund("analyse women.csv --by district --population people.csv", 2).prose
    assert all(name in refusal for name in ("PUNE", "KOLLAM", "--names"))
    Path("names.csv").write_text("name,map_name\nPoona,Pune\nKollam,Quilon\n")
    analysis = run_file("""
        surveys.w.file = "women.csv"
        area_projection = { small_areas = "d", draws = 0 }
        [small_areas.d]
        survey = "w"
        by = "district"
        measures = ["tfr"]
        map.file = "map.geojson"
        names = "names.csv"
        [projection]
        years = 5
        population = { year = 2020, file = "people.csv", by = "district" }
        mortality.e0 = { female = 70, male = 67 }
        fertility.survey = "w"
    """)
    assert analysis.tables["unmatched_areas"][["area", "nearest"]].values.tolist() == [["Tumkur", "Tumakuru"]]
    start = analysis.tables["area_indicators"].query(
        "year == 2020 and indicator == 'population' and age == ''"
    )
    counted = people.groupby("district")[["female", "male"]].sum().sum(axis=1)
    found = start.set_index("area")["value"][["Poona", "Quilon", "Tumkur"]]
    np.testing.assert_allclose(found, counted[["PUNE", "KOLLAM", "TUMKUR"]])


def test_a_files_scenarios_and_covariates_reach_the_areas(fecund):
    census = pd.DataFrame(
        {"district": range(1, 21), "Literacy": np.random.default_rng(0).uniform(40, 90, 20)}
    )
    census.to_csv("census.csv", index=False)
    analysis = run_file(f"""
        surveys.w.file = "bundled:{SURVEY}"
        area_projection = {{ small_areas = "d", draws = 0 }}
        scenarios = {{ control = {{}}, two.rule.max_children = 2 }}
        [small_areas.d]
        survey = "w"
        by = "district"
        measures = ["tfr"]
        formula = "~ Literacy"
        covariates.file = "census.csv"
        [projection]
        years = 5
        population = {{ year = 2020, file = "bundled:{PEOPLE}", by = "district" }}
        mortality.e0 = {{ female = 70, male = 67 }}
        marriage.survey = "w"
        fertility.waiting = {{ rate = 0.4, shape = 1, rest = 1.5 }}
    """)
    survey = fc.read_survey(fc.data_path(SURVEY))
    expected = fc.small_areas(survey, "tfr", by="district", formula="~ Literacy", covariates=census)
    tfr = analysis.tables["area_indicators"].query("indicator == 'tfr' and year == 2020 and area != 'total'")
    np.testing.assert_allclose(tfr.query("scenario == 'control'")["value"], expected.table["estimate"], 1e-3)
    assert tfr.query("scenario == 'two'")["value"].between(1, 2).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (f"--map {MAP}", "--by"),
        ("--by district --map absent.geojson", "absent.geojson"),
        ("--by district --map-name district", "--map"),
        (f"--by district --names {PEOPLE}", "--names"),
        (f"--population {PEOPLE}", "--by"),
        (f"--by district --map {MAP} --map-name town", "town"),
        (f"--by residence --map {MAP}", "--map-name"),
        (f"--by district,residence --map {MAP}", "not areas"),
        (f"--by residence --population {PEOPLE}", "'residence'"),
        (f"--by district --where district=1 --map {MAP} --population {PEOPLE}", "take their rows out"),
    ],
)
def test_options_that_do_not_fit_are_refused_before_anything_is_written(fecund, options, words):
    assert words in fecund(f"analyse {SURVEY} {options}", 2).prose
    assert not Path("results").exists()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("area_projection.small_areas = 'e'", "small_areas"),
        ("area_projection = { small_areas = 'd', scenarios = ['other'] }", "other"),
        ("area_projection.small_areas = 'm'", "'tfr'"),
    ],
)
def test_a_file_that_cannot_project_its_areas_says_why(fecund, text, words):
    with pytest.raises(fc.DataError, match=f"area_projection: .*{words}"):
        run_file(f"""
            {text}
            surveys.w.file = "bundled:{SURVEY}"
            small_areas.d = {{ survey = "w", by = "district" }}
            small_areas.m = {{ survey = "w", by = "district", measures = ["under_five"] }}
            [projection]
            years = 5
            population = {{ year = 2020, file = "bundled:{PEOPLE}", by = "district" }}
            mortality.e0 = {{ female = 70, male = 67 }}
            fertility.survey = "w"
        """)


def test_without_a_map_the_spread_is_drawn_and_large_groups_keep_their_own_finding(fecund):
    Path("a.toml").write_text(f"""
        version = 1
        surveys.w.file = "bundled:{SURVEY}"
        child_mortality.m = {{ survey = "w", by = "district" }}
        fertility = {{ survey = "w", by = "region" }}
        small_areas.d = {{ survey = "w", by = "district", measures = ["under_five"] }}
        small_areas.r = {{ survey = "w", by = "region", measures = ["tfr"] }}
    """)
    content = fc.run_analysis("a.toml", progress=False).content
    fertility, deaths, districts, *_ = content.sections
    assert "groups" in [line.topic for line in fertility.headlines]
    assert not [text for text in deaths.findings if "district" in text]
    assert draw_figure(districts.figures[0]).source


def named_map(names=TOWNS):
    shapes = json.loads(fc.data_path(MAP).read_text())
    for feature in shapes["features"]:
        feature["properties"]["district"] = names[feature["properties"]["district"]]
    Path("map.geojson").write_text(json.dumps(shapes))


def projected_by_area(survey=f"bundled:{SURVEY}", more=""):
    """From people.csv."""
    return run_file(f"""
        surveys.w.file = "{survey}"
        area_projection = {{ small_areas = "d", draws = 0 }}
        small_areas.d = {{ survey = "w", by = "district", within = "region", measures = ["tfr"] {more} }}
        [projection]
        years = 5
        population = {{ year = 2020, file = "people.csv", by = ["region", "district"] }}
        mortality.e0 = {{ female = 70, male = 67 }}
        fertility.survey = "w"
    """)


@pytest.mark.parametrize(
    ("rows", "unit", "expected"),
    [
        ("district < 20", 1, set()),
        ("region == 'north'", 1, {"population_of_part"}),
        ("district > 0", 1000, {"population_under_sample"}),
    ],
)
def test_people_who_are_not_the_surveys_get_a_warning(fecund, people, rows, unit, expected):
    people[["female", "male"]] /= unit
    people.query(rows).to_csv("people.csv", index=False)
    warnings = {note.code for part in projected_by_area().content.sections for note in part.warnings}
    assert warnings & {"population_of_part", "population_under_sample"} == expected


def test_a_file_of_one_state_tells_namesakes_apart_by_it(drafted, women, people):
    names = TOWNS | {6: TOWNS[1]}
    women.assign(sdist=women["sdist"].map(names)).to_csv("women.csv", index=False)
    north = people.query("region == 'north'")
    north.assign(district=north["district"].map(names)).to_csv("people.csv", index=False)
    file = drafted("analyse women.csv --by district --population people.csv")
    assert file["projection"]["population"]["by"] == ["region", "district"]


def test_the_people_of_a_state_since_divided_are_found_through_the_map(fecund, women, people):
    named_map()
    divided = women["v024"].mask(women["sdist"] <= 2, "new state")
    women.assign(sdist=women["sdist"].map(TOWNS), v024=divided).to_csv("women.csv", index=False)
    people.assign(district=people["district"].map(TOWNS)).to_csv("people.csv", index=False)
    rows = projected_by_area("women.csv", ', map.file = "map.geojson"').tables["area_indicators"]
    start = rows.query("year == 2020 and indicator == 'population' and age == ''").set_index("area")["value"]
    counted = people.groupby("district")[["female", "male"]].sum().sum(axis=1).rename(TOWNS)
    np.testing.assert_allclose(start[counted.index], counted)


def test_people_on_the_map_whose_area_may_be_misspelt_are_refused_at_once(fecund, drafted, women, people):
    named_map()
    people.assign(district=people["district"].map(TOWNS)).to_csv("people.csv", index=False)
    line = "analyse women.csv --by district --map map.geojson --population people.csv"
    women.assign(sdist=women["sdist"].map(TOWNS | {20: "Tumakuru"})).to_csv("women.csv", index=False)
    refusal = fecund(line, 2).prose
    assert all(name in refusal for name in ("Tumkur", "Tumakuru", "--names"))
    unsampled = women.query("sdist < 20")
    unsampled.assign(sdist=unsampled["sdist"].map(TOWNS)).to_csv("women.csv", index=False)
    assert "area_projection" in drafted(line)
