"""Tables as papers print them and as statistical packages write them."""

import pytest

import fecund as fc

URBAN = fc.Counts({0: 50, 1: 30, 2: 20})
RURAL = fc.Counts({0: 60, 1: 40, 2: 0})

SPSS = """Sons ever born,,,,
,,Frequency,Percent,Valid Percent
Valid,.00,50,45.5,50.0
,1.00,30,27.3,30.0
,2.00,20,18.2,20.0
,Total,100,90.9,100.0
Missing,3.00,4,3.6,
,System,6,5.5,
,Total,10,9.1,
Total,,110,100.0,
"""
STATA = """. tab sons

       sons |      Freq.     Percent        Cum.
------------+-----------------------------------
          0 |         50       50.00       50.00
          1 |         30       30.00       80.00
          2 |         20       20.00      100.00
------------+-----------------------------------
      Total |        100      100.00
"""


@pytest.mark.parametrize(
    "text",
    [
        STATA,
        ",sons\n0,50\n1,30\n2,20",
        '"","x"\n"0",50\n"1",30\n"2",20',
        "Row Labels,Count of sons\n0,50\n1,30\n2,20\nGrand Total,100",
        "Sons,n (%)\n0,50 (50.0)\n1,30 (30.0)\n2,20 (20.0)\nTotal,100",
        "Sons,% (n)\n0,50.1 (50)\n1,29.9 (30)\n2,20.0 (20)",
        "Sons,Women\n0,50 (50%)\n1,30 (30%)\n2,20 (20%)",
        "Sons,Women\n(1),(2)\n0,50\n1,30\n2,20",
        "Sons,Women,\n,N,%\n0,50,50\n1,30,30\n2,20,20",
        "x,Observed,Expected\n0,50,49\n1,30,32\n2,20,19\nChi-square,,0.2\nd.f.,,1\np-value,,0.66",
    ],
)
def test_pasted_output_is_read(saved, text):
    assert fc.read_counts(saved(text)) == URBAN


def test_spss_missing_values_are_never_counted(saved):
    with pytest.raises(fc.DataError, match=r"row 7.*listed as missing"):
        fc.read_counts(saved(SPSS))
    assert fc.read_counts(saved(SPSS), drop_missing=True) == URBAN
    with pytest.raises(fc.DataError, match=r"row 6.*Total"):
        fc.read_counts(saved(SPSS.replace(",30,", ",31,")), drop_missing=True)


@pytest.mark.parametrize("corner", [("Sons", None), (None, "Sons")])
def test_a_merged_header_names_its_columns(workbook, corner):
    header = [["Table 3"], [corner[0], "Urban", None, "Rural", None], [corner[1], "N", "%", "N", "%"]]
    rows = [[0, 50, 50, 60, 60], [1, 30, 30, 40, 40], [2, 20, 20, "-", "-"], ["Total", 100, 100, 100, 100]]
    path = workbook(sons=header + rows)
    with pytest.raises(fc.DataError, match="'Urban N', 'Rural N'"):
        fc.read_counts(path)
    assert fc.read_counts(path, count=["Urban N", "Rural N"]) == {("Urban N",): URBAN, ("Rural N",): RURAL}


@pytest.mark.parametrize(
    "text",
    [
        "Sons,Women\nUrban,\n0,50\n1,30\n2,20\nTotal,100\nRural,\n0,60\n1,40\n2,0\nTotal,100",
        "Group,Sons,Women\nUrban,0,50\n,1,30\n,2,20\nUrban Total,,100\n"
        "Rural,0,60\n,1,40\n,2,0\nRural Total,,100\nGrand Total,,200",
    ],
)
def test_groups_with_their_own_totals(saved, text):
    assert fc.read_counts(saved(text), by="group") == {("Urban",): URBAN, ("Rural",): RURAL}
    with pytest.raises(fc.DataError, match=r"Total.*101"):
        fc.read_counts(saved(text.replace("40", "41")), by="group")


@pytest.mark.parametrize("code", [98, 99, 999, -1, -9])
def test_a_missing_code_is_not_a_number_of_sons(saved, code):
    path = saved(f"id,sons\n1,0\n2,1\n3,{code}\n4,1")
    with pytest.raises(fc.DataError, match=r"row 4.*missing code.*drop_missing"):
        fc.read_counts(path)
    assert fc.read_counts(path, drop_missing=True) == fc.Counts({0: 1, 1: 2})


def test_99_months_is_an_interval_and_999_is_not(saved):
    table = fc.read_counts(saved("id,months\n1,24\n2,60\n3,99\n4,999"), drop_missing=True)
    assert (table.total, table.upper.max()) == (3, pytest.approx(99.5 / 12))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",sons\n0,12\n1,9\n2,4", "layout to 'records', or the option count"),
        ("sons,cumulative\n0,40\n1,70\n2,79", "without its counts"),
        ("sons,women\n0,40\n1,-\n2,9", "row 3.*missing"),
        ("sons,women\n0,40\n1,-\n2,9\nTotal,60", "row 5.*Total"),
    ],
)
def test_what_could_be_misread_is_refused(saved, text, message):
    with pytest.raises(fc.DataError, match=message):
        fc.read_counts(saved(text))


def test_numbered_women_are_still_records(saved):
    assert fc.read_counts(saved(",sons\n0,1\n1,0\n2,1\n3,1\n4,0")) == fc.Counts({0: 2, 1: 3})


@pytest.mark.parametrize("name", ["sampwt", "pweight", "Sample weight"])
def test_unused_weights_are_noted(saved, name):
    assert "NOT applied" in " ".join(fc.read_counts(saved(f"id,sons,{name}\n1,0,.5\n2,0,2")).notes)


def test_counts_in_thousands_are_noted(saved):
    assert "NOT multiplied" in " ".join(fc.read_counts(saved("sons,women ('000)\n0,40\n1,30")).notes)


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("Sons,Urban,,Rural\n,N,%,N,%\n0,50,50,6,60\n1,30,30,3,30\n2,20,20,1,10", "Urban N"),
        ("Sons,Urban,Rural\n,N,N\n0,50,6\n1,30,3\n2,20,1", "Urban N"),
        ("Sons,Urban,Rural\n0,50 (50),6 (60)\n1,30 (30),3 (30)\n2,20 (20),1 (10)", "Urban"),
    ],
)
def test_groups_side_by_side(saved, text, count):
    assert fc.read_counts(saved(text), count=count) == URBAN


def test_counts_with_other_figures_in_brackets_are_not_taken_for_records(saved):
    with pytest.raises(fc.DataError, match=r"row 2.*not a number"):
        fc.read_counts(saved("Sons,Urban\n0,40 (38.2)\n1,30 (31.0)\n5,1 (1.8)"))


@pytest.mark.parametrize(
    ("title", "measure"),
    [
        (",Number of children ever born,,", "children"),
        ("Females by no. of sons,,,", "sons"),
        ("Number of sons by number of children,,,", None),
        ("Male children ever born,,,", None),
    ],
)
def test_a_title_says_what_is_counted(saved, title, measure):
    table = fc.read_counts(saved(f"{title}\nAge,0,1,2\n40-44,50,30,20"), where={"age": "40-44"})
    assert (table, table.about.get("measure")) == (URBAN, measure)
