from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fecund as fc

INPUTS = Path(__file__).parents[1] / "inputs"
URBAN = fc.Counts({0: 2180, 1: 1107, 2: 1010, 3: 472, 4: 227, 5: 86, 6: 56, "7+": 20})
SMALL = fc.Counts({0: 30, 1: 15, "2+": 5})


@pytest.mark.parametrize("path", sorted((INPUTS / "same").iterdir()), ids=lambda path: path.name)
def test_one_table_saved_in_many_ways(path):
    assert fc.read_counts(path) == URBAN


REFUSED = {
    "negative_count.csv": "row 3.*negative",
    "overlapping_cells.csv": "row 4.*2-3 overlaps 1-2 in row 3",
    "percent_without_total.csv": "row 2.*percentages.*option total",
    "range_became_date.csv": "row 5.*03-Apr.*date",
    "total_disagrees.csv": "row 10.*Total.*5,258.*5,158",
}


@pytest.mark.parametrize("path", sorted((INPUTS / "refused").iterdir()), ids=lambda path: path.name)
def test_bad_file_is_refused_with_row_and_cause(path):
    with pytest.raises(fc.DataError, match=REFUSED[path.name]):
        fc.read_counts(path)


SAME = {
    "counts first": "women,sons\n30,0\n15,1\n5,2+",
    "pandas index": ",sons,women\n0,0,30\n1,1,15\n2,2+,5",
    "index is the value": ",count\n0,30\n1,15\n2+,5",
    "serial numbers": "Sl. No.,Zahl,Frauen\n1,0,30\n2,1,15\n3,2+,5",
    "R row names": '"sons" "Freq"\n"1" "0" 30\n"2" "1" 15\n"3" "2+" 5',
    "percent columns": "sons,Frequency,Percent,Cum.\n0,30,60,60\n1,15,30,90\n2+,5,10,100\nTotal,50,100,",
    "unnamed percent": "0,30,60%\n1,15,30%\n2+,5,10%",
    "other language": "Söhne;Frauen;%\n0;30;60,0\n1;15;30,0\n2+;5;10,0",
    "summaries": "sons,women\n0,30\n1,15\n2+,5\nAll,50\nMean,0.5",
    "unlabelled total": "sons,women\n0,30\n1,15\n2+,5\n,50",
    "total first": "sons,women\nTotal,50\n0,30\n1,15\n2+,5",
    "titles": "Table 2, sons ever born\nYear,2005\n\nsons,women\n0,30\n\n1,15\n2+,5\nSource: IIPS, 2007",
    "title without header": "Sons ever born\n0,30\n1,15\n2+,5\nWomen aged 15-49 only",
    "comments": "# sons, by women\nsons,women\n0,30\n# checked\n1,15\n2+,5",
    "repeated header": "sons,women\n0,30\nsons,women\n1,15\n2+,5",
    "offset": ",,\n,sons,women\n,0,30\n,1,15\n,2+,5",
    "declared separator": "sep=;\nsons;women\n0;30\n1;15\n2+;5",
    "markdown": "| sons | women |\n|---|---|\n| 0 | 30 |\n| 1 | 15 |\n| 2+ | 5 |",
    "aligned": "no. of sons    women\n0     30\n1     15\n2 or more     5",
    "code fence": "```csv\nsons,women\n0,30\n1,15\n2+,5\n```",
    "full width, exponents": "sons,women\n0E+00,３０．０\n1,1.5e1\n２＋,5",
    "old Mac": "sons,women\r0,30\r1,15\r2+,5\r",
    "kept as text": "sons,women\n=\"0\",30\n'1,15\n'2+,5",
    "constant column": "state,sons,women\nBihar,0,30\nBihar,1,15\nBihar,2+,5",
    "across, bare": "0,1,2+\n30,15,5",
    "across, total": "Table 1\nNo. of sons,0,1,2+,Total\nWomen,30,15,5,50\nPercent,60,30,10,100",
    "across, spanned": "State,Sons,,\n,0,1,2+\nBihar,30,15,5",
    "across, percent": "state,0,1,2+,Total,Number of women\nBihar,60.0,30.0,10.0,100.0,50",
    "percent and base": "sons,%\n0,60\n1,30\n2+,10\nTotal,100\nNumber of women,50",
    "records": "sons\n" + "0\n" * 30 + "1\n" * 15 + "2+\n" * 5,
    "records, no header": "0\n" * 30 + "1\n" * 15 + "2 or more\n" * 5,
    "records, more columns": "caseid,age,sons\n"
    + "".join(f"{i},{20 + i % 29},{sons}\n" for i, sons in enumerate([0] * 30 + [1] * 15 + ["2+"] * 5)),
}


@pytest.mark.parametrize("kind", SAME)
def test_layout_is_found(saved, kind):
    assert fc.read_counts(saved(SAME[kind])) == SMALL


SETTLED = {
    "total": ("sons,share\n0,.6\n1,.3\n2+,.1", {"total": 50}),
    "count": ("sons,urban,rural,total\n0,30,1,31\n1,15,2,17\n2+,5,3,8", {"count": "Urban"}),
    "value": ("sons,daughters\n" + "0,1\n" * 30 + "1,0\n" * 15 + "2+,1\n" * 5, {"value": "sons"}),
    "drop_missing": ("sons,women\n0,30\n1,15\n2+,5\nDon't know,2\nTotal,52", {"drop_missing": True}),
    "add_up": ("sons,women\n0,20\n1,15\n2+,5\n0,10", {"add_up": True}),
    "where": ("area,0,1,2+\nurban,30,15,5\nrural,1,2,3", {"where": {"Area": "Urban"}}),
    "layout": ("area,ceb0,ceb1,ceb2plus\nurban,30,15,5", {"layout": "across"}),
    "decimal": ("sons;women\n0;30,000\n1;15,000\n2+;5,000", {"decimal": ","}),
    "censoring": ("cycles,censored,n\n0,0,30\n1,0,15\n2,1,5", {"censoring": "from"}),
}


@pytest.mark.parametrize("option", SETTLED)
def test_ambiguity_names_the_option_that_settles_it(saved, option):
    text, options = SETTLED[option]
    with pytest.raises(fc.DataError, match=f"option {option}"):
        fc.read_counts(saved(text))
    assert fc.read_counts(saved(text), **options) == SMALL


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sons,women\n0,2,180\n1,107", "row 2.*3 cells"),
        ("sons,women\n0,30\n1,\n2,5", "row 3.*missing"),
        ("sons,women\n0,30\n1,l5\n2,5", "row 3.*not a number"),
        ("sons,women\n0,30\n1,inf", "row 3.*infinite"),
        ("sons,women\n0,30\nseveral,4\n2,5", "row 3.*not a count"),
        ("sons,women\n0,30\n2+,4\n3,5", "row 4.*overlaps"),
        ("sons,women\n0,30\n2+,4\n≥2,5", "row 4.*also in row 3"),
        ("sons,women\n0,30\n250,4", "row 3.*limit"),
        ("sons,women\n0,30\n1,20\nTotal,51", "row 4.*Total"),
        ("sons,women\n0,60.5\n1,39.5", "look like percentages"),
        ("sons,women\n0,60%\n1,40%", "percentages"),
        ('sons,women\n0,"30\n1,15\n', "row 2.*quotation"),
        ("sons,0,1,2,03-Apr,5+\nwomen,9,8,7,6,5", "row 1.*date"),
        ("sons,0,1,2,Total\nwomen,9,8,7,25", "row 2.*Total"),
        ("sons,0,1,2,several\nwomen,9,8,7,25", "not a count"),
        ("sons,women,women\n0,3,4\n1,5,6", "option count"),
        ("sons,women\n0,0\n1,0", "add up to 0"),
        ("year,sons,nombre\n1,0,5\n1,1,6\n1,1,7\n2,0,8", "option count"),
        ("sons\n0\nNone\n2", "row 3.*missing value"),
        ("sons\n0\n1\n2\n3+", "without its counts"),
        ("sons,O,1,2,3+\nwomen,9,8,7,6", "'O' is not a count"),
        ("sons,women\n", "no rows"),
        ("", "no rows"),
    ],
)
def test_fault_is_named(saved, text, message):
    with pytest.raises(fc.DataError, match=message):
        fc.read_counts(saved(text))


def test_percentages_must_add_up(saved):
    with pytest.raises(fc.DataError, match="add up to 90"):
        fc.read_counts(saved("sons,percent\n0,60\n1,30"), total=50)


def test_decisions_are_noted(saved):
    notes = " ".join(fc.read_counts(INPUTS / "same" / "title_and_total.csv").notes)
    assert all(part in notes for part in ("cp1252", "rows 1, 14", "row 12", "2,180"))
    assert "NOT applied" in " ".join(fc.read_counts(saved("id,sons,wt\n1,0,.5\n2,0,2")).notes)
    assert "option minimum" in fc.read_counts(saved("sons,women\n1,5\n2,4")).notes[0]


@pytest.mark.parametrize(
    ("name", "measure"),
    [
        ("No. of male children", "sons"),
        ("Children ever born", "children"),
        ("Births until a son", "first_son"),
        ("x", None),
    ],
)
def test_the_column_says_what_is_counted(saved, name, measure):
    assert fc.read_counts(saved(f"{name},women\n1,5\n2,4")).about.get("measure") == measure


def test_groups_match_pandas():
    path, by = fc.data_path("nfhs3_sons.csv"), ["state", "factor", "group"]
    tables = fc.read_counts(path, by=by)
    expected = pd.read_csv(path, dtype={"sons": str}).groupby(by)
    assert tables == {key: fc.Counts(rows.set_index("sons")["women"]) for key, rows in expected}
    assert len(tables) == 31


@pytest.mark.parametrize("by", [None, "state"])
def test_groups_are_never_summed_silently(by):
    with pytest.raises(fc.DataError, match=r"option by.*'factor', 'group'"):
        fc.read_counts(fc.data_path("nfhs3_sons.csv"), by=by)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("area,0,1,2+,Total\nurban,30,15,5,50\nrural,1,2,3,6\nTotal,31,17,8,56", {"by": "area"}),
        (
            "area,sons,n\nurban,0,30\n,1,15\n,2+,5\n,Total,50\nrural,0,1\n,1,2\n,2+,3\n,Total,6",
            {"by": "area"},
        ),
        ("sons,urban,rural\n0,30,1\n1,15,2\n2+,5,3\nTotal,50,6", {"count": ["urban", "rural"]}),
        ("sons,0,1,2+\nurban,30,15,5\nrural,1,2,3", {"count": ["urban", "rural"]}),
    ],
)
def test_groups_in_other_layouts(saved, text, options):
    rural = fc.Counts({0: 1, 1: 2, "2+": 3})
    assert fc.read_counts(saved(text), **options) == {("urban",): SMALL, ("rural",): rural}


def test_tables_grouped_differently_add_up_as_counts_do():
    path, where = fc.data_path("nfhs3_sons.csv"), {"state": "Uttar Pradesh", "factor": "residence"}
    urban, rural = fc.read_counts(path, by="group", where=where).values()
    both = fc.read_counts(path, where=where, add_up=True)
    assert both == urban + rural
    assert "merged into 7+" in both.notes[-1]


def test_a_total_group_is_not_added_to_its_parts(saved):
    path = saved("area,0,1,2+\nurban,20,10,2\nrural,10,5,3\nTotal,30,15,5")
    assert fc.read_counts(path, add_up=True) == SMALL == fc.read_counts(path, where={"area": "total"})


def test_data_frames():
    values = pd.Series([0] * 30 + [1] * 15 + ["2+"] * 5, name="sons")
    across = pd.DataFrame([[30, 15, 5]], columns=[0, 1, "2+"])
    for source in (values.to_frame(), values.value_counts(), SMALL.to_frame(), across):
        assert fc.read_counts(source) == SMALL
    with pytest.raises(fc.DataError, match=r"row 2.*drop_missing"):
        fc.read_counts(pd.DataFrame({"sons": [1, np.nan, 2]}))


def test_censoring_and_truncation(saved):
    path = saved("order,event,n\n1,1,50\n2,1,20\n1,0,9\n2,0,4")
    assert fc.read_counts(path, minimum=1) == fc.Counts({1: 50, 2: 20}, censored={1: 9, 2: 4}, minimum=1)
    assert fc.read_counts(saved(SAME["counts first"]), mothers_only=True).mothers_only


def test_cycles_to_pregnancy(reference_data):
    path = reference_data / "weinberg_gladen_cycles.csv"
    smokers = fc.read_counts(path, count="smoker", censoring="from")
    assert (smokers.total, smokers.labels[-1]) == (100, "13+")
