"""The report's maps and tables in Chromium, which is found on the PATH or at FECUND_BROWSER."""

import os
import re
import shutil

import numpy as np
import pandas as pd
import pytest

from fecund.report.content import Content, Figure, Headline, ResultTable, Section
from fecund.report.html import render_report

MARKUP = """<i>A & B's "x"</i></select></script> &amp;"""
# Three to a row, from the south-west.
NAMES = ["Ward 10", "Ségou", "बीड", "Ward 9", MARKUP, "बाड", "Zone", "Unsampled", "Agra"]
RATES = dict(zip(NAMES, [1.2, 4.4, 2.3, 3.1, 2.9, 1.7, 3.8, np.nan, 5.2], strict=True))
PEOPLE = [1200, -3, 40, np.nan, 1_000_000, 9, -20, np.inf, 300]


@pytest.fixture(scope="module")
def browser():
    driver = pytest.importorskip("playwright.sync_api")
    if not (program := shutil.which(os.environ.get("FECUND_BROWSER", "chromium"))):
        pytest.skip("no Chromium: install it, or set FECUND_BROWSER")
    with driver.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=["--disable-gpu", "--disable-quic"])


@pytest.fixture(scope="module")
def areas(grid_areas):
    return grid_areas(RATES)


@pytest.fixture(scope="module")
def report(areas, grid_areas, tmp_path_factory):
    figure = Figure(MARKUP, "map", areas)
    other = Figure("Another map", "map", grid_areas({"p": 1.0, "q": 2.0, "r": 3.0, "s": 5.0}))
    table = ResultTable(MARKUP, pd.DataFrame({"area": NAMES, "people": PEOPLE}), searchable=True)
    section = Section("Areas", (), (table,), (figure, other), headlines=(Headline("groups", "", figure),))
    path = tmp_path_factory.mktemp("report") / "report.html"
    path.write_text(render_report(Content("Simulated", sections=(section,), summary=True)), encoding="utf-8")
    return path.as_uri()


@pytest.fixture
def visit(browser, report):
    """Opens the report offline. It must raise no error and ask for no other file."""
    faults, contexts = [], []

    def open_page(**options):
        contexts.append(browser.new_context(offline=True, **options))
        page = contexts[-1].new_page()
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda message: faults.append(message.text))
        page.on("request", lambda request: request.url == report or faults.append(request.url))
        page.goto(report)
        return page

    yield open_page
    for context in contexts:
        context.close()
    assert faults == []


def square(figure, position, panel=0):
    return figure.locator(".panels svg").nth(panel).locator(f":scope > use[href$='-{position}']")


def told(figure):
    """The name and the numbers that the map shows, or None."""
    tip = figure.locator(".tip")
    return (tip.locator("b").text_content(), tip.locator("span").text_content()) if tip.is_visible() else None


def names_in(page):
    return page.locator("tbody tr:visible td:first-child").all_text_contents()


def test_pointing_at_an_area_shows_its_name_as_text_and_its_interval(visit, areas):
    page = visit()
    figure, other = page.locator(".figures .map").all()
    for position, name in enumerate(NAMES):
        square(figure, position, panel=position % 2).hover()
        shown, reading = told(figure)
        estimate, level, lower, upper = map(float, re.findall(r"-?\d+\.?\d*", reading.replace("−", "-")))
        assert (shown, level, "No data" in reading) == (name, 95, name == "Unsampled")
        expected = areas.table.loc[name, ["estimate", "lower", "upper"]].tolist()
        assert [estimate, lower, upper] == pytest.approx(expected, abs=0.005)
    square(other, 3).hover()
    assert (told(figure), told(other)[0]) == (None, "s")
    assert page.locator("script").count() == 1
    assert page.locator(":not(.key span) > i").count() == 0


def test_the_keyboard_reaches_areas_by_direction_and_by_name(visit):
    page = visit()
    figure = page.locator("#summary .map")
    page.locator("#summary a").focus()
    page.keyboard.press("Tab")
    page.keyboard.press("ArrowDown")
    for key, name in [("Down", "Ségou"), ("Left", "Ward 10"), ("Left", "Ward 10"), ("Up", "Ward 9")]:
        page.keyboard.press(f"Arrow{key}")
        assert told(figure)[0] == name
    page.keyboard.press("Escape")
    assert told(figure) is None
    page.keyboard.press("Tab")
    page.keyboard.type("Z")
    assert told(figure)[0] == "Zone"


def test_a_tap_on_a_phone_keeps_its_answer_on_the_screen(visit):
    page = visit(viewport={"width": 360, "height": 640}, has_touch=True, is_mobile=True)
    figure = page.locator(".figures .map").first
    for position in (0, 4, 8):
        square(figure, position).tap()
        assert told(figure)[0] == NAMES[position]
        box = figure.locator(".tip").bounding_box()
        assert 0 <= box["x"] < box["x"] + box["width"] <= 360
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_the_table_can_be_searched(visit):
    page = visit()
    searches = {
        "SEGOU": ["Ségou"],
        "9 ward": ["Ward 9"],
        "बीड": ["बीड"],
        '"x"</i>': [MARKUP],
        ".*": [],
        "": NAMES,
    }
    for words, found in searches.items():
        page.get_by_label("Search").fill(words)
        assert names_in(page) == found


def test_the_table_sorts_numbers_by_size_with_blanks_last(visit):
    page = visit()
    people = pd.Series(PEOPLE, NAMES)
    page.get_by_role("button", name="people").click()
    assert names_in(page) == people.sort_values().index.tolist()
    page.keyboard.press("Enter")
    assert names_in(page) == people.sort_values(ascending=False).index.tolist()
    page.get_by_label("Search").fill("ward")
    page.get_by_role("button", name="area").click()
    assert names_in(page) == ["Ward 9", "Ward 10"]


def test_without_scripts_the_maps_and_the_table_show_and_no_dead_control_does(visit):
    page = visit(java_script_enabled=False)
    assert names_in(page) == NAMES
    assert square(page.locator(".figures .map").first, 4).is_visible()
    assert page.locator("input:visible, select:visible, button").count() == 0
