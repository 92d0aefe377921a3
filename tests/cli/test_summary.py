"""What `fecund run` prints: one screen, the answer first, and no warning lost."""

import html
import re
from dataclasses import replace
from pathlib import Path

import pytest
from rich.cells import cell_len

import fecund as fc
from fecund.cli.summary import summary
from fecund.report.content import Content, Section
from fecund.support.notes import Note

SONS = "area,sons,count\n" + "".join(
    f"{area},{sons},{n}\n"
    for area, counts in {"wide": [650, 297, 302, 143, 62, 30, 18], "narrow": [10, 500, 10]}.items()
    for sons, n in enumerate(counts)
)
UNTITLED = """version = 1
data.zz_data = { file = "sons.csv", by = "area" }
fits.zz_one = { data = "zz_data", model = "PoissonBetaBinomial", fix = { mu = 0.5, theta = 0 } }
fits.zz_two = { data = "zz_data", model = "PoissonBetaBinomial", fix = { mu = 0.5, theta = 0.1 } }
rankings.zz_rank.fits = ["zz_one", "zz_two"]
[projection]
years = 5
draws = 0
population = { year = 2020, stable = { total = 1e6, growth = 0.02 } }
mortality.e0 = { female = 70, male = 67 }
marriage.shares_single.values = { "15-19" = 0.7, "20-24" = 0.25, "25-29" = 0.08 }
fertility.waiting.rest = 1.5
fertility.match = { children = { fit = "zz_one", group = "wide" }, ages = [15, 49] }
[scenarios]
zz_base = {}
"""


def screen(content, width, monkeypatch):
    monkeypatch.setenv("COLUMNS", str(width))
    lines = summary(content, ["Report: here"])
    assert sum(max(-(-cell_len(line) // width), 1) for line in lines) <= 60
    assert lines[-1] == "Report: here"
    return " ".join(" ".join(lines).split())


@pytest.mark.parametrize("width", [50, 80, 200])
@pytest.mark.parametrize(
    ("name", "phrases"),
    [
        ("india_1981", ["4.57 births", "with couples stopping at three sons and a daughter"]),
        ("simulated_survey", ["SIMULATED", "does not start at the survey's fertility", "test rejects"]),
        ("son_preference", ["26.3 percentage points", "a selected sample", "rejects the mixture"]),
        ("time_to_target", ["11% to 90% of couples"]),
        ("west_bengal_1971", ["4.72 births", "women marrying at a mean age of", "counted as neither"]),
    ],
)
def test_a_bundled_analysis_fits_a_screen(bundled, monkeypatch, name, phrases, width):
    text = screen(bundled(name).content, width, monkeypatch)
    assert 0 < text.index(phrases[0]) < 450
    assert [phrase for phrase in phrases if phrase not in text and width > 50] == []
    assert not re.search(r"rule \d|'\w+'", text)


@pytest.mark.parametrize("word", ["word ", "字" * 30 + " ", "x" * 200])
def test_any_number_of_parts_fits_and_every_kind_of_warning_is_told(monkeypatch, word):
    long = word * 300
    parts = [Section(f"Part {n} {long}", (f"Finding {n}. " * 20,) * 3) for n in range(300)]
    failures = tuple(Note.warning("failed_fit", f"{n} {long}") for n in range(9))
    parts[100:110] = [replace(part, notes=failures) for part in parts[100:110]]
    parts[-1] = replace(parts[-1], notes=(Note.warning("rejected_model", "It is rejected."),))
    answer = Section(
        "Last",
        ("The answer.", long),
        notes=(Note.warning("start_differs_from_survey", "It starts wrong."),),
        rank=-1,
    )
    left_out = tuple((f"{n} {long}", long) for n in range(50))
    text = screen(Content(long, "", (*parts, answer), omitted=left_out, warning="SIMULATED"), 80, monkeypatch)
    assert "SIMULATED Last - The answer." in text
    assert "! It starts wrong." in text
    assert re.search("Left for the report: .*with a failed fit.* more parts .*1 with a rejected model", text)
    assert "and 46 more" in text


def test_the_same_verdict_on_two_fits_is_given_for_each(monkeypatch):
    notes = (
        Note.warning("rejected_model", "Rejected."),
        Note.warning("weights_not_applied", "The weights were NOT applied."),
    )
    parts = tuple(Section(name, ("A number.",), notes=notes) for name in "AB")
    text = screen(Content("", sections=parts), 80, monkeypatch)
    assert (text.count("Rejected."), text.count("NOT applied")) == (2, 1)


@pytest.fixture
def run(fecund, no_pictures):
    def run(text, sons=SONS):
        Path("sons.csv").write_text(sons)
        Path("a.toml").write_text(text)
        printed = " ".join(fecund("run a.toml").out.split())
        return printed, html.unescape(Path("results/a/report.html").read_text(encoding="utf-8"))

    return run


def test_a_file_without_titles_is_told_in_words(run):
    printed, page = run(
        UNTITLED + "zz_9.rule = { sons = 3, daughters = 1 }\nzz_8.mortality.e0 = { female = 60, male = 57 }"
    )
    findings = page[page.index('id="findings"') : page.index('id="section-1"')]
    for text in (printed, findings):
        assert "zz_" not in text
        assert text.index("total fertility rate would") < text.index("AIC")
        assert "with couples stopping at three sons and a daughter" in text
        assert "with a female life expectancy of 60.0" in text
        assert "model (the spread of the chance of a son held at 0.1)" in text
        assert "This rests on a fit that the chi-square test rejects" in text
    assert not re.search("<h2>[^<]*zz_", page)


def test_a_failed_fit_and_unused_weights_are_told(run):
    text = """version = 1
        data.a = { file = "sons.csv", by = "area" }
        [fits.a]
        data = "a"
        model = "PoissonBetaBinomial"
        fix.lam = 3.69
        methods = ["moments", "mle"]
        chi_square = false"""
    assert "! The method of moments gives no usable estimate for narrow." in run(text)[0]
    rows = "area,sons,weight\n" + "".join(f"a,{n % 5},1.{n % 7}\n" for n in range(200))
    assert "! The weights in 'weight' were NOT applied." in run(text, rows)[0]


def test_a_likely_mistake_in_a_projection_is_told(run):
    text = UNTITLED[UNTITLED.index("[projection]") : UNTITLED.index("marriage")]
    printed, _ = run(
        f'version = 1\n{text}fertility.table.values."15-39" = 0.6\nsex_ratio = 0.92\nmigration.total = -0.4'
    )
    for words in ("per woman and per year", "fewer boys born than girls", "both are in one unit"):
        assert words in printed


def test_a_copy_of_the_simulated_survey_is_called_simulated(run):
    Path("mine.csv.gz").write_bytes(fc.data_path("simulated_survey.csv.gz").read_bytes())
    printed, page = run('version = 1\nsurveys.w.file = "mine.csv.gz"\nfertility.survey = "w"')
    assert printed.startswith("a The survey is SIMULATED")
    assert "SIMULATED" in page.partition("</header>")[0]


def test_the_report_drops_routine_reading_and_keeps_what_was_changed(run, fecund):
    text = """version = 1
        data.a = { file = "bundled:nfhs3_sons.csv", by = "state", where.factor = "residence", add_up = true }
        fits.a = { data = "a", model = "PoissonBetaBinomial", fix = { mu = 0.5, theta = 0 } }"""
    page, full = run(text)[1], fecund("run a.toml --full").prose
    for note in ("Only rows where factor", "Columns not used", "were added up"):
        assert note in full
        assert note not in page
    assert "Cells that overlap were merged into 7+." in page
    # Here the counts may be in a column that was passed over.
    rows = "sons,other\n" + "".join(f"{n % 4},x{n}\n" for n in range(60))
    page = run(re.sub(r'"bundled.*true', '"sons.csv"', text), rows)[1]
    assert "Columns not used: 'other'" in page
    assert "read as one case" in page
