import pytest

import fecund as fc


@pytest.mark.parametrize(
    "text",
    [
        "sequence\nGGB\nBG\nGGB",
        "ggb\nmf\nF F M",
        "Order of sexes\nGGB\nBG\nGGB\nSource: a survey of families",
        "Table 3\nFamily No.;Births;Children\n1;GGB;3\n2;BG;2\n3;G-G-B;3",
        "sequence,families\nGGB,2\nBG,1\nTotal,3",
        "id,child 1,child 2,child 3\n1,girl,girl,boy\n2,B,G,\n3,F,F,M",
    ],
)
def test_layouts_agree(saved, text):
    assert fc.read_sequences(saved(text)) == fc.BirthSequences({"GGB": 2, "BG": 1})


def test_open_intervals_and_groups(saved):
    path = saved("area,sequence,since\nurban,GB,18\nurban,G,6\nrural,B,24")
    with pytest.raises(fc.DataError, match="option unit"):
        fc.read_sequences(path, open_interval="since")
    tables = fc.read_sequences(path, by="area", open_interval="since", unit="months")
    assert tables["urban",] == fc.BirthSequences(["GB", "G"], open_interval=[1.5, 0.5])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sequence\nGGB\nGXB", "row 3.*not a birth sequence"),
        ("sequence\n**GB**\nB", "row 2.*not a birth sequence"),
        ("id,sequence\n1,GB\n2,\n3,B", "row 3.*drop_missing"),
        ("id,c1,c2,c3\n1,B,G,B\n2,G,,B", "row 3.*missing before"),
        ("id,b4_01,b4_02\n1,M,F\n2,F,F", "option value"),
    ],
)
def test_fault_is_named(saved, text, message):
    with pytest.raises(fc.DataError, match=message):
        fc.read_sequences(saved(text))
