"""Work shared with other processes. Most tests use the same two workers, which take a second to start."""

import os
import signal
import subprocess
import sys
import time
import warnings
from functools import partial
from operator import call
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from joblib.externals.loky.process_executor import TerminatedWorkerError
from threadpoolctl import threadpool_info, threadpool_limits

import fecund as fc
from fecund.cli.main import main
from fecund.estimation.fit import result_of
from fecund.support import cores
from fecund.support.cores import available_cores, in_threads, in_workers

P = fc.PoissonBetaBinomial
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="looks for processes in /proc")


@pytest.fixture
def shared(monkeypatch):
    """Has every job go to local workers however short it is, and lists the outcomes that they return."""
    monkeypatch.setenv("FECUND_CORES", "2")
    monkeypatch.setattr(cores, "_is_worth_sharing", lambda *_: available_cores() > 1)
    monkeypatch.setattr(cores, "changed_since_import", lambda _: False)
    outcomes, result = [], cores._Outcome.result

    def listed(outcome):
        outcomes.append(outcome)
        return result(outcome)

    monkeypatch.setattr(cores._Outcome, "result", listed)
    return outcomes


def running(code):
    """A piece of work for ``call`` that holds no function of this file, and so can be sent."""
    return partial(exec, code, {})


def test_results_come_in_order_and_from_another_process(shared):
    first, *numbers = in_workers(call, [os.getpid, *(partial(abs, -n) for n in range(50))])
    assert first != os.getpid()
    assert numbers == list(range(50))


def test_a_worker_has_one_thread_of_linear_algebra_and_shares_nothing_again(shared, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    pools = partial(eval, "__import__('threadpoolctl').threadpool_info()", {})
    libraries, its_cores = in_workers(call, [pools, available_cores])
    assert {library["num_threads"] for library in libraries} == {1}
    assert (its_cores, len(shared)) == (1, 2)


def test_the_cores_are_those_that_the_container_allows(monkeypatch):
    monkeypatch.delenv("FECUND_CORES", raising=False)
    monkeypatch.setattr("joblib.externals.loky.backend.context._cpu_count_cgroup", lambda _: 1)
    assert available_cores() == 1
    monkeypatch.setenv("FECUND_CORES", "3")
    assert available_cores() == 3
    monkeypatch.setenv("FECUND_CORES", "0")
    with pytest.raises(fc.DataError, match="FECUND_CORES"):
        available_cores()


@pytest.mark.parametrize("cores", ["1", "2"])
def test_threads_do_their_linear_algebra_alone(monkeypatch, cores):
    def threads(_=None):
        return min(library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas")

    monkeypatch.setenv("FECUND_CORES", cores)
    with threadpool_limits(2, "blas"):
        assert in_threads(threads, range(3)) == [1, 1, 1]
        assert threads() == 2


def test_a_warning_is_given_here_under_this_programs_rules(shared):
    with pytest.warns(RuntimeWarning, match="divide by zero"):
        assert list(in_workers(np.log, [0.0, 1.0])) == [-np.inf, 0]
    with warnings.catch_warnings(action="error"), np.errstate(divide="ignore"):
        assert list(in_workers(np.log, [0.0, 1.0])) == [-np.inf, 0]
    assert len(shared) == 4


def here():
    return os.getpid()


def test_a_users_code_stays_in_this_process(shared):
    assert list(in_workers(lambda _: here(), range(2))) == [os.getpid()] * 2
    mine, theirs = in_workers(call, [here, os.getpid])
    assert mine == os.getpid() != theirs


def test_short_work_stays_here_and_long_work_does_not(monkeypatch):
    monkeypatch.setenv("FECUND_CORES", "2")
    monkeypatch.setattr(cores, "_local_workers", cores._LocalWorkers())
    assert set(in_workers(call, [os.getpid] * 100)) == {os.getpid()}
    slow = partial(eval, "__import__('time').sleep(0.1) or __import__('os').getpid()", {})
    first, *_, last = in_workers(call, [slow, slow, *[os.getpid] * 30])
    assert first == os.getpid() != last
    monkeypatch.setenv("FECUND_CORES", "1")
    assert set(in_workers(call, [slow, slow, *[os.getpid] * 30])) == {os.getpid()}


def test_a_backend_chosen_in_joblib_takes_even_short_work(caplog):
    class Counting(joblib.parallel.ThreadingBackend):
        pieces = 0

        def submit(self, batch, callback=None):
            self.pieces += len(batch)
            return super().submit(batch, callback)

    with joblib.parallel_config(backend=(backend := Counting()), n_jobs=2):
        assert list(in_workers(abs, [-1, -2, -3])) == [1, 2, 3]
        assert (backend.pieces, caplog.records) == (3, [])
        assert list(in_workers(lambda n: -n, [1, 2])) == [-1, -2]
        assert (backend.pieces, len(caplog.records)) == (3, 1)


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
    assert shared
    monkeypatch.setenv("FECUND_CORES", "1")
    pd.testing.assert_frame_equal(JOBS[job](tmp_path), on_two, check_exact=True)


def test_waiting_times_by_group_print_alike_on_any_number_of_cores(shared, monkeypatch, capsys):
    def printed():
        options = ["--measure", "intervals", "--by", "region", "--fix", "rest=0.5", "--json"]
        with pytest.raises(SystemExit, match="0"):
            main(["fit", str(fc.data_path("simulated_survey.csv.gz")), *options])
        return capsys.readouterr().out

    on_two = printed()
    assert shared
    monkeypatch.setenv("FECUND_CORES", "1")
    assert printed() == on_two


def test_the_first_piece_to_fail_raises_and_is_not_done_again(shared, tmp_path):
    log = tmp_path / "log"
    late = running(f"import time; time.sleep(0.3); open({str(log)!r}, 'a').write('once'); int('one')")
    with pytest.raises(ValueError, match="'one'"):
        list(in_workers(call, [late, partial(int, "two")]))
    assert log.read_text() == "once"
    with pytest.raises(ZeroDivisionError):
        list(in_workers(abs, (1 / n for n in range(50, -1, -1))))


def test_an_error_from_a_worker_keeps_both_spellings(shared):
    failing = running(
        "from fecund import DataError; from fecund.support.messages import option\n"
        "raise DataError('Give ' + option('date_order', 'dmy'))"
    )
    with pytest.raises(fc.DataError) as raised:
        list(in_workers(call, [failing] * 2))
    assert shared[0].error is raised.value
    assert raised.value.message == "Give date_order='dmy'"
    assert raised.value.message.command_line == "Give --date-order dmy"


def test_the_death_of_a_worker_is_an_error_and_the_next_job_runs(shared):
    fatal = running(f"import os; os.getpid() == {os.getpid()} or os._exit(1)")
    with pytest.raises(TerminatedWorkerError):
        list(in_workers(call, [fatal, partial(abs, -1)]))
    assert list(in_workers(abs, [-1, -2])) == [1, 2]


def test_a_dask_cluster_takes_the_work_and_reports_a_death():
    distributed = pytest.importorskip("distributed")
    import dask

    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        distributed.Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None),
        joblib.parallel_config(backend="dask"),
    ):
        assert os.getpid() not in list(in_workers(call, [os.getpid] * 2))
        with pytest.raises(distributed.KilledWorker):
            list(in_workers(call, [partial(os._exit, 1), os.getpid]))


def script(folder, text):
    """Start a script with no guard, from a folder with a file that would break any worker that read it."""
    (folder / "pickle.py").write_text("raise SystemExit")
    (folder / "mine").mkdir()
    (folder / "mine" / "script.py").write_text(
        "import functools, operator, os, time\n"
        "from fecund.support.cores import in_workers\n"
        "slow = [functools.partial(time.sleep, 0.2)] * 2\n" + text
    )
    return subprocess.Popen(
        [sys.executable, "-u", "-W", "error", "mine/script.py"],
        cwd=folder,
        env=os.environ | {"FECUND_CORES": "2"},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def test_a_script_without_a_guard_runs_once_and_ends_in_silence(tmp_path):
    text = "print('run')\n*_, last = in_workers(operator.call, slow + [os.getpid] * 30)\n"
    output, errors = script(tmp_path, text + "print(last != os.getpid())").communicate(timeout=60)
    assert (output.split(), errors) == (["run", "True"], "")


def is_alive(process):
    try:
        return Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


@on_linux
@pytest.mark.parametrize("ending", ["Ctrl-C", "killed"])
def test_no_worker_outlives_a_program_that_is_stopped(tmp_path, ending):
    program = script(
        tmp_path,
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "code = r'import os, time; os.write(1, b\"%d\\n\" % os.getpid()); time.sleep(99)'\n"
        "busy = functools.partial(exec, code, {})\n"
        "try: list(in_workers(operator.call, slow + [busy] * 30))\n"
        "except KeyboardInterrupt: pass\n",
    )
    workers = [int(program.stdout.readline()) for _ in range(2)]
    assert all(map(is_alive, workers))
    if ending == "Ctrl-C":
        os.killpg(program.pid, signal.SIGINT)
    else:
        program.kill()
    _, errors = program.communicate(timeout=30)
    time.sleep(0.2)
    assert not any(map(is_alive, workers))
    # The workers ignore the signal. joblib's own tracker of temporary files may have its say as it ends.
    assert "KeyboardInterrupt" not in errors
