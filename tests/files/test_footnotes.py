import fecund as fc


def test_a_footnote_with_a_comma_is_set_aside_from_a_table_without_numbers(tmp_path):
    path = tmp_path / "sequences.csv"
    footnote = "These families were seen in the north, and some more in the south"
    path.write_text(f"village,sequence\nnorth,GGB\nnorth,BG\nsouth,B\n{footnote}\n")
    assert fc.read_sequences(path).total == 3
