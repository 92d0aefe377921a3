"""Every warning reaches the terminal and the report.

A warning is planted in each source of notes, in words that nothing could know, and followed to the reader.
"""

import copy
import html
import re
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import pandas as pd
import pytest

import fecund as fc
from fecund.analysis.spec import AnalysisSpec
from fecund.areas.result import SmallAreas
from fecund.cli.summary import summary
from fecund.report.content import Image, Section
from fecund.support.notes import Note
from fecund.tables.table import Table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SURVEY = "simulated_survey.csv.gz"
ANALYSIS = """version = 1
surveys.w.file = "bundled:simulated_survey.csv.gz"
data.waits = { survey = "w", measure = "intervals" }
data.sons = { survey = "w", measure = "sons", covariates = ["residence"] }
data.groups = { survey = "w", measure = "sons", by = ["residence", "region"] }
data.sequences = { survey = "w", measure = "sequences" }
data.selected = { file = "bundled:birth_sequences_122.csv", kind = "sequences" }
data.unused = { file = "bundled:nfhs3_sons.csv", where.factor = "residence", add_up = true }
quality = { title = "Quality", survey = "w" }
fertility = { title = "Fertility", survey = "w", by = "residence" }
fits.waits = { title = "Waits", data = "waits", model = "GammaWaitingTime", free = ["never"] }
fits.a = { title = "Effects", data = "sons", model = "StoppedSons", formulas.mean = "residence" }
fits.b = { title = "Sons", data = "sons", model = "StoppedSons" }
fits.many = { title = "Many groups", data = "groups", model = "StoppedSons", fix.stop = 0 }
rankings.r = { title = "Ranking", fits = ["a", "b"] }
birth_processes.p = { title = "Process", survey = "w" }
contingency = { title = "Contingency", file = "bundled:sex_preference_tables.csv" }
sex_selection.s = { title = "Selection", survey = "w", process = "p" }
child_mortality.m = { title = "Deaths", survey = "dying" }
small_areas.d = { title = "Areas", survey = "w", by = "district", measures = ["tfr"] }
area_projection = { title = "By area", small_areas = "d", draws = 0 }
surveys.dying.file = "dying.csv"
time_to_target = { title = "Target", waiting.fit = "waits", rule.sons = 1, never = 0 }
backtest = { title = "Backtest", survey = "w", waiting.fit = "waits" }
son_preference.families = { title = "Preference", data = "sequences" }
[son_preference.rules]
title = "Mixture"
data = "selected"
min_children = 3
mixture = { fix.never_rise = 0, rules = [{}, { sons = 2 }] }
[projection]
title = "Projection"
years = 5
draws = 0
fertility.process = "p"
population = { year = 2020, file = "bundled:simulated_district_populations.csv", by = "district" }
mortality.e0 = { female = 70, male = 67 }
"""
RATES_ONLY = """version = 1
[projection]
title = "Rates"
years = 5
population = { year = 2020, rates_only = true }
fertility.table.values."15-39" = 0.1
"""
# The members of classes, and the functions that each section calls, whose results have notes.
PROPERTIES = {"survey": fc.Survey, "table": Table, "fit": fc.Fit, "areas": SmallAreas}
METHODS = {
    fc.Fit: ["chi_square", "term_tests", "marginal_effects"],
    fc.Survey: ["fertility_rates", "mean", "child_mortality"],
    fc.FamilyBuilding: ["time_to_target"],
}
STUDIES = {
    "backtest": ["backtest"],
    "birth_process": ["backtest", "forecast_test"],
    "contingency": ["contingency_test"],
    "projection.areas": ["project_areas"],
    "projection.scenarios": ["project"],
    "ranking": ["rank_models"],
    "sex_selection": ["count_missing_girls", "sex_selection_test", "sex_ratios", "son_preference_effect"],
    "son_preference": ["birth_order_effect", "sex_ratios", "son_preference_test", "parity_progression"],
}
SOURCES = {
    "Data": ["survey", "table"],
    "Quality": [],
    "Fertility": ["fertility_rates", "mean"],
    "Waits": ["table", "fit", "chi_square"],
    "Effects": ["table", "fit", "chi_square", "term_tests", "marginal_effects"],
    "Many groups": ["table", "fit", "chi_square"],
    "Ranking": STUDIES["ranking"],
    "Process": ["fit", "chi_square", *STUDIES["birth_process"]],
    "Contingency": STUDIES["contingency"],
    "Preference": ["table", *STUDIES["son_preference"]],
    "Mixture": ["fit", "chi_square"],
    "Selection": STUDIES["sex_selection"],
    "Deaths": ["child_mortality"],
    "Areas": ["areas"],
    "By area": ["project_areas"],
    "Target": ["time_to_target"],
    "Backtest": STUDIES["backtest"],
    "Projection": ["project"],
    "Rates": ["project"],
}


def planted(source):
    return Note.warning(f"planted_in_{source}", f"Planted<{source}>.")


def warning_of(function, source):
    def warned(*arguments, **options):
        result = copy.copy(function(*arguments, **options))
        if isinstance(result, pd.DataFrame):
            result.attrs["notes"] = (planted(source), *result.attrs["notes"])
        else:
            object.__setattr__(result, "notes", (planted(source), *result.notes))
        return result

    warned.__wrapped__ = function
    return warned


def plant(patch):
    # Workers would not see what is planted here.
    patch.setenv("FECUND_CORES", "1")
    for source, kind in PROPERTIES.items():
        usual = kind.notes.fget
        patch.setattr(kind, "notes", property(lambda self, s=source, u=usual: (planted(s), *u(self))))
    for kind, names in METHODS.items():
        for name in names:
            patch.setattr(kind, name, warning_of(getattr(kind, name), name))
    for section, names in STUDIES.items():
        module = import_module(f"fecund.analysis.sections.{section}")
        for name in names:
            patch.setattr(module, name, warning_of(getattr(module, name), name))


@pytest.fixture(scope="module")
def women():
    return pd.read_csv(fc.data_path(SURVEY))


@pytest.fixture(scope="module")
def sections(tmp_path_factory, women):
    """By title: each section, the content that it is in, and its part of report.html."""
    folder, found = tmp_path_factory.mktemp("planted"), {}
    deaths = {
        name.replace("b3", "b7"): pd.Series(2.0, women.index).where(born.notna() & (women.index % 12 == 0))
        for name, born in women.filter(regex="^b3_").items()
    }
    alive = {name.replace("b7", "b5"): ages.isna().astype(int) for name, ages in deaths.items()}
    alive = {name: value.where(women[name.replace("b5", "b3")].notna()) for name, value in alive.items()}
    women.assign(**deaths, **alive).to_csv(folder / "dying.csv", index=False)
    with pytest.MonkeyPatch.context() as patch:
        plant(patch)
        patch.setattr("fecund.report.html._draw", lambda figure, _: Image("", ""))
        for text in (ANALYSIS, RATES_ONLY):
            (folder / "a.toml").write_text(text)
            content = fc.run_analysis(folder / "a.toml", folder / "out", progress=False).content
            page = (folder / "out" / "report.html").read_text(encoding="utf-8")
            parts = dict(
                re.findall(r'<section id="section-\d+">\s*<h2>(.*?)</h2>(.*?)</section>', page, re.S)
            )
            found |= {s.title: (s, content, html.unescape(parts[s.title])) for s in content.sections}
    return found


def screen(content):
    return " ".join(" ".join(summary(content, [])).split())


def test_every_kind_of_section_is_tried():
    settings = {"version", "title", "description", "credits", "seed", "summary", "keep_going", "left_out"}
    kinds = set(AnalysisSpec.model_fields) - settings - {"scenarios"}
    assert [kind for kind in kinds if not re.search(rf"^\[?{kind}\b", ANALYSIS, re.M)] == []


@pytest.mark.parametrize(("title", "source"), [(t, s) for t, sources in SOURCES.items() for s in sources])
def test_a_sections_warning_is_in_the_report_and_shown_or_named(sections, monkeypatch, title, source):
    section, content, page = sections[title]
    assert planted(source) in page
    own = tuple(note for note in section.warnings if note.code == planted(source).code)
    assert own
    # Without any other warning, whatever the summary says of one is about this.
    quiet = [replace(other, notes=own if other is section else ()) for other in content.sections]
    assert planted(source) in screen(replace(content, sections=(replace(section, notes=own),)))
    for width in (50, 100):
        monkeypatch.setenv("COLUMNS", str(width))
        for headlines in (False, True):
            text = screen(replace(content, sections=tuple(quiet), summary=headlines))
            assert planted(source) in text or f"{title} (with a warning)" in text


def test_a_warning_is_shown_with_whichever_of_its_sections_headlines_fits(sections, monkeypatch):
    section, content, _ = sections["Fertility"]
    first, second, *_ = section.headlines
    both = (replace(first, text="字" * 890), second)
    section = Section("Fertility", ("A finding.",), headlines=both, notes=(planted("survey"),))
    monkeypatch.setenv("COLUMNS", "40")
    text = screen(replace(content, title="t " * 70, warning="w " * 220, sections=(section,), summary=True))
    assert second.text in text
    assert "字" not in text
    assert planted("survey") in text


FIT = f"fit {SURVEY} --measure sons --model StoppedSons"
OF_FITS = ["survey", "table", "fit", "chi_square"]
OF_EFFECTS = [*OF_FITS, "term_tests", "marginal_effects"]


@pytest.mark.parametrize("output", ["", "--json"])
@pytest.mark.parametrize(
    ("line", "sources"),
    [
        (FIT, OF_FITS),
        (f"{FIT} --formula mean=residence --brief", OF_EFFECTS),
        (f"{FIT} --formula mean=residence --by region", OF_EFFECTS),
        (f"{FIT} --formula mean=residence --by region --brief", OF_EFFECTS),
        (f"compare {SURVEY} --measure sons --method moments,mle --fix mu=0.512 --by residence", OF_FITS),
        (f"compare {SURVEY} --measure sons --model StoppedSons,PoissonBetaBinomial", OF_FITS[:3]),
        (f"tabulate {SURVEY} --measure sons --by region", ["survey", "table"]),
        (f"tabulate {SURVEY} --measure fertility_rates", ["survey", "fertility_rates"]),
        (f"tabulate {SURVEY} --measure mean_sons --out means.csv", ["survey", "mean"]),
        (f"tabulate {SURVEY} --measure set_aside", ["survey"]),
    ],
)
def test_a_command_prints_each_warning(fecund, monkeypatch, line, sources, output):
    plant(monkeypatch)
    outcome = fecund(f"{line} {output}")
    if output:
        kinds = {(kind["code"], kind["severity"]) for _, kind in notes_in(outcome.json)}
        assert {(planted(source).code, "warning") for source in sources} <= kinds
        assert all(
            ("Planted" in text) == ("planted" in kind["code"]) for text, kind in notes_in(outcome.json)
        )
    else:
        assert [source for source in sources if planted(source) not in outcome.prose] == []


def notes_in(record):
    """Each note anywhere in some JSON, with its code and severity."""
    if isinstance(record, dict):
        if "notes" in record:
            yield from zip(record["notes"], record["note_codes"], strict=True)
        record = list(record.values())
    for item in record if isinstance(record, list) else ():
        yield from notes_in(item)


@pytest.mark.parametrize("measure", ["sex_ratios", "missing_girls", "sex_selection_test"])
def test_tabulate_prints_a_studys_warning(fecund, women, measure):
    in_five_clusters(women).to_csv("few.csv", index=False)
    assert "only 5 clusters" in fecund(f"tabulate few.csv --measure {measure}").prose


def test_the_full_output_and_the_file_of_notes_have_each_warning(fecund, monkeypatch, no_pictures):
    plant(monkeypatch)
    Path("a.toml").write_text(
        "\n".join(re.findall(r"^(?:version|surveys.w|\w+\.(?:waits)).*", ANALYSIS, re.M))
    )
    printed = fecund("run a.toml --full").prose
    assert [source for source in OF_FITS if planted(source) not in printed] == []
    notes = pd.read_csv("results/a/fit_notes.csv")
    assert list(notes) == ["fit", "group", "method", "note", "code", "severity"]
    assert notes.set_index("note").loc[planted("fit")].tolist()[-2:] == ["planted_in_fit", "warning"]


def in_five_clusters(women):
    women = women.head(1500)
    cluster = women.index % 5 + 1
    return women.assign(v001=cluster, v021=cluster, v022=1, v024=women.v024[0], v025=women.v025[0])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (in_five_clusters, "only 5 clusters"),
        (lambda women: women.head(1500).drop(columns="v005"), "No weights were found"),
    ],
)
def test_analyse_shows_a_real_warning_on_the_design(fecund, women, monkeypatch, no_pictures, change, words):
    monkeypatch.setattr("fecund.analysis.draft._DRAWS", 20)
    change(women).to_csv("women.csv", index=False)
    printed = " ".join(fecund("analyse women.csv").out.split())
    assert re.search(f"! [^!]*{words}", printed)
    assert "columns=" not in printed
    page = Path("results/women/report.html").read_text(encoding="utf-8")
    assert re.search(f'alert">[^<]*{words}', page)


@pytest.mark.parametrize(
    ("rows", "keys", "code"),
    [
        ("0,30.5\n1,20.25\n2,10\n3,5", "", "fractional_counts"),
        ("0,650\n1,297\n2,302\n3,143\n4,62\n5,30", 'methods = ["bayes"]\ndraws = 20\ntune = 50', "few_draws"),
        ("0,10\n1,500\n2,10", 'methods = ["moments"]', "no_moment_solution"),
        ("0,650\n1,297\n2,302\n3,143\n4,62\n5,30", "", "rejected_model"),
    ],
)
def test_run_shows_a_real_warning_on_a_fit(fecund, no_pictures, rows, keys, code):
    Path("sons.csv").write_text(f"sons,women\n{rows}")
    fit = f'[fits.a]\ndata = "a"\nmodel = "PoissonBetaBinomial"\nfix.lam = 3\n{keys}'
    Path("a.toml").write_text(f'version = 1\ndata.a.file = "sons.csv"\n{fit}')
    printed = " ".join(fecund("run a.toml").out.split())
    page = html.unescape(Path("results/a/report.html").read_text(encoding="utf-8"))
    note = next(note for note in fc.run_analysis("a.toml", "results/a").notes if note.code == code)
    assert f"! {note}" in printed
    assert f'alert">{note}' in page
