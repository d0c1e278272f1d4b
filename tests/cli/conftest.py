import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest
from typer.testing import CliRunner

from rtrdfo.cli import app


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    before = set(sys.modules)
    yield
    for name in set(sys.modules) - before:
        if str(getattr(sys.modules[name], "__file__", "")).startswith(str(tmp_path)):
            del sys.modules[name]


@pytest.fixture
def command():
    """Runs `rtrdfo minimize` in this process, which saves a second of imports."""

    def command(*arguments):
        return CliRunner().invoke(app, ["minimize", *map(str, arguments)], catch_exceptions=False)

    return command


@pytest.fixture
def solve(command):
    """The JSON result, with the exit code and stderr beside its keys."""

    def solve(*arguments):
        done = command(*arguments, "--json", "--seed", 0)
        assert done.stdout, done.stderr
        return json.loads(done.stdout) | {"exit": done.exit_code, "stderr": done.stderr}

    return solve


@pytest.fixture
def start():
    """Starts `rtrdfo minimize` in a process group of its own, as a shell does."""
    processes = []

    def start(*arguments, stderr=subprocess.PIPE):
        # Tests that were started in the background would pass on an ignored SIGINT.
        script = "import signal as s; s.signal(s.SIGINT, s.default_int_handler); from rtrdfo.cli import main; main()"
        words = [sys.executable, "-c", script, "minimize", *map(str, arguments)]
        processes.append(
            subprocess.Popen(words, stdout=subprocess.PIPE, stderr=stderr, text=True, start_new_session=True)
        )
        return processes[-1]

    yield start
    for process in processes:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
        with suppress(ValueError):
            process.communicate()


@pytest.fixture
def wait_until():
    def wait_until(condition):
        deadline = time.monotonic() + 120
        while not condition():
            assert time.monotonic() < deadline
            time.sleep(0.02)

    return wait_until


@pytest.fixture
def problem(tmp_path):
    """Writes a problem whose program is `code`, which finds the point in `x` and this folder in `here`."""

    def problem(code="print(f(x))", top="", tables="", arguments=()):
        (tmp_path / "model.py").write_text(
            "import os, sys, time\n"
            f"here = {str(tmp_path)!r}\n"
            "x = [float(line) for line in open('point.txt')]\n"
            "def f(x): return (x[0] - 1) ** 2 + (x[1] + 2) ** 2\n"
            "def note(file, text):\n"
            "    with open(f'{here}/{file}', 'a') as log: log.write(f'{text}\\n')\n"
            f"{code}\n"
        )
        words = json.dumps(["{python}", "-I", "-S", "model.py", *arguments])
        variables = "[variables]\na = { start = 0.1, lower = -5, upper = 5 }\nb = { start = -1 }\n"
        Path("problem.toml").write_text(f"command = {words}\n{top}\n{variables}{tables}\n")
        return "problem.toml"

    return problem
