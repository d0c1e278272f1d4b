"""`rtrdfo minimize problem.toml`, with real child processes."""

import csv
import json
import os
import signal
from pathlib import Path

import pytest

import rtrdfo
from rtrdfo import _reaper
from rtrdfo.external import supervisor
from rtrdfo.run.execute import pending

fcntl = pytest.importorskip("fcntl", reason="needs the process groups of a POSIX system")

AT_START = "x == [0.1, -1]"
# Leaves a child that ignores SIGTERM. Both processes hold a lock for as long as they live.
LOCK = "import fcntl, signal; fcntl.flock(lock := open(f'{here}/pids', 'a'), fcntl.LOCK_SH)"
HANG = f"""
    {LOCK}
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    if os.fork():
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        note('pids', os.getpid())
    time.sleep(600)
"""


def noted(file):
    return Path(file).read_text().splitlines() if Path(file).exists() else []


def all_ended():
    """A lock is free once every process that held or inherited it has ended."""
    assert noted("pids")
    with Path("pids").open() as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
    return True


def test_a_program_is_minimized_and_leaves_nothing_behind(problem, solve):
    result = solve(problem("print('iteration 1 of 1')\nprint(f'{f(x):.16E}'.replace('E', 'D'))"), "--target", 1e-6)
    assert (result["exit"], result["names"], result["failed"]) == (0, ["a", "b"], 0)
    assert result["x"] == pytest.approx([1, -2], abs=1e-3)
    assert sorted(path.name for path in Path().iterdir()) == ["model.py", "problem.toml"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["{file}"], "open(sys.argv[1]).read().split()"),
        ([], "sys.stdin.read().split()"),
        (["{values}"], "sys.argv[1:]"),
        (["--b={b}", "--a={a}"], "[word[4:] for word in sorted(sys.argv[1:])]"),
    ],
    ids=["file", "stdin", "arguments", "named arguments"],
)
def test_the_point_arrives_with_every_digit(problem, solve, arguments, words):
    solve(
        problem(f"note('seen', ','.join({words}))\nprint(f(x))", arguments=arguments), "--maxfev", 3, "--history", "h"
    )
    with Path("h").open(encoding="utf-8-sig") as file:
        assert noted("seen") == [f"{row['a']},{row['b']}" for row in csv.DictReader(file)]


def test_no_shell_reads_the_arguments(problem, solve):
    words = ["$HOME", "*", "a b", "x; echo y", "`echo z`", "~"]
    solve(problem("note('seen', sys.argv[1:])\nprint(1)", arguments=words), "--maxfev", 1)
    assert noted("seen") == [str(words)]


def test_paths_start_at_the_problem_file(problem, solve, tmp_path, monkeypatch):
    problem()
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    assert solve(tmp_path / "problem.toml", "--maxfev", 1)["fun"] == pytest.approx(1.81)


def test_each_evaluation_has_its_own_directory_with_fresh_copies(problem, solve):
    Path("mesh").mkdir()
    Path("mesh/cells").write_text("old")
    code = "open('mesh/cells', 'a').write(' new')\nassert os.path.samefile(os.environ['PWD'], '.')\nprint(f(x))"
    solve(problem(code, top="copy = ['mesh']"), "--maxfev", 4, "--workers", 2, "--keep", "--workdir", "out/runs")
    directories = sorted(Path("out/runs").iterdir())
    assert [path.name[:7] for path in directories] == ["000001-", "000002-", "000003-", "000004-"]
    assert {(path / "mesh/cells").read_text() for path in directories} == {"old new"}
    assert Path("mesh/cells").read_text() == "old"


def test_constraint_values_are_read_and_judged(problem, solve):
    tables = "[[nonlinear]]\nname = 'sum'\nlower = 0.1\n[[nonlinear]]\nname = 'seven'\nequals = 7\n"
    result = solve(problem("print(f(x))\nprint(sum(x), 7)", tables=tables), "--maxfev", 1)
    assert (result["constraints"], result["maxcv"], result["exit"]) == ({"sum": -0.9, "seven": 7}, 1, 1)


def test_linear_constraints_in_conflict_are_named_and_nothing_runs(problem, solve):
    tables = "".join(
        f"[[linear]]\ncoefficients = {{ {terms} }}\n{limit}\n"
        for terms, limit in [("a = 1, b = 1", "lower = 9"), ("b = 1, a = -1", "upper = -2")]
    )
    result = solve(problem("note('calls', x)", tables=tables))
    assert (result["exit"], noted("calls")) == (2, [])
    assert "[[linear]] number 1, [[linear]] number 2 and the bounds of a" in result["message"]


@pytest.mark.parametrize(
    ("mishap", "cause"),
    [
        ("print(-99); sys.exit(7)", "exited with status 7"),
        ("os.kill(os.getpid(), 9)", "was ended by signal 9"),
        ("print('*******')", "not a line of numbers"),
        ("pass", "printed nothing"),
        ("print('-Infinity')", "printed NaN or an infinite value"),
    ],
)
def test_a_mishap_is_a_failed_evaluation_with_its_stderr_kept(problem, solve, mishap, cause):
    code = f"""
note('calls', x)
if len(open(f'{{here}}/calls').readlines()) == 2:
    os.write(2, b'mesh \\xff tangled'); {mishap}
else:
    print(f(x))
"""
    result = solve(problem(code), "--maxfev", 4)
    assert (result["exit"], result["nfev"], result["failed"]) == (1, 4, 1)
    assert 0 <= result["fun"] < 1.811
    [directory] = Path("problem-runs").iterdir()
    assert (directory / "stderr.txt").read_bytes() == b"mesh \xff tangled"
    assert cause in (directory / "failure.txt").read_text()
    assert cause in result["stderr"]


def test_a_timeout_ends_the_whole_process_group(problem, solve, wait_until, monkeypatch):
    monkeypatch.setattr(_reaper, "GRACE_SECONDS", 0.05)
    result = solve(problem(f"if True:{HANG}", top="timeout = 3"), "--maxfev", 1)
    assert (result["exit"], result["failed"]) == (3, 1)
    assert "ran past the timeout of 3 s" in result["stderr"]
    wait_until(all_ended)


def test_a_program_that_ignores_sigterm_is_killed(problem, solve, monkeypatch):
    monkeypatch.setattr(_reaper, "GRACE_SECONDS", 0.05)
    code = "import signal\nsignal.signal(signal.SIGTERM, signal.SIG_IGN)\ntime.sleep(600)"
    assert solve(problem(code, top="timeout = 0.5"), "--maxfev", 1)["failed"] == 1


def test_a_child_that_is_left_behind_neither_blocks_nor_survives(problem, solve, wait_until):
    code = LOCK + "\nif child := os.fork(): note('pids', child); print(5)\nelse: time.sleep(600)"
    assert solve(problem(code), "--maxfev", 1)["fun"] == 5
    wait_until(all_ended)


@pytest.mark.parametrize("stream", [1, 2])
def test_a_program_that_prints_without_end_is_stopped(problem, solve, monkeypatch, stream):
    monkeypatch.setattr("rtrdfo.external.process.MAX_OUTPUT_BYTES", 2**21)
    result = solve(problem(f"while True: os.write({stream}, b'1\\n' * 500)"), "--maxfev", 1)
    assert (result["failed"], "printed more than the limit of 2 MiB" in result["stderr"]) == (1, True)
    assert max(path.stat().st_size for path in Path("problem-runs").glob("*/*")) == 2**20


def test_a_program_that_hangs_past_maxtime_is_ended(problem, solve, monkeypatch):
    monkeypatch.setattr(pending, "OVERTIME", 0)
    result = solve(problem("time.sleep(600)"), "--maxtime", 0)
    assert (result["exit"], result["status"], result["nfev"]) == (1, "maxtime", 0)


def test_long_logs_do_not_block(problem, solve):
    code = "for stream in sys.stderr, sys.stdout: print(('.' * 99 + '\\n') * 50_000, 5, file=stream)"
    assert solve(problem(code), "--maxfev", 1)["fun"] == 5


@pytest.mark.parametrize("workers", [1, 3])
def test_a_program_that_fails_from_the_start_stops_the_run_and_can_be_repaired(problem, solve, workers):
    flags = ["--workers", workers, "--checkpoint", "run.db", "--maxfev", 12]
    result = solve(problem("sys.exit('no licence')"), *flags)
    assert (result["exit"], result["status"]) == (3, "error")
    assert result["nfev"] < supervisor.TRIALS + workers
    assert "Its stderr ends:\n    no licence" in result["stderr"].partition("error: ")[2]
    result = solve(problem(), *flags)
    assert (result["nfev"], result["failed"]) == (12, 0)


def test_a_failure_at_the_start_alone_is_survived(problem, solve):
    result = solve(problem(f"assert not {AT_START}\nprint(f(x))"), "--maxfev", 8)
    assert (result["exit"], result["nfev"]) == (1, 8)
    assert result["failed"] >= 1


def test_resuming_where_the_program_is_broken_leaves_the_journal_alone(problem, solve):
    solve(problem(), "--checkpoint", "run.db", "--maxfev", 4)
    result = solve(problem("sys.exit('no licence')"), "--checkpoint", "run.db", "--maxfev", 50, "--workers", 2)
    assert (result["exit"], result["nfev"], result["failed"]) == (3, 4, 0)
    assert "worked before" in result["error"]
    assert len(rtrdfo.read_history("run.db")) == 4


@pytest.mark.parametrize(
    ("works", "status"), [("len(open(f'{here}/calls').readlines()) == 1", "error"), (AT_START, "maxfev")]
)
def test_failures_in_a_row_stop_the_run_only_if_a_good_point_fails_too(problem, solve, monkeypatch, works, status):
    monkeypatch.setattr(supervisor, "STREAK", 2)
    assert solve(problem(f"note('calls', x)\nassert {works}\nprint(1)"), "--maxfev", 3)["status"] == status
    assert noted("calls")[3:] == ["[0.1, -1.0]"]


@pytest.mark.parametrize(("script", "advice"), [(b"echo 1\n", "a #! line"), (b"#!/bin/sh\r\necho 1\r\n", "CRLF")])
def test_a_script_that_cannot_start_is_explained(solve, script, advice):
    Path("run.sh").write_bytes(script)
    Path("run.sh").chmod(0o755)
    Path("problem.toml").write_text("command = './run.sh'\nvariables.a.start = 0")
    result = solve("problem.toml")
    assert (result["exit"], result["nfev"]) == (3, 0)
    assert advice in result["error"]


def test_flags_override_the_options_of_the_file(problem, solve):
    file = problem(tables="[options]\nmaxfev = 2")
    assert (solve(file)["nfev"], solve(file, "--maxfev", 3)["nfev"]) == (2, 3)


def test_workers_run_side_by_side(problem, solve):
    code = f"""
if not {AT_START}:
    note('running', x)
    while len(open(f'{{here}}/running').readlines()) < 2: time.sleep(0.01)
print(f(x))
"""
    result = solve(problem(code, top="timeout = 60"), "--workers", 2, "--maxfev", 3)
    assert (result["nfev"], result["failed"]) == (3, 0)


@pytest.mark.parametrize(("number", "workers"), [(signal.SIGINT, 2), (signal.SIGTERM, 1), (signal.SIGKILL, 1)])
def test_a_signal_ends_the_programs_and_the_run_resumes_as_if_unbroken(
    problem, solve, start, wait_until, number, workers
):
    flags = ["--workers", workers, "--maxfev", 12]
    hang = "len(open(f'{here}/calls').readlines()) > 5"
    file = problem(f"note('calls', x)\nif {hang}:{HANG}\nprint(f(x))")
    process = start(file, *flags, "--checkpoint", "run.db", "--seed", 0, "--json")
    wait_until(lambda: noted("pids"))
    if number == signal.SIGTERM:  # a scheduler may reach the program first
        os.kill(int(noted("pids")[0]), number)
    os.killpg(process.pid, number)
    os.killpg(process.pid, number)
    stdout, _ = process.communicate(timeout=120)
    wait_until(all_ended)
    recorded = rtrdfo.read_history("run.db").fun
    if number != signal.SIGKILL:
        result = json.loads(stdout)
        assert (process.returncode, result["status"], result["failed"]) == (130, "interrupted", 0)
        assert result["fun"] == recorded.min()

    problem("note('again', x)\nprint(f(x))")
    resumed = solve(file, *flags, "--checkpoint", "run.db")
    assert len(noted("again")) == 12 - len(recorded) >= 7
    unbroken = solve(file, *flags)
    assert (resumed["x"], resumed["nfev"], resumed["failed"]) == (unbroken["x"], 12, 0)
