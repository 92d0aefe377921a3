import unicodedata

import numpy as np
import pandas as pd
import pytest

import fecund as fc
from fecund.areas.maps.matching import match_names, read_spellings

MAP = [
    ("Bihar", "Aurangabad"),
    ("Bihar", "Gaya"),
    ("Maharashtra", "Aurangabad"),
    ("Maharashtra", "Pune"),
    ("Maharashtra", "Bid"),
    ("Maharashtra", "Thane"),
    ("Uttar Pradesh", "Balrampur"),
    ("Uttar Pradesh", "Agra"),
    ("Uttar Pradesh", "Mau"),
]


def match(*places, names=None):
    (states, areas), (known_states, known) = zip(*places, strict=True), zip(*MAP, strict=True)
    return match_names(areas, states, known, known_states, where="the map", spellings=read_spellings(names))


def positions(areas, known):
    return match_names(["z", *areas], None, [*known, "z"], None, where="the map").positions.tolist()[1:]


@pytest.mark.parametrize(
    ("given", "known"),
    [
        (" kanpur\u00a0 NAGAR", "KanpurNagar"),
        ("Janjgir - Champa", "Janjgir–Champa"),
        ("Sao Tome", "São Tomé"),
        ("Mahe", unicodedata.normalize("NFD", "Māhé")),
        ("Dak Lak", "Đắk Lắk"),
        ("IGDIR", "Iğdır"),
        ("Cox's Bazar", "Cox’s Bazar"),
        ("Орел", "Орёл"),
        ("\u092c\u093e\u095c\u092e\u0947\u0930", "\u092c\u093e\u0921\u093c\u092e\u0947\u0930"),
        ("കണ്ണൂര്\u200d", "കണ്ണൂര്"),
        (7, "007"),
        (np.float64(7), 7),
        ("7.0", 7),
    ],
)
def test_case_spacing_and_accents_do_not_matter(given, known):
    assert positions([given], [known]) == [0]


@pytest.mark.parametrize(
    ("given", "known"),
    [
        ("बीड", "बाड"),
        ("पुणे", "पण"),
        ("बस्ती", "बसती"),
        ("गंगा", "गगा"),
        ("கரூர்", "கரூர"),
        ("Алтай", "Алтаи"),
        ("Bid", "Beed"),
        ("Ward 1 2", "Ward 12"),
        ("1.10", "1.1"),
        (17, 170),
    ],
)
def test_nothing_else_is_guessed(given, known):
    assert positions([given], [known]) == [-1]


def test_accents_count_where_they_alone_tell_places_apart():
    assert positions(["pará", "PARA", "Parà"], ["Para", "Pará"]) == [1, 0, -1]
    assert positions(["Para", "Pará"], ["Pará"]) == [-1, 0]


def test_repeated_names_need_their_states():
    assert match(("maharashtra", "aurangabad"), ("BIHAR", "Aurangabad")).positions.tolist() == [2, 0]
    result = match((None, "Aurangabad"), (None, "Gaya"), (None, "Aurangabad (Bihar)"))
    assert result.positions.tolist() == [-1, 1, 0]
    assert result.unmatched["nearest"][0] == "Aurangabad (Bihar); Aurangabad (Maharashtra)"
    assert positions(["Gaya", "Gaya"], ["Gaya"]) == [-1, -1]


def test_a_namesake_in_another_state_is_only_a_candidate():
    result = match(("Bihar", "Balrampur"), ("Bihar", "Gaya"), ("Maharashtra", "Poone"))
    assert result.positions.tolist() == [-1, 1, -1]
    assert result.unmatched["nearest"].tolist() == ["Balrampur (Uttar Pradesh)", "Pune"]
    assert [(note.code, note.is_warning) for note in result.notes] == [("unmatched_areas", True)]


def test_a_state_spelled_otherwise_is_where_most_of_its_areas_are():
    result = match(*(("Maharastra", name) for name in ("Pune", "Thane", "Aurangabad", "Balrampur")))
    assert result.positions.tolist() == [3, 5, 2, -1]
    assert result.notes[0].code == "states_differ"


def test_one_namesake_does_not_place_an_unknown_state():
    result = match(("Chhattisgarh", "Balrampur"), ("Chhattisgarh", "Durg"), ("Bihar", "Gaya"))
    assert result.positions.tolist() == [-1, -1, 1]


def test_a_table_gives_other_spellings_of_areas_and_states(tmp_path):
    areas = [
        ("MH", "Beed"),
        ("MH", "Sambhajinagar"),
        ("Bihar", "Gaya"),
        ("Bihar", "Mau"),
        ("MH", "Aurangabad"),
    ]
    names = {"beed": "Bid", "Sambhajinagar": "Aurangabad", "Gaya": None, "MH": "Maharashtra"}
    names |= {("Bihar", "Mau"): ("Uttar Pradesh", "Mau"), ("MH", "Aurangabad"): "Aurangabad (Bihar)"}
    assert match(*areas, names=names).positions.tolist() == [4, 2, -1, 8, 0]
    (tmp_path / "names.csv").write_text("name,map_name,state\nBeed,Bid,\nGaya,,Bihar\nMau,Mau,Bihar\n")
    for table in (tmp_path / "names.csv", pd.read_csv(tmp_path / "names.csv")):
        assert match(areas[0], *areas[2:4], names=table).positions.tolist() == [4, -1, 8]


def test_an_entry_leaves_a_namesake_in_another_state_alone():
    result = match(("Bihar", "Aurangabad"), ("Maharashtra", "Aurangabad"), names={"Aurangabad": "Thane"})
    assert result.positions.tolist() == [0, 5]


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        ({"Palghar": "Thanee"}, "Did you mean Thane"),
        ({"Palghar": "Thane"}, "both Palghar"),
        ({"Palghar": ("a", "b", "c")}, "neither"),
        ({"Palghar": "Pune", "PALGHAR": "Bid"}, "twice"),
        (["Palghar"], "list"),
        (pd.DataFrame({"old": ["Palghar"], "new": ["Thane"]}), "name"),
    ],
)
def test_a_wrong_table_is_refused(names, cause):
    with pytest.raises(fc.DataError, match=cause):
        match(("Maharashtra", "Palghar"), ("Maharashtra", "Thane"), names=names)


def test_a_map_with_none_of_the_areas_is_refused():
    with pytest.raises(fc.DataError, match="Aurangabad"):
        match((None, 1), (None, 2))


def test_nfhs5s_districts_on_the_census_map(reference_data):
    path = reference_data / "india_2011_districts.geojson"
    places, codes = fc.read_map(path, "district", "state"), np.array(fc.read_map(path, "code").names)
    sheets = pd.read_csv(reference_data / "nfhs5_districts.csv")
    result = places.match(sheets["district"], sheets["state"])
    found = np.where(result.positions >= 0, codes[result.positions], np.nan)
    np.testing.assert_array_equal(found, sheets["code_same_name"])
    nearest = result.unmatched.set_index("area")["nearest"]
    assert len(nearest) == 707 - 631
    assert nearest["North Twenty Four Pargana"].startswith("North Twenty Four Parganas")
    assert nearest["Dantewada"] == "Dakshin Bastar Dantewada"


def test_an_area_is_without_data_only_if_no_unmatched_one_may_be_it():
    states, names = zip(*MAP, ("Kashmir", "Data Not Available"), strict=True)
    # DHS's labels are in lower case. Balrampur is given in the wrong state.
    data = {"gaya": "bihar", "balrampur": "bihar", "puna": "maharashtra", "agra": "uttar pradesh"}
    match = match_names(data, data.values(), names, states, where="the map")
    lacking = [names[at] for at in match.without_data(names)]
    assert lacking == ["Aurangabad", "Aurangabad", "Bid", "Thane", "Mau"]


def test_long_names_at_the_foot_of_a_table_are_not_taken_for_notes(tmp_path):
    rows = {"Poona": "Pune", "Chhatrapati Sambhaji Nagar": "Aurangabad", "Mau Nath Bhanjan": "Mau"}
    lines = ["name,map_name", *map(",".join, rows.items()), "Source: made up, by hand"]
    (tmp_path / "names.csv").write_text("\n".join(lines))
    assert read_spellings(tmp_path / "names.csv") == read_spellings(rows)
