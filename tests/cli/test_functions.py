"""`rtrdfo minimize` on Python functions."""

import csv
import json
import os
import signal
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

import rtrdfo
from rtrdfo.cli import app

MODEL = """\
import os, pathlib, time
SIZE = 3
def bowl(x): return ((x - 1) ** 2).sum()
def valley(x): return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
def nothing(x): return float("nan")
def forgetful(x): pass
def with_data(x, data): return 0.0
def breaks(x):
    return bowl(x) if x[0] == 0 else 1 / 0
def chatty(x):
    print("from Python")
    os.write(1, b"from C")
    return bowl(x)
def hangs(x):
    if x.any():
        pathlib.Path("hanging").touch()
        time.sleep(600)
    return bowl(x)
class Fit:
    cost = staticmethod(bowl)
"""
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs signals and terminals")


@pytest.fixture(autouse=True)
def _model(_in_own_folder):
    Path("model.py").write_text(MODEL)


@pytest.mark.parametrize("name", ["model:bowl", "model.py:bowl", "./model.py:Fit.cost"])
def test_a_function_is_found_and_minimized(solve, name):
    result = solve(name, "--x0", "0,-2", "--no-restarts")
    assert (result["exit"], result["success"], result["status"], result["error"]) == (0, True, "converged", None)
    assert result["x"] == pytest.approx([1, 1], abs=1e-4)


def test_json_has_the_keys_of_version_1(solve):
    result = solve("model:bowl", "--x0", "0,3", "--maxfev", 1)
    assert result.items() >= {
        "version": 1, "success": False, "status": "maxfev", "error": None, "fun": 5, "x": [0, 3], "names": ["x0", "x1"],
        "constraints": {}, "maxcv": 0, "nfev": 1, "failed": 0, "nit": 0, "seed": 0, "exit": 1,
    }.items()  # fmt: skip
    assert "raise --maxfev and run again" in result["message"]


def test_flags_give_the_run_that_the_library_gives(solve):
    flags = "--x0 -1.2,1 --lower -2 --upper 0.5,inf --maxfev 60 --scale 0.3 --model linear --xtol 1e-3 --ftol 1e-5"
    result = solve("model:valley", *flags.split())
    expected = rtrdfo.minimize(
        sys.modules["model"].valley, [-1.2, 1], bounds=[(-2, 0.5), (-2, None)], maxfev=60, scale=0.3, model="linear",
        xtol=1e-3, ftol=1e-5, seed=0,
    )  # fmt: skip
    assert (result["x"], result["nfev"]) == (expected.x.tolist(), expected.nfev)


@pytest.mark.parametrize(
    "flags", [["--x0", "2", "-n", "2"], ["--x0", "[2. 2.]"], ["--x0", "2d0, 2"], ["--x0", "2", "--upper", "3,4"]]
)
def test_forms_of_a_list(solve, flags):
    assert solve("model:bowl", *flags, "--maxfev", 1)["x"] == [2, 2]


def test_variables_from_a_file_are_shown_by_name(command):
    Path("variables.csv").write_text("Name;Start;Lower\nwidth;3;2,5\nheight;0;\n", "utf-16")
    done = command("model:bowl", "--variables", "variables.csv", "--target", 2.25001, "--seed", 0)
    shown = dict(line.split()[:2] for line in done.stdout.partition("variables:\n")[2].splitlines())
    assert {name: float(value) for name, value in shown.items()} == pytest.approx({"width": 2.5, "height": 1}, abs=0.01)
    assert (done.exit_code, done.stdout.splitlines()[0]) == (0, "reached the target of 2.25001")


def test_a_long_point_is_cut_short(command):
    assert "and 60 more, which --json prints" in command("model:bowl", "--x0", 0, "-n", 100, "--maxfev", 1).stdout


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("model:bowl", "give the start"),
        ("model.py --x0 0", "expected module:function"),
        ("model:bolw --x0 0", "no function 'bolw'; did you mean 'bowl'"),
        ("model:SIZE --x0 0", "is not a function, but 3"),
        ("model:with_data --x0 0", "must take the point as its only argument"),
        ("absent.py:f --x0 0", "there is no file"),
        ("absent:f --x0 0", "No module named 'absent'"),
        ("absent.toml", "absent.toml: No such file"),
        ("broken.py:f --x0 0", "broken.py, line 2: open('data.txt')"),
        ("model:bowl --x0 0,a", "--x0: 'a' is not a number"),
        ("model:bowl --x0 0,nan", "variable x1: start is nan"),
        ("model:bowl --x0 0,0,0 --lower 0,0", "--lower: has 2 numbers, but there are 3 variables"),
        ("model:bowl --x0 0 --lower 0,5 --upper 2", "variable x1: lower = 5.0 is above upper = 2.0"),
        ("model:bowl --x0 0 -n 100001", "-n: must be from 1 to 100,000"),
        ("model:bowl --x0 0 --maxfev 0", "maxfev"),
        ("model:bowl --x0 0 --workers 0", "workers"),
        ("model:bowl --x0 0 --model cubic", "'cubic'"),
        ("model:bowl --x0 0 --maxfve 9", "maxfve"),
        ("model:bowl --x0 0 --keep", "--keep cannot be used here"),
        ("model:bowl --x0 0 --variables v.csv", "--x0 cannot be used here"),
        ("problem.toml --x0 0", "--x0 cannot be used here"),
        ("model:bowl --x0 0 --history absent/h.csv", "there is no folder"),
        ("model:bowl --x0 0 --history run.db --checkpoint run.db", "would replace a file"),
        ("model:bowl --x0 0 --history model.py", "would replace a file"),
        ("model:bowl --x0 0 --checkpoint model.py", "not a journal"),
    ],
)
def test_bad_input_is_named(command, line, message):
    Path("broken.py").write_text("import os\nopen('data.txt')\n")
    done = command(*line.split())
    assert (done.exit_code, done.stdout) == (2, "")
    assert message in done.stderr
    assert Path("model.py").read_text() == MODEL


def test_an_exception_shows_its_line_and_keeps_what_was_found(solve):
    result = solve("model.py:breaks", "--x0", 0, "--history", "history.csv")
    assert (result["exit"], result["status"], result["fun"]) == (3, "error", 1)
    assert "ZeroDivisionError" in result["error"]
    assert "model.py, line 9: return bowl(x) if" in result["stderr"]
    assert len(Path("history.csv").read_text().splitlines()) == 2


def test_a_function_without_values_fails(solve):
    result = solve("model:nothing", "--x0", 0, "--maxfev", 9)
    assert (result["exit"], result["status"], result["fun"]) == (3, "all_failed", None)
    assert result["failed"] == result["nfev"]
    result = solve("model:forgetful", "--x0", 0)
    assert result["exit"] == 3
    assert "None" in result["error"]


def test_a_checkpoint_extends_a_run_and_refuses_another(solve, command):
    flags = ["model:valley", "--checkpoint", "run.db", "--x0"]
    first = solve(*flags, "-1.2,1", "--maxfev", 10)
    assert "run.db" in first["message"]
    Path("model.py").write_text(MODEL + "calls = []\nplain = valley\ndef valley(x): return calls.append(x) or plain(x)")
    del sys.modules["model"]
    assert solve(*flags, "-1.2,1", "--maxfev", 25)["nfev"] == 25
    assert len(sys.modules["model"].calls) == 15
    other = command(*flags, "0,0")
    assert other.exit_code == 2
    assert "another problem" in other.stderr


def test_a_history_starts_the_next_run(solve):
    first = solve("model:valley", "--x0", "-1.2,1", "--maxfev", 30, "--history", "history.csv")
    with Path("history.csv").open(encoding="utf-8-sig") as file:
        assert min(float(row["fun"]) for row in csv.DictReader(file)) == first["fun"]
    assert solve("model:valley", "--x0", "-1.2,1", "--maxfev", 1, "--warm-start", "history.csv")["fun"] <= first["fun"]


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_is_reported_after_the_result(solve):
    result = solve("model:bowl", "--x0", 0, "--maxfev", 1, "--history", "/dev/full")
    assert (result["exit"], result["fun"]) == (3, 1)
    assert "/dev/full could not be written" in result["stderr"]


def test_a_script_may_import_its_neighbours_and_change_directory(solve, tmp_path):
    Path("code").mkdir()
    Path("code/neighbour.py").write_text("def f(x): return x[0] ** 2")
    Path("code/signal.py").write_text("import os\nfrom neighbour import f\nos.chdir(os.path.dirname(__file__))")
    assert solve("code/signal.py:f", "--x0", 3, "--maxfev", 1, "--history", "h.csv", "--checkpoint", "c.db")["fun"] == 9
    assert (tmp_path / "h.csv").exists()
    assert (tmp_path / "c.db").exists()
    assert sys.modules["signal"] is signal


def test_progress_goes_to_stderr_unless_it_is_turned_off(command):
    flags = ["model:bowl", "--x0", 0, "--maxfev", 2]
    assert "2/2" in command(*flags).stderr
    assert command(*flags, "--no-progress").stderr == ""


def test_version_and_commands():
    assert CliRunner().invoke(app, ["--version"]).stdout == f"rtrdfo {rtrdfo.__version__}\n"
    assert all(name in CliRunner().invoke(app, ["--help"]).stdout for name in ("minimize", "bench", "report"))


def test_workers_import_the_file_and_leave_stdout_to_the_json(start):
    process = start("model.py:chatty", "--x0", "0,0", "--workers", 2, "--target", 1e-6, "--seed", 0, "--json")
    stdout, stderr = process.communicate(timeout=120)
    assert (process.returncode, json.loads(stdout)["status"]) == (0, "target")
    assert "from Python" in stderr
    assert "from C" in stderr


@posix
def test_ctrl_c_below_a_progress_bar_prints_the_best_so_far(start, wait_until, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    screen, terminal = os.openpty()
    process = start("model:hangs", "--x0", 0, "--maxfev", 77, stderr=terminal)
    os.close(terminal)
    wait_until(Path("hanging").exists)
    os.killpg(process.pid, signal.SIGINT)
    stdout, _ = process.communicate(timeout=120)
    with os.fdopen(screen, "rb", buffering=0) as display:
        shown = display.read(2**16)
    assert (process.returncode, stdout.splitlines()[1][:12]) == (130, "best value 1")
    assert b"1/77" in shown
    assert b"\x1b[" in shown
