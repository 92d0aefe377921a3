import pandas as pd
import pytest

import fecund as fc

CELLS = {(0, 0): 1, (0, 1): 2, (0, 2): 3, (1, 0): 4, (1, 1): 5}


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("sons,daughters,families\n0,0,1\n0,1,2\n0,2,3\n1,0,4\n1,1,5\nTotal,,15", {}),
        ("Girls;Boys;Freq\n0;0;1\n1;0;2\n2;0;3\n0;1;4\n1;1;5", {}),
        ("children,sons,n\n0,0,1\n1,0,2\n2,0,3\n1,1,4\n2,1,5", {}),
        ("a,b,n\n0,0,1\n0,1,2\n0,2,3\n1,0,4\n1,1,5", {"value": ["a", "b"]}),
        ("sons,daughters\n" + "".join(f"{s},{d}\n" * n for (s, d), n in CELLS.items()), {}),
        ("sons\\daughters,0,1,2,Total\n0,1,2,3,6\n1,4,5,-,9\nTotal,5,7,3,15", {}),
        ("daughters/sons,0,1\n0,1,4\n1,2,5\n2,3,", {}),
        (",Daughters,,\nSons,0,1,2\n0,1,2,3\n1,4,5,0", {}),
        ("Sons,Daughters,,,Total\n,0,1,2,\n0,1,2,3,6\n1,4,5,0,9", {}),
        (",0,1,2\n0,1,2,3\n1,4,5,0", {"axes": ["sons", "daughters"]}),
        ("sons,0,1,2\n0,1,2,3\n1,,4,5", {"axes": ["sons", "children"]}),
    ],
)
def test_layouts_agree(saved, text, options):
    assert fc.read_families(saved(text), **options) == fc.FamilyTable(CELLS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",0,1,2\n0,1,2,3\n1,4,5,0", "option axes"),
        ("sons,0,1,2\n0,1,2,3\n1,,4,5", "option axes"),
        ("sons/daughters,0,1\n0,1,2\n1,4,5\nTotal,5,8", "row 4.*Total"),
        ("sons,daughters,n\n0,0,1\n3+,0,2", "row 3.*exact"),
        ("sons,daughters,children,n\n1,1,2,1\n1,2,4,2", "row 3.*add up"),
        ("area,sons,daughters,n\na,1,1,2\nb,1,1,2\nb,0,1,3", "row 3.*option by"),
        ("a,b,n\n0,0,1\n0,1,2", "option value"),
    ],
)
def test_fault_is_named(saved, text, message):
    with pytest.raises(fc.DataError, match=message):
        fc.read_families(saved(text))


def test_pandas_cross_table():
    frame = pd.read_csv(fc.data_path("families_470.csv")).query("families > 0")
    cross = pd.crosstab(frame["daughters"], frame["sons"], frame["families"], aggfunc="sum", margins=True)
    assert fc.read_families(cross) == fc.FamilyTable(frame.set_index(["sons", "daughters"])["families"])


def test_saxony(reference_data):
    path = reference_data / "geissler_sibships.csv"
    assert "option mothers_only" in " ".join(fc.read_families(path).notes)
    assert fc.read_families(path, mothers_only=True).total == 991_958
