"""A second run into the same folder: which fits it reuses, and which files it removes."""

import logging
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fecund as fc
from fecund.analysis import store
from fecund.estimation import fitting
from fecund.estimation.fit import Fit, result_of
from fecund.estimation.result import Posterior
from fecund.models.family.sampler import Sampler

FILE = """version = 1
seed = 1
data.sons = { file = "sons.csv", by = "area" }
[fits.a]
data = "sons"
model = "StoppedSons"
methods = ["bayes"]
chi_square = false
fix = { stop = 0, childless = 0 }
groups = ["east", "north", "west"]
draws = 100
chains = 2
tune = 100
[fits.b]
data = "sons"
model = "PoissonBetaBinomial"
methods = ["bayes"]
chi_square = false
fix = { mu = 0.5, theta = 0 }
groups = ["east", "west"]
draws = 50
pool = true
"""
# Made up. Each total names its table.
SONS = {"east": [40, 30, 20, 10], "north": [90, 60, 30, 20], "west": [150, 80, 40, 30]}


@pytest.fixture
def run(tmp_path, monkeypatch, no_pictures):
    monkeypatch.setattr("fecund.analysis.run.render_report", lambda content, _: repr(content.findings))

    def run(old="", new="", text=FILE, sons=SONS, out="out", **options):
        rows = [(area, number, n) for area, counts in sons.items() for number, n in enumerate(counts)]
        pd.DataFrame(rows, columns=["area", "sons", "count"]).to_csv(tmp_path / "sons.csv", index=False)
        assert old in text
        (tmp_path / "a.toml").write_text(text.replace(old, new, 1))
        return fc.run_analysis(tmp_path / "a.toml", tmp_path / out, **options)

    return run


@pytest.fixture
def sampled(monkeypatch):
    """The totals of the tables sampled. This stands in for the sampler, which has its own tests."""
    totals, fit_one = [], fitting.fit_one

    def one(law, table, method, options):
        peak, draws = fit_one(law, table, "mle", {}), options.get("draws", 50)
        if method != "bayes":
            return peak
        if draws < 20:
            raise fc.DataError("Too few draws.")
        totals.append(round(table.total))
        noise = np.random.default_rng(options["seed"]).lognormal(0, 0.01, (2, draws, len(peak.names)))
        posterior = Posterior(peak.estimate * noise, {}, {}, {})
        return replace(peak, method=method, posterior=posterior)

    def many(law, tables, method, pool, executor, options):
        return {key: one(law, table, method, options) for key, table in tables.items()}

    monkeypatch.setattr(fitting, "fit_one", one)
    monkeypatch.setattr(fitting, "fit_many", many)
    return totals


def contents(analysis):
    return {path.name: path.read_bytes() for path in analysis.files}


@pytest.fixture
def after_a_run(run, sampled, tmp_path, tmp_path_factory):
    """The folder as a first run leaves it, which is made once."""
    kept = tmp_path_factory.getbasetemp() / "first_run"
    if kept.exists():
        shutil.copytree(kept, tmp_path / "out")
    else:
        shutil.copytree(run().files[0].parent, kept)
    sampled.clear()


@pytest.mark.usefixtures("after_a_run")
@pytest.mark.parametrize(
    ("edit", "again"),
    [
        ({"old": "seed = 1", "new": 'seed = 1\ntitle = "New"'}, []),
        ({"old": '"east", "north", "west"', "new": '"west", "north"'}, []),
        ({"old": "draws = 100", "new": "draws = 101"}, [100, 200, 300]),
        ({"old": "tune = 100", "new": 'tune = 100\npriors.mean = "Gamma(2, 1)"'}, [100, 200, 300]),
        ({"old": "tune = 100", "new": "tune = 100\nfix_by_group.north.childless = 0.1"}, [200]),
        ({"old": "mu = 0.5", "new": "mu = 0.5000001"}, [100, 300]),
        ({"old": '["east", "west"]', "new": '["east", "north"]'}, [100, 200]),
        ({"old": "seed = 1", "new": "seed = 2"}, [100, 200, 300, 100, 300]),
        ({"sons": SONS | {"north": [90, 60, 30, 21]}}, [201]),
        ({"sons": SONS | {"west": [150, 80, 40, 31]}}, [301, 100, 301]),
        ({"fresh": True}, [100, 200, 300, 100, 300]),
    ],
)
def test_only_what_an_edit_touches_is_sampled_again(run, sampled, edit, again):
    second = run(**edit)
    assert sampled == again
    assert contents(second) == contents(run(**edit, out="new"))


def test_other_software_samples_again(run, sampled, monkeypatch):
    run()
    assert any(entry.startswith("nutpie 0") for entry in store._software())
    monkeypatch.setattr(store, "_software", lambda: ["another"])
    run()
    assert len(sampled) == 10


def test_a_surveys_fits_are_reused_until_its_design_changes(run, sampled, caplog):
    text = """version = 1
        surveys.women = { file = "bundled:simulated_survey.csv.gz", where.v024 = "north" }
        data.sons = { survey = "women", measure = "sons" }
        fits.sons = { data = "sons", model = "StoppedSons", fix.stop = 0, methods = ["bayes"] }
        birth_processes.lives = { survey = "women", method = "bayes", draws = 20, forecast_years = 0 }"""
    first = contents(run(text=text))
    logger = logging.getLogger("fecund.progress")
    logger.addHandler(caplog.handler)
    with caplog.at_level(logging.INFO, logger.name):
        assert contents(run(text=text)) == first
    logger.removeHandler(caplog.handler)
    assert len(sampled) == 2
    assert {f"Reusing the saved posterior of {name}" for name in ("sons", "lives")} < set(caplog.messages)
    run("where", "strata = [], where", text.partition("birth_processes")[0])
    assert len(sampled) == 3


@pytest.mark.parametrize("damage", [lambda text: text[:99], lambda text: text.replace("1", "2")])
def test_a_damaged_fit_is_said_and_sampled_again(run, sampled, tmp_path, caplog, damage):
    first = contents(run())
    saved = sorted((tmp_path / "out" / "saved_fits").iterdir())
    path = next(path for path in saved if fc.load(path).data.total == 200)
    path.write_text(damage(path.read_text()))
    assert contents(run()) == first
    assert sampled[5:] == [200]
    assert f"{path} cannot be used" in caplog.text
    assert fc.load(path).data.total == 200


def test_a_store_that_cannot_be_written_costs_only_time(run, sampled, tmp_path, caplog):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "saved_fits").write_text("mine")
    assert contents(run()) == contents(run(out="new"))
    assert caplog.text.count("Fits cannot be saved") == 1
    assert (tmp_path / "out" / "saved_fits").read_text() == "mine"


def test_the_store_keeps_the_last_runs_fits_and_few_others(run, sampled, tmp_path, monkeypatch):
    run()
    folder = tmp_path / "out" / "saved_fits"
    (folder / "mine.json").write_text("{}")
    monkeypatch.setattr(store, "_SPARE", 0)
    run("seed = 1", "seed = 2")
    assert len(list(folder.iterdir())) == 6
    run("seed = 1", "seed = 2")
    assert len(sampled) == 10


def test_a_run_that_fails_later_keeps_its_fits(run, sampled):
    with pytest.raises(fc.DataError, match="draws"):
        run("draws = 50", "draws = 5")
    run()
    assert sampled == [100, 200, 300, 100, 300]


def test_tables_of_an_earlier_run_go_unless_they_are_someone_elses(run, tmp_path, caplog):
    text = 'version = 1\ndata.sons = { file = "sons.csv", by = "area" }\n[fits.a]\ndata = "sons"\n'
    text += 'model = "PoissonBetaBinomial"\nfix = { mu = 0.5, theta = 0 }\n'
    out = run(text=text).files[0].parent
    assert (out / "chi_square.csv").exists()
    (out / "expected.csv").write_text("edited")
    (out / "ranking.csv").write_text("mine")
    written = run(text=f"{text}chi_square = false").files
    assert {path.name for path in set(out.iterdir()) - set(written)} == {"expected.csv", "ranking.csv"}
    assert "expected.csv is no result of this run" in caplog.text


def test_the_last_bit_of_an_estimate_does_not_redraw_a_band(urban, nfhs3):
    fit, other = (
        fc.StoppedSons().fit(table) for table in (urban, nfhs3["Uttar Pradesh", "residence", "rural"])
    )
    moved = Fit(replace(result_of(fit), estimate=np.nextafter(result_of(fit).estimate, 9)))
    draws, same, apart = (Sampler(500).params(each)["mean"] for each in (fit, moved, other))
    np.testing.assert_allclose(same, draws, rtol=1e-9)
    assert abs(np.corrcoef(draws, apart)[0, 1]) < 0.15


def test_a_sampled_posterior_reused_gives_the_files_of_a_fresh_one(run, tmp_path):
    text = FILE.partition("[fits.b]")[0].replace("false", "true").replace('"north", "west"', '"west"')
    run(text=text)
    reused = run('"east", "west"', '"west"', text)
    assert len(list((tmp_path / "out" / "saved_fits").iterdir())) == 2
    assert contents(reused) == contents(run('"east", "west"', '"west"', text, out="new"))


BY_MLE = """version = 1
data.sons = { file = "sons.csv", by = "area" }
[fits.a]
data = "sons"
model = "PoissonBetaBinomial"
fix = { mu = 0.5, theta = 0 }
"""
UNTESTED = f"{BY_MLE}chi_square = false"


def in_folder(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_renamed_report_still_says_which_tables_are_stale(run, tmp_path):
    out = run(text=BY_MLE).files[0].parent
    (out / "report.html").rename(out / "first.html")
    written = run(text=UNTESTED).files
    assert set(out.iterdir()) == {*written, out / "first.html"}


def test_a_table_that_no_report_lists_is_named_by_every_run(run, caplog):
    out = run(text=BY_MLE).files[0].parent
    (out / "report.html").unlink()
    for _ in range(2):
        caplog.clear()
        run(text=UNTESTED)
        assert "chi_square.csv is no result of this run" in caplog.text
    assert not list(out.glob("*.kept-*"))


def test_a_users_file_with_the_name_of_a_result_is_not_overwritten(run, tmp_path, caplog):
    (out := tmp_path / "out").mkdir()
    (out / "report.html").write_text("my report")
    for text in ("mine", "edited"):
        (out / "estimates.csv").write_text(text)
        run(text=UNTESTED)
    kept = {path.name: path.read_text() for path in out.glob("*.kept-*")}
    assert kept == {
        "report.html.kept-1": "my report",
        "estimates.csv.kept-1": "mine",
        "estimates.csv.kept-2": "edited",
    }
    assert "kept as estimates.csv.kept-2" in caplog.text


@pytest.mark.parametrize("locked", ["indicators.csv", "chi_square.csv", "report.html"])
def test_a_run_that_cannot_replace_one_file_changes_none(run, monkeypatch, locked):
    out, move, refused = run(text=BY_MLE).files[0].parent, Path.replace, []
    before = in_folder(out)

    def as_if_open_in_excel(source, target):
        if out / locked in (source, target) and not refused:
            refused.append(source)
            raise PermissionError(13, "Permission denied")
        return move(source, target)

    monkeypatch.setattr(Path, "replace", as_if_open_in_excel)
    with pytest.raises(fc.DataError, match="Close any of its files"):
        run("0.5", "0.4", UNTESTED)
    assert in_folder(out) == before


def test_nothing_is_reused_or_saved_once_the_code_on_disk_is_not_the_code_running(
    run, sampled, monkeypatch, caplog
):
    run()
    monkeypatch.setattr("fecund.version.IMPORTED_AT", 0.0)
    run()
    assert len(sampled) == 10
    assert "Restart Python" in caplog.text


def test_a_users_model_is_never_stored(tmp_path, sampled, urban):
    class Mine(fc.StoppedSons):
        pass

    with (fits := store.FitStore(tmp_path)).opened():
        for _ in range(2):
            fits.fit("a", Mine(stop=0), urban, {"seed": 0}, False)
            fits.fit_groups("a", {"x": Mine(stop=0)}, {"x": urban}, {"seed": 0}, False)
    assert len(sampled) == 4
    assert not list(tmp_path.iterdir())
