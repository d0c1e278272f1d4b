"""`rtrdfo bench` from end to end, with a process for each run."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from rtrdfo.bench import extra, load

HEAD = """
import os, subprocess, sys, time
import numpy as np
from rtrdfo.bench import Case

def bowl(x):
    return float(np.sum((x - 1) ** 2))

def then(mishap):
    '''A bowl that meets with a mishap at the solver's fourth evaluation.'''
    calls = []
    def fun(x):
        calls.append(x)
        return mishap() if len(calls) > 4 else bowl(x)
    return Case(fun, [0, 0], budget=20)

fine = Case(bowl, [0, 0], budget=20)
"""
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs process groups")


def write_cases(cases):
    Path("mine.py").write_text(f"{HEAD}\nCASES = {cases}\n", encoding="utf-8")


def runs_by_case():
    return {run.case: run for run in load("results").runs}


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_a_benchmark_is_recorded_resumed_and_repeated(command):
    write_cases('{"$[b]_1": fine, "seeded": lambda seed: Case(bowl, [-seed], budget=9)}')
    words = ("bench", "mine.py", "--solver", "rtrdfo,SLSQP", "--seeds")
    first = command(*words, 1, "--jobs", 2)
    assert first.exit_code == 0
    assert "mine.py $[b]_1, seed 1, SLSQP" in first.stderr
    assert "rtrdfo against" in first.stdout
    earlier = load("results")
    assert {"processor", "cores", "python"} <= earlier.environments[0].keys()
    assert {"rtrdfo", "numpy", "scipy"} <= earlier.environments[0]["packages"].keys()

    assert "Resuming: 2 of 4 runs are done" in command(*words, 2, "--case", "seed*").stderr
    later = load("results").runs
    assert later[:4] == earlier.runs
    assert [(run.seed, run.start, run.budget) for run in later[4:]] == [(2, 9, 9)] * 2

    assert "Resuming: 1 of 2" in command(*words, 1, "--case", "seeded", "--redo", "slsqp").stderr
    assert {run.key: run.trace for run in load("results").runs} == {run.key: run.trace for run in later}

    for refused in (command(*words, 1, "--budget", 3), write_cases('{"seeded": fine}') or command(*words, 1)):
        assert refused.exit_code == 2
        assert "write to a new folder" in refused.stderr
    assert len(load("results").runs) == 6


def test_failures_are_recorded_and_the_rest_go_on(command):
    write_cases(
        """{
        "dies": then(lambda: os._exit(7)), "raises": then(lambda: 1 / 0), "text": then(lambda: "3"), "fine": fine,
        "walled": Case(bowl, [0, 0], constraints={"type": "ineq", "fun": lambda x: 1 - x[0]}),
        }"""
    )
    assert command("bench", "mine.py", "--solver", "L-BFGS-B", "--seeds", 1).exit_code == 0
    runs = runs_by_case()
    assert [run.status for run in runs.values()] == ["crash", "error", "error", "budget", "unsupported"]
    assert (runs["dies"].evaluations, runs["dies"].message) == (3, "its process ended with exit code 7")
    assert "ZeroDivisionError: division by zero (mine.py, line" in runs["raises"].message
    assert "'3'" in runs["text"].message
    assert runs["fine"].final < 1e-10


@posix_only
def test_a_hang_is_cut_off_with_the_programs_that_it_started(command):
    os.mkfifo("alive")
    alive = os.open("alive", os.O_RDONLY | os.O_NONBLOCK)
    write_cases(
        """{"hangs": Case(lambda x: bowl(x) if not x.any() else subprocess.run(["sleep", "600"], stdout=pipe), [0])}
pipe = None if os.getpid() == TESTER else open("alive", "w")""".replace("TESTER", str(os.getpid()))
    )
    assert command("bench", "mine.py", "--solver", "SLSQP", "--seeds", 1, "--time-limit", 0.5).exit_code == 0
    assert runs_by_case()["hangs"].status == "timeout"
    os.set_blocking(alive, True)
    assert os.read(alive, 1) == b""  # which comes once no process holds the pipe
    os.close(alive)


def test_a_noisy_run_is_scored_on_the_true_value_of_its_answer(command):
    write_cases('{"biased": Case(bowl, [0, 0], true_fun=lambda x: bowl(x - 1))}')
    command("bench", "mine.py", "--solver", "SLSQP", "--seeds", 1)
    run = runs_by_case()["biased"]
    assert (run.noisy, run.start, run.final) == (True, 8, pytest.approx(2))


@posix_only
def test_ctrl_c_keeps_the_finished_runs(command):
    write_cases('{"fine": fine, "slow": then(lambda: open("begun", "w") and time.sleep(600))}')
    words = [sys.executable, "-m", "rtrdfo", "bench", "mine.py", "--solver", "SLSQP", "--seeds", "1"]
    with subprocess.Popen(
        words,
        stderr=subprocess.PIPE,
        text=True,
        process_group=0,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a test runner may have it ignored
    ) as process:
        try:
            wait_for(lambda: Path("begun").exists() or process.poll() is not None)
        finally:
            os.killpg(process.pid, signal.SIGINT)
        errors = process.communicate(timeout=120)[1]
    assert process.returncode == 130
    assert "the same command resumes" in errors
    assert "Traceback" not in errors
    assert list(runs_by_case()) == ["fine"]


def test_without_the_extra_scipys_peers_still_run(command, monkeypatch):
    monkeypatch.setattr(extra, "find_spec", lambda name: None)
    done = command("bench", "quick", "--case", "wood-12", "--seeds", 1, "--budget", 2)
    assert 'Leaving out NGOpt, NgIohTuned, CMA-ES. For them, run `pip install ".[bench]"`' in done.stderr
    assert [(run.solver, run.evaluations) for run in load("results").runs] == [("rtrdfo", 24), ("L-BFGS-B", 24)]
    for words in (["bbob"], ["bbob:2"], ["cutest:HS2"], ["quick", "--solver", "NGOpt"], ["quick", "--solver", "DE"]):
        refused = command("bench", *words)
        assert (refused.exit_code, 'pip install ".[bench]"' in refused.stderr) == (2, True)
    assert "bbob *" in command("bench", "--list").stdout


def test_list_shows_suites_solvers_and_cases(command):
    catalogue = command("bench", "--list").stdout
    assert all(name in catalogue for name in ("quick", "cutest-bounded", "smooth:N", "rtrdfo-blind", "COBYLA"))
    assert "wood-simplex" in command("bench", "linear:8", "--list").stdout
    assert not Path("results").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "name a suite"),
        (["quack"], "'quack' is none of quick"),
        (["smooth"], "as in smooth:40"),
        (["smooth:4"], "'4' is not among 5 or more"),
        (["smooth:ten"], "'ten' is not among"),
        (["absent.py"], "absent.py: No such file"),
        (["quick", "--case", "x*"], "no case matches 'x*'"),
        (["quick", "--time-limit", "0"], "--time-limit: must be positive"),
        (["quick", "--solver", "SLSQP", "--redo", "rtrdfo"], "not among those to run"),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_written(command, words, message):
    refused = command("bench", *words)
    assert (refused.exit_code, message in refused.stderr) == (2, True), refused.stderr
    assert not Path("results").exists()


@pytest.mark.parametrize(
    ("cases", "message"),
    [
        ("[fine]", "must set CASES to a dict"),
        ('{"a": bowl}', "CASES['a'] must be a Case"),
        ('{"a": Case(bowl, [])}', "line 19: ValueError: x0"),
        ('{"a": lambda: fine}', "CASES['a'](1) raised"),
        ("sys.exit(0)", "SystemExit"),
        ('{"a": Case(lambda x: x[5], [0])}', "failed before any solver ran (seed 1): IndexError"),
    ],
)
def test_a_mistake_in_a_file_of_cases_is_named(command, cases, message):
    write_cases(cases)
    refused = command("bench", "mine.py", "--solver", "SLSQP")
    assert (refused.exit_code, message in refused.stderr) == (2, True), refused.stderr
