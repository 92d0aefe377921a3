"""Work shared with other interpreters. The tests share one worker, which takes half a second to start."""

import os
import subprocess
import sys
import threading
import time
from functools import partial
from operator import call

import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import fecund as fc
from fecund.cli.main import main
from fecund.estimation.fit import result_of
from fecund.support import cores
from fecund.support.cores import in_threads, in_workers

P = fc.PoissonBetaBinomial


def settle():
    for thread in threading.enumerate():
        if thread.name == "fecund":
            thread.join()


@pytest.fixture
def shared(monkeypatch):
    """Has this process hold back until a worker has answered, and lists whether each answer was a result."""
    settle()
    monkeypatch.setenv("FECUND_CORES", "2")
    monkeypatch.setattr(cores, "_PATIENCE", 0)
    answers, feed, results = [], cores._Job._feed, cores._Job.results

    def fed(job, *given):
        try:
            answers.append(feed(job, *given))
        except Exception:
            answers.append(False)
            raise
        return answers[-1]

    def patient(job):
        deadline = time.monotonic() + 60
        while job.helpers and len(answers) == job.answers_before and time.monotonic() < deadline:
            time.sleep(0.005)
        return results(job)

    def begun(job, *given, start=cores._Job.__init__):
        settle()
        job.answers_before = len(answers)
        start(job, *given)

    for name, function in {"_feed": fed, "results": patient, "__init__": begun}.items():
        monkeypatch.setattr(cores._Job, name, function)
    return answers


def test_results_come_in_order_and_from_another_process(shared):
    first, *numbers = in_workers(call, [os.getpid, *(partial(abs, -n) for n in range(50))])
    assert first != os.getpid()
    assert numbers == list(range(50))


@pytest.mark.parametrize("cores", ["1", "2"])
def test_threads_do_their_linear_algebra_alone(monkeypatch, cores):
    def threads(_=None):
        return min(library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas")

    monkeypatch.setenv("FECUND_CORES", cores)
    with threadpool_limits(2, "blas"):
        assert in_threads(threads, range(3)) == [1, 1, 1]
        assert threads() == 2


def test_the_first_fault_is_raised_here(shared):
    with pytest.raises(ValueError, match="'one'"):
        list(in_workers(int, ["one", "2", "three"]))
    with pytest.raises(ZeroDivisionError):
        list(in_workers(abs, (1 / n for n in (3, 2, 1, 0))))


def test_a_warning_is_given_here(shared):
    with pytest.warns(RuntimeWarning, match="divide by zero"):
        assert list(in_workers(np.log, [0.0, 1.0])) == [-np.inf, 0]


def test_a_users_code_stays_in_this_process(shared):
    assert list(in_workers(call, [here, here])) == [os.getpid()] * 2
    assert shared == [False]


def here():
    return os.getpid()


def test_short_work_starts_no_worker(monkeypatch):
    monkeypatch.setenv("FECUND_CORES", "64")
    monkeypatch.setattr(cores, "_PATIENCE", 1e6)
    settle()
    before = set(cores._Worker.every)
    assert list(in_workers(abs, range(-9, 0))) == list(range(9, 0, -1))
    settle()
    assert cores._Worker.every <= before


def many_fits(_):
    tables = {n: fc.Counts({0: 40 + n, 1: 30, 2: 20 + n % 7, f"{3 + n % 2}+": 10}) for n in range(6)}
    fits = P(lam=3).fit_many(tables)
    assert len({id(result_of(fit).law) for fit in fits.values()}) == 1
    return pd.concat([pd.concat([fit.params, fit.se]) for fit in fits.values()], axis=1)


def with_covariates():
    rng = np.random.default_rng(0)
    return fc.Counts.from_values(rng.poisson(2, 90), covariates={"age": rng.integers(3, size=90)})


def many_regressions(_):
    fits = fc.StoppedSons("~ age", 0, 0, 0).fit_many(dict.fromkeys("ab", with_covariates()))
    return pd.concat([fit.predict() for fit in fits.values()])


def analysis(folder):
    text = 'version = 1\n[data.d]\nfile = "bundled:nfhs3_sons.csv"\nby = ["state", "factor", "group"]\n'
    text += '[fits.f]\ndata = "d"\nmodel = "StoppedSons"\n'
    (folder / "a.toml").write_text(text + 'groups = ["Bihar, religion, Muslim", "Bihar, religion, Hindu"]')
    tables = fc.run_analysis(folder / "a.toml", progress=False).tables
    return pd.concat([tables["estimates"], tables["chi_square"]])


SONS = fc.Counts({0: 650, 1: 297, 2: 302, 3: 143, 4: 62, "5+": 48})
JOBS = {
    "fit_many": many_fits,
    "fit_many with covariates": many_regressions,
    "chi-square": lambda _: pd.DataFrame(
        [P(lam=2.2, theta=0, childless=None).fit(SONS).chi_square(method="bootstrap", replicates=1001).pvalue]
    ),
    "draws": lambda _: P(lam=3).fit(SONS).draws(1001, method="bootstrap"),
    "draws with covariates": lambda _: (
        fc.StoppedSons("~ age", 0, 0, 0).fit(with_covariates()).draws(26, method="bootstrap")
    ),
    "study": lambda _: fc.simulation_study(
        fc.BetaGeometric(), fc.BetaGeometric(0.5, 0.05), sizes=[500], replicates=251, progress=False
    ),
    "analysis": analysis,
}


@pytest.mark.parametrize("job", JOBS)
def test_results_are_the_same_to_the_last_bit_on_any_number_of_cores(shared, monkeypatch, tmp_path, job):
    on_two = JOBS[job](tmp_path)
    assert shared[0]
    monkeypatch.setenv("FECUND_CORES", "1")
    pd.testing.assert_frame_equal(JOBS[job](tmp_path), on_two, check_exact=True)


def test_waiting_times_by_group_print_alike_on_any_number_of_cores(shared, monkeypatch, capsys):
    def printed():
        options = ["--measure", "intervals", "--by", "region", "--fix", "rest=0.5", "--json"]
        with pytest.raises(SystemExit, match="0"):
            main(["fit", str(fc.data_path("simulated_survey.csv.gz")), *options])
        return capsys.readouterr().out

    on_two = printed()
    assert shared[0]
    monkeypatch.setenv("FECUND_CORES", "1")
    assert printed() == on_two


def test_the_piece_of_a_worker_that_dies_is_done_here(shared):
    fatal = partial(exec, f"import os; os.getpid() == {os.getpid()} or os._exit(1)", {})
    assert list(in_workers(call, [fatal, partial(abs, -1)])) == [None, 1]
    assert shared == [False]


def test_a_script_without_a_guard_runs_once_and_ends_in_silence(tmp_path):
    (tmp_path / "pickle.py").write_text("raise SystemExit")
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "script.py").write_text(
        "import operator, os, time\n"
        "from fecund.data.workers import in_workers\n"
        "print('run')\n"
        "for _ in range(600):\n"
        "    first, _ = in_workers(operator.call, [os.getpid] * 2, lambda: time.sleep(0.1))\n"
        "    if first != os.getpid(): break\n"
        "print(first != os.getpid())\n"
    )
    command, cores = [sys.executable, "-W", "error", "mine/script.py"], os.environ | {"FECUND_CORES": "2"}
    done = subprocess.run(command, cwd=tmp_path, env=cores, capture_output=True, text=True)
    assert (done.stdout.split(), done.stderr) == (["run", "True"], "")
