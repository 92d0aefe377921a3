import base64
import pickle
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import fecund as fc
from fecund.report.content import Content, Figure, Input, ResultTable, Section
from fecund.report.html import render_report
from fecund.report.images import _measured, draw_figure
from fecund.report.tables import show_table
from fecund.support.notes import Note

LABEL = '<script>"a" & $b$ बिहार</script>'


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.pieces = [], []
        self.feed(re.sub("<style>.*?</style>", "", source, flags=re.S))
        self.text = " ".join(self.pieces)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.pieces.append(data)

    def images(self):
        """The pieces of text in each."""
        sources = [attributes["src"].split(",")[1] for tag, attributes in self.tags if tag == "img"]
        return [list(ElementTree.fromstring(base64.b64decode(each)).itertext()) for each in sources]


def shown(**columns):
    table = show_table(ResultTable("", pd.DataFrame(columns)))
    return [[cell.text for cell in row.cells] for row in table.rows]


@pytest.fixture(scope="module")
def page(fits, survey, intervals, projection):
    figures = (
        Figure(LABEL, "groups", {LABEL: fits["regular"]} | fits, {"parameter": "theta"}),
        Figure("", "fit", fits["lam infinite"]),
        Figure("", "fit", intervals),
        Figure("", "estimators", {"moments": fits["no solution"], "mle": fits["theta infinite"]}),
        Figure("", "backtest", fc.backtest(survey, intervals)),
        *(Figure("", kind, projection) for kind in ("fertility", "projection", "pyramid")),
    )
    frame = pd.DataFrame({LABEL: [LABEL, None], "value": [np.nan, np.inf], "empty": [None, None]})
    tables = (ResultTable(LABEL, frame), ResultTable("A table", frame.iloc[:0], file="empty.csv"))
    notes = (Note("plain", "A note."), Note.warning("label", f"Beware of {LABEL}"))
    section = Section("Part", ("A finding.", LABEL), tables, figures, notes)
    inputs = (Input("Mortality", LABEL, "assumed"), Input("Conception rate", "0.4", "fitted"))
    return Page(render_report(Content(LABEL, LABEL, (section,), inputs, ("A credit.", LABEL))))


def test_findings_lead_and_assumptions_and_credits_follow(page):
    order = [
        "A finding.",
        "A table",
        "A note.",
        "Fitted  ",
        "Conception rate",
        "Assumed",
        "Mortality",
        "A credit.",
    ]
    places = [page.text.index(text) for text in order]
    assert places == sorted(places)


def test_labels_stay_text_in_the_page_and_its_plots(page):
    assert "script" not in {tag for tag, _ in page.tags}
    assert page.pieces.count(LABEL) == 11
    assert page.pieces.count(f"Beware of {LABEL}") == 2
    assert LABEL in page.images()[0]
    assert r"$\bad$" in page.images()[5]


def test_the_page_needs_nothing_else(page):
    targets = [attributes[key] for _, attributes in page.tags for key in ("src", "href") if key in attributes]
    places = {f"#{attributes.get('id')}" for _, attributes in page.tags}
    assert sum(target.startswith("data:image/svg+xml") for target in targets) == 8
    assert {target for target in targets if not target.startswith("data:")} <= places


def test_no_reader_meets_nan_none_or_inf(page):
    everything = " ".join([page.text, *(piece for image in page.images() for piece in image)])
    assert not re.search(r"\b(nan|NaN|None|inf)\b", everything)
    assert "∞" in page.pieces


def test_a_failed_fit_shows_no_number_and_is_counted_on_a_folded_table():
    status = ["no solution", "held", "at limit", *["estimated"] * 30]
    frame = pd.DataFrame({"estimate": 0.5, "se": 0.25, "upper": 0.75, "status": status})
    assert shown(**frame)[:4] == [
        ["–", "–", "–", "no solution"],
        ["0.5", "–", "–", "held"],
        ["0.5", "–", "0.75", "at limit"],
        ["0.5", "0.25", "0.75", "estimated"],
    ]
    page = Page(render_report(Content("", sections=(Section("", tables=(ResultTable("", frame),)),))))
    assert page.tags.count(("tr", {"class": "failed"})) == 1
    assert ("details", {"class": "table long"}) in page.tags
    assert "1 without a result" in page.text


def test_numbers_are_rounded_for_reading():
    assert shown(year=[2006], people=[1234567.8], p=[3e-9], loglik=[-19482.891], ok=[True]) == [
        ["2006", "1,234,568", "< 0.0001", "−19,482.89", "yes"]
    ]
    assert shown(predicted=[1.0], error=[-0.0478]) == [["1", "−4.8%"]]
    assert shown(parameter=["a", "b"], estimate=[1500.0, 2.5e-7]) == [["a", "1,500"], ["b", "2.50e−07"]]


def test_a_small_limit_is_not_shown_as_zero():
    rows = shown(
        lower=[0.0312, 0.0, -0.00042, 151.23, 420.11, 333.33], se=[2e-7, 0.004, 1e-17, 25.55, 30.01, 41.1]
    )
    assert [row[0] for row in rows[:4]] == ["0.031", "0.0", "−0.00042", "151.2"]
    assert [row[1] for row in rows[:3]] == ["2.00e−07", "0.0040", "0.00"]


def test_a_huge_table_is_cut_and_says_where_the_rest_is():
    table = ResultTable("", pd.DataFrame({"n": range(1500)}), file="all.csv")
    assert "500 more rows are in all.csv" in render_report(
        Content("", sections=(Section("", tables=(table,)),))
    )


def test_the_users_settings_neither_change_nor_change_the_report(fits):
    content = Content("", sections=(Section("", figures=(Figure("", "fit", fits["regular"]),)),))
    plain = render_report(content)
    with matplotlib.rc_context({"font.size": 30, "axes.facecolor": "black", "savefig.bbox": "tight"}):
        before = dict(matplotlib.rcParams)
        assert render_report(content) == plain
        assert not pyplot.get_fignums()
        fc.plot.rootogram(fits["regular"])
        assert dict(matplotlib.rcParams) == before


def test_a_figure_does_not_depend_on_those_drawn_before(fits):
    figure = Figure("", "groups", fits, {"parameter": "theta"})
    image = draw_figure(figure)
    _measured.cache_clear()
    assert draw_figure(pickle.loads(pickle.dumps(figure))) == image
