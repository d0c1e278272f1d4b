"""Thin, degenerate, badly scaled and large regions, with answers known in closed form."""

import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, sparse

from rtrdfo import lp
from rtrdfo.lp._polyhedron import Answer

pytestmark = pytest.mark.filterwarnings("error")


def onto_simplex(x):
    ordered = np.sort(x)[::-1]
    return np.maximum(x - np.max((np.cumsum(ordered) - 1) / np.arange(1, x.size + 1)), 0)


@pytest.mark.parametrize("n", [2, 30, 600])
@pytest.mark.parametrize("offset", [0.0, 1.0, 30.0])
@pytest.mark.parametrize("width", [1e-9, 1e-6])
def test_thin_slab(n, offset, width):
    rng = np.random.default_rng(n)
    normal = rng.standard_normal(n)
    normal /= np.linalg.norm(normal)
    A, b, x = [1e8 * normal, -normal], [1e8 * (offset + width), -offset], 5 * rng.standard_normal(n)
    height = normal @ x
    expected = x + (np.clip(height, offset, offset + width) - height) * normal
    assert lp.nearest_point(x, A, b).x == pytest.approx(expected, abs=1e-11)
    assert lp.hidden_equalities(A, b).rows.size == 0
    for bounds in (None, (-1e30, 1e30), (-100, 100)):
        assert lp.inscribed_ball(A, b, bounds=bounds).radius == pytest.approx(width / 2, rel=1e-3)
    assert list(lp.conflict(A, [1e8 * (offset - width), -offset]).rows) == [0, 1]


@pytest.mark.parametrize("n", [3, 40, 450])
def test_many_rows_through_one_vertex(n):
    rng = np.random.default_rng(n)
    A, apex = rng.standard_normal((min(5 * n, 500), n)), rng.standard_normal(n)
    A[:, 0] = np.abs(A[:, 0]) + 0.1
    start = apex + rng.random(len(A)) @ A
    assert lp.nearest_point(start, A, A @ apex).x == pytest.approx(apex, abs=1e-7)


def test_rows_that_leave_one_point():
    rng = np.random.default_rng(0)
    A, point = rng.standard_normal((60, 8)), rng.standard_normal(8)
    assert lp.nearest_point(np.full(8, 1e6), A, A @ point).x == pytest.approx(point, abs=1e-10)
    assert lp.hidden_equalities(A, A @ point).rows.size == 60
    assert lp.inscribed_ball(A, A @ point).radius < 1e-12


@pytest.mark.parametrize("seed", range(20))
def test_variables_of_very_different_sizes(seed):
    rng = np.random.default_rng(seed)
    sizes = 10.0 ** rng.uniform(-4, 4, 20)
    inside, A = sizes * rng.standard_normal(20), rng.standard_normal((40, 20)) / sizes
    b, bounds = A @ inside + rng.choice([0, 1e-9, 1], 40), (inside - sizes, None)
    start = inside + sizes * rng.standard_normal(20)
    found = lp.nearest_point(start, A[5:], b[5:], A_eq=A[:5], b_eq=A[:5] @ inside, bounds=bounds)
    assert (A @ found.x - b <= 1e-10).all() and (found.x >= bounds[0]).all()
    assert not found.exact or np.linalg.norm(found.x - start) <= np.linalg.norm(inside - start) * (1 + 1e-6)
    pair = np.vstack([A[:10], -A[0]]), np.append(A[:10] @ inside + np.arange(10), -A[0] @ inside)
    assert list(lp.hidden_equalities(*pair, bounds=bounds).rows) == [0, 10]


def test_feasible_point_is_returned_when_projection_fails(monkeypatch):
    for solver in ("active_set", "least_distance"):
        monkeypatch.setattr(f"rtrdfo.lp._nearest.{solver}", lambda *_: Answer("failed"))
    found = lp.nearest_point([3, 3], [[1, 2]], [1], bounds=(0, None))
    assert not found.exact and found.x @ [1, 2] <= 1 + 1e-11 and (found.x >= 0).all()


def test_narrow_bounds_beside_huge_ones():
    bounds = [0, -1e30, -np.inf], [1e-9, 1e30, np.inf]
    x = lp.nearest_point([5, 5, 5], [[1, 1, 1]], [0], bounds=bounds).x
    assert x[0] == 0 and x[1:] == pytest.approx([0, 0], abs=1e-14)
    assert lp.inscribed_ball([[1, 1, 1]], [0], bounds=bounds).radius == pytest.approx(5e-10)
    assert lp.hidden_equalities([[1, 1, 1]], [0], bounds=bounds).upper.size == 0


@pytest.mark.parametrize("scale", [1e-200, 1e-18, 1e18, 1e200])
def test_rows_of_any_scale(scale):
    assert lp.nearest_point([2, 2], [[scale, scale]], [scale]).x == pytest.approx([0.5, 0.5])


@pytest.mark.parametrize("size", [1e-15, 1e15])
def test_regions_of_any_size(size):
    triangle = {"A": [[1, 1]], "b": [size], "bounds": (0, None)}
    assert lp.nearest_point([2 * size, 2 * size], **triangle).x == pytest.approx([size / 2] * 2, rel=1e-8, abs=0)
    assert lp.inscribed_ball(**triangle).radius == pytest.approx(size / (2 + 2**0.5), rel=1e-8, abs=0)
    assert lp.hidden_equalities(**triangle).rows.size == 0
    assert list(lp.conflict([[1, 1]], [-size], bounds=(0, None)).lower) == [0, 1]


def test_start_that_is_feasible_to_rounding_stays_put():
    assert lp.nearest_point([0.1, 5], None, None, A_eq=[[3, 0]], b_eq=[0.3]).x.tolist() == [0.1, 5]


def test_zero_rows_and_infinite_limits():
    A = [[0, 0], [1, 1], [0, 0]]
    assert list(lp.nearest_point([3, 4], A, [0, np.inf, 1]).x) == [3, 4]
    assert list(lp.conflict(A, [0, np.inf, -1e-9]).rows) == [2]
    assert list(lp.conflict(None, None, A_eq=A, b_eq=[0, 1, 1]).eq_rows) == [2]


def test_ball_is_the_closest_of_the_largest():
    ball = lp.inscribed_ball(None, None, bounds=([0, 0], [2, 100]), near=[0, 40])
    assert (ball.radius, *ball.centre) == pytest.approx((1, 1, 40))
    assert lp.inscribed_ball([[1, 0]], [0], near=[0, 0], within=1).radius == pytest.approx(0.5)
    assert lp.inscribed_ball([[1, 0]], [0]).status == "unbounded"
    assert lp.inscribed_ball([[1, 0]], [0], near=[5, 0], within=1).status == "empty"


@pytest.mark.parametrize(("form", "n"), [("equality", 100_000), ("two rows", 10_000), ("no bounds", 10_000)])
def test_large_simplex(form, n):
    ones = sparse.csr_array(np.ones((1, n)))
    simplex = {
        "equality": {"A": None, "b": None, "A_eq": ones, "b_eq": [1], "bounds": (0, None)},
        "two rows": {"A": sparse.vstack([ones, -ones]), "b": [1, -1], "bounds": (0, 1)},
        "no bounds": {"A": -sparse.eye_array(n), "b": np.zeros(n), "A_eq": ones, "b_eq": [1]},
    }[form]
    x = np.random.default_rng(0).standard_normal(n)
    tracemalloc.start()
    try:
        assert np.abs(lp.nearest_point(x, **simplex).x - onto_simplex(x)).max() < 1e-11
        assert list(lp.hidden_equalities(**simplex).rows) == ([0, 1] if form == "two rows" else [])
        radius = 0 if form == "two rows" else 1 / np.sqrt(n * (n - 1))
        assert lp.inscribed_ball(**simplex).radius == pytest.approx(radius, rel=1e-6)
        assert tracemalloc.get_traced_memory()[1] < 2000 * n
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("n", [50, 3000])
def test_ordered_variables(n):
    A = sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(n - 1, n))
    x = np.random.default_rng(n).standard_normal(n) + np.linspace(-1, 1, n)
    expected = optimize.isotonic_regression(x).x
    assert np.abs(lp.nearest_point(x, A, np.zeros(n - 1)).x - expected).max() < 1e-7
    assert lp.inscribed_ball(A, np.zeros(n - 1), bounds=(0, 1)).radius == pytest.approx(1 / (2 + (n - 1) * 2**0.5))
    found = lp.conflict(A, np.full(n - 1, -1.0), bounds=(0, 9.5))
    assert found.rows.size >= 10 and (found.lower.size, found.upper.size) == (1, 1)


QUIET = """
import os, warnings
import highspy, numpy as np
from rtrdfo import lp

def other_user():
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", 3)
    highs.addVar(0, 1)
    assert highs.run() == highspy.HighsStatus.kOk

def work():
    A = np.random.default_rng(0).standard_normal((40, 5))
    assert lp.conflict(A, -np.ones(40)).rows.size == 6 and lp.inscribed_ball(A, np.ones(40)).radius > 0

before = list(warnings.filters), os.listdir("/proc/self/task")
work()
assert before == (warnings.filters, os.listdir("/proc/self/task"))
other_user()
work()
"""


@pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="counts threads through /proc")
def test_leaves_no_trace_and_shares_highs():
    run = subprocess.run([sys.executable, "-c", QUIET], capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert (run.returncode, run.stdout, run.stderr) == (0, "", "")
