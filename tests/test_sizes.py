"""Input past a stated limit is refused before it is read or built."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint
from typer.testing import CliRunner

from rtrdfo import Optimizer, minimize
from rtrdfo.bench import Case, families
from rtrdfo.cli import app


@pytest.mark.parametrize("x0", [np.broadcast_to(np.float32(0), 10**8), range(10**8)], ids=["array", "range"])
@pytest.mark.parametrize("call", [minimize, Case, lambda _, x0: Optimizer(x0)])
def test_too_many_variables(call, x0):
    with pytest.raises(ValueError, match="x0: 100,000,000 variables are over the limit of 50,000,000"):
        call(sum, x0)


@pytest.mark.parametrize(
    "build",
    [
        lambda: families.walled("wood", 100_000, "polytope", 1, seed=1),
        lambda: families.smooth("wood", 100_003, "rotated", 1, seed=1),
        lambda: Case(sum, np.zeros(100_000), constraints=LinearConstraint(sparse.eye_array(100_000), 0, 1)),
    ],
)
def test_too_large_a_matrix_in_a_case(build):
    with pytest.raises(ValueError, match="over the limit of 1,000,000,000 entries"):
        build()


@pytest.mark.parametrize(
    ("command", "head", "limit"),
    [
        ("bench smooth:100000000", None, "50,000,000"),
        ("bench quick --solver rtrdfo --seeds 100000000", None, "10,000,000"),
        ("bench huge.py", b"CASES = {}", "256 MiB"),
        ("report huge.jsonl", b'{"format": "rtrdfo-bench", "version": 1}\n', "1 GiB"),
        ("report huge.db", b"SQLite format 3\0", "4 GiB"),
    ],
)
def test_commands_name_their_limits(tmp_path, monkeypatch, command, head, limit):
    monkeypatch.chdir(tmp_path)
    if head:
        with (tmp_path / command.split()[-1]).open("wb") as file:
            file.write(head)
            file.truncate(5 * 10**9)
    done = CliRunner().invoke(app, command.split(), catch_exceptions=False)
    assert (done.exit_code, f"over the limit of {limit}" in done.stderr) == (2, True)
