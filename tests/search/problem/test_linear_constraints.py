"""No evaluation leaves the linear constraints, and the answer is the one that a convex solver finds."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, OptimizeWarning, nnls

from rtrdfo import Status, lp, minimize
from rtrdfo.membership.internal import Fingerprint
from rtrdfo.search.local.derivatives import stationarity


def sphere(x):
    return float(np.sum((x - 1) ** 2))


def worst_violation(points, constraint):
    products = (constraint.A @ points.T).T
    lengths = np.sqrt((constraint.A**2).sum(axis=1))
    return (np.maximum(products - constraint.ub, constraint.lb - products) / np.where(lengths > 0, lengths, 1)).max()


def polytope(kind, n, rng):
    """Rows and bounds around the returned start."""
    x0 = rng.uniform(-1, 1, n)
    lower, upper = x0 - rng.uniform(0, 2, n), x0 + rng.uniform(0, 2, n)
    A = rng.standard_normal((n, n))
    low, high = np.full(n, -np.inf), A @ x0 + rng.uniform(0, 1, n)
    if kind == "degenerate":  # twice as many rows through the start as there are variables
        A = rng.standard_normal((2 * n, n))
        A *= -np.sign(A @ rng.standard_normal(n))[:, None]
        low, high = np.full(2 * n, -np.inf), A @ x0
    elif kind == "equalities":
        low[: n // 2] = high[: n // 2] = (A @ x0)[: n // 2]
    elif kind == "thin":
        low[0], high[0] = A[0] @ x0 - 1e-7, A[0] @ x0 + 1e-7
    elif kind == "ordered":
        x0, lower, upper = np.zeros(n), np.zeros(n), np.ones(n)
        A, low, high = sparse.csr_array(np.diff(np.eye(n), axis=0)), np.zeros(n - 1), np.full(n - 1, np.inf)
    elif kind == "simplex":
        x0, lower, upper = np.eye(n)[0], np.zeros(n), np.full(n, np.inf)
        A, low, high = np.ones((1, n)), np.ones(1), np.ones(1)
    return x0, Bounds(lower, upper), LinearConstraint(A, low, high)


def least_squares(n, rng, bounds, rows):
    """A convex objective, and its least value in the region."""
    M, target = np.eye(n) + 0.4 * rng.standard_normal((n, n)) / np.sqrt(n), rng.standard_normal(n) + 0.3
    x = cp.Variable(n)
    sides = [(x, bounds.lb, bounds.ub), (rows.A @ x, rows.lb, rows.ub)]
    limits = [(y >= low.clip(-1e3, 1e3), y <= high.clip(-1e3, 1e3)) for y, low, high in sides]
    least = cp.Problem(cp.Minimize(cp.sum_squares(M @ x - target)), [*limits[0], *limits[1]]).solve(solver="CLARABEL")
    return lambda x: float(np.sum((M @ x - target) ** 2)), least


KINDS = ["plain", "degenerate", "equalities", "thin", "ordered", "simplex"]


@pytest.mark.parametrize("n", [3, 8, 30])
@pytest.mark.parametrize("kind", KINDS)
def test_every_point_is_feasible_and_the_minimum_is_found(kind, n, record):
    rng = np.random.default_rng([n, KINDS.index(kind)])
    x0, bounds, rows = polytope(kind, n, rng)
    objective, least = least_squares(n, rng, bounds, rows)
    fun = record(objective)
    result = minimize(fun, x0, bounds=bounds, constraints=rows, maxfev=100 * n, seed=0)
    assert (fun.points[0] == x0).all()
    assert ((bounds.lb <= fun.points) & (fun.points <= bounds.ub)).all()
    assert worst_violation(fun.points, rows) < 1e-9
    assert result.fun == pytest.approx(least, rel=1e-5, abs=1e-7)
    assert result.success


@pytest.mark.parametrize("options", [{"noisy": True}, {"model": "linear"}, {"guided": False}, {"maxfev": 15}])
@pytest.mark.parametrize("kind", KINDS)
def test_every_mode_stays_feasible(kind, options, record):
    rng = np.random.default_rng(KINDS.index(kind))
    x0, bounds, rows = polytope(kind, 14, rng)
    fun = record(lambda x: sphere(x) + ("noisy" in options) * 1e-3 * rng.standard_normal())
    result = minimize(fun, x0, bounds=bounds, constraints=rows, seed=0, **({"maxfev": 300} | options))
    assert ((bounds.lb <= fun.points) & (fun.points <= bounds.ub)).all()
    assert worst_violation(fun.points, rows) < 1e-9
    assert sphere(result.x) <= sphere(x0) + ("noisy" in options) * 1e-3


@pytest.mark.parametrize("n", [3, 20])
@pytest.mark.parametrize("form", ["repeated", "two inequalities", "zero row", "scaled", "sparse"])
def test_an_equality_in_disguise_gives_the_clean_result(form, n, record):
    row, x0 = np.arange(1.0, n + 1), np.eye(n)[0]
    constraint = {
        "repeated": LinearConstraint([row, 2 * row, row], [1, 2, 1], [1, 2, 1]),
        "two inequalities": LinearConstraint([row, -row], -np.inf, [1, -1]),
        "zero row": LinearConstraint([row, 0 * row], [1, -1], [1, 0]),
        "scaled": LinearConstraint([1e8 * row], 1e8, 1e8),
        "sparse": LinearConstraint(sparse.csr_array([row]), 1, 1),
    }[form]
    fun = record(sphere)
    result = minimize(fun, x0, constraints=constraint, seed=0)
    assert result.x == pytest.approx(1 - row * (row.sum() - 1) / (row @ row), abs=1e-6)
    assert fun.points @ row == pytest.approx(1, abs=1e-9)


def test_lp_finds_equalities_that_bounds_and_rows_hide_together(spy, record):
    found, fun = spy(lp, "hidden_equalities"), record(sphere)
    result = minimize(fun, np.zeros(3), bounds=[(0, 5)] * 3, constraints=LinearConstraint([1, 1, 0], ub=0), seed=0)
    assert found[0].lower.tolist() == [0, 1]
    assert not fun.points[:, :2].any()
    assert result.x[2] == pytest.approx(1)


def test_equalities_that_leave_one_point():
    result = minimize(sphere, [2, 0], constraints=LinearConstraint([[1, 1], [1, -1]], 2, 2))
    assert (result.success, result.nfev) == (True, 1)


def test_lp_moves_an_infeasible_start_to_the_nearest_point(record):
    fun = record(sphere)
    with pytest.warns(OptimizeWarning) as caught:
        minimize(fun, [3.0, 1.0], constraints=LinearConstraint([1, 1], ub=1), seed=0)
    assert len(caught) == 1
    assert fun.points[0] == pytest.approx([1.5, -0.5])


def test_lp_names_the_rows_in_conflict():
    rows = LinearConstraint([[1, 1], [1, 0], [1, 1]], [3, -np.inf, -np.inf], [np.inf, 9, 1])
    result = minimize(sphere, [0, 0], constraints=rows)
    assert (result.status, result.nfev) == (Status.EMPTY_REGION, 0)
    assert result.conflicting_rows == [(0, 0), (0, 2)]


def test_fullness_makes_room_to_probe_at_a_vertex(monkeypatch):
    rng = np.random.default_rng(0)
    x0, bounds, rows = polytope("degenerate", 20, rng)
    fun, least = least_squares(20, rng, bounds, rows)
    result = minimize(fun, x0, bounds=bounds, constraints=rows, restarts=False, seed=0)
    assert result.history.iterations[0].fullness > 0
    assert result.fun == pytest.approx(least, rel=1e-6)
    monkeypatch.setattr(lp, "inscribed_ball", lambda **_: lp.Ball("empty", None, 0.0))
    assert minimize(fun, x0, bounds=bounds, constraints=rows, restarts=False, seed=0).fun > least + 1e-3


@pytest.mark.parametrize("n", [3, 20])
def test_membership_in_the_cone_ends_the_descent(n, monkeypatch):
    def run():
        rows = LinearConstraint(np.eye(n) + 0.1, ub=0)
        return minimize(sphere, np.full(n, -1.0), constraints=rows, restarts=False, seed=0)

    result = run()
    assert "cone" in result.message
    assert result.x == pytest.approx(0, abs=1e-9)
    monkeypatch.setattr(stationarity, "in_cone", lambda *_, **__: False)
    assert run().nit > result.nit


def test_membership_spares_repeated_evaluations(record, spy):
    batches, fun = spy(Fingerprint, "of_rows"), record(lambda x: -x @ [1, 2])
    minimize(fun, [0.2, 0.2], bounds=[(0, 1)] * 2, constraints=LinearConstraint([1, 1], ub=1), seed=0)
    keys = [key for batch in batches for key in batch]
    assert len(keys) > len(set(keys))
    assert len(np.unique(fun.points, axis=0)) == len(fun.points)


@pytest.mark.parametrize("pairs", [False, True])
def test_large_equalities_need_no_dense_basis(pairs):
    n = 10_000
    target = np.random.default_rng(0).uniform(0, 2, n)
    A = sparse.kron(sparse.eye_array(n // 2), [[1.0, 1.0]], format="csr") if pairs else np.ones((1, n))
    rows = LinearConstraint(A, A @ np.ones(n), A @ np.ones(n))

    def fun(x):
        assert x.min() >= 0
        assert np.abs(A @ x - rows.ub).max() < 1e-9 * rows.ub[0]
        return np.sum((x - target) ** 2)

    tracemalloc.start()
    result = minimize(fun, np.ones(n), bounds=Bounds(0, np.inf), constraints=rows, maxfev=100, seed=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6
    assert result.fun < fun(np.ones(n))


@pytest.mark.parametrize("n", [8, 30])
def test_a_start_on_the_simplex_with_a_share_of_almost_nothing(n):
    best = np.linspace(1, 2, n) / (1.5 * n)
    start = np.append(np.full(n - 1, (1 - 1e-11) / (n - 1)), 1e-11)
    simplex = {"bounds": [(0, 1)] * n, "constraints": LinearConstraint(np.ones(n), 1, 1)}
    result = minimize(lambda x: np.sum(np.cosh(n * (x - best))), start, maxfev=50 * n, seed=0, **simplex)
    assert result.x == pytest.approx(best, rel=1e-3)


def test_a_minute_variable_that_starts_at_zero_under_a_row():
    units, best = np.append(1e-6, np.ones(7)), np.linspace(0.4, 1.4, 8)

    def fun(x):
        return np.sqrt(1 + np.cumsum(x / units - best) ** 2).sum()

    result = minimize(fun, np.zeros(8), constraints=LinearConstraint(1 / units, -np.inf, 16), maxfev=1000, seed=0)
    assert result.x / units == pytest.approx(best, abs=1e-3)


@pytest.mark.parametrize("ordered", [False, True], ids=["positive", "ordered"])
@pytest.mark.parametrize("seed", range(20))
def test_a_descent_from_a_vertex_leaves_every_face_that_it_should(ordered, seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(3, 11))
    matrix, target = rng.standard_normal((n, n)) + 2 * np.eye(n), 3 * rng.standard_normal(n)
    rows = np.eye(n) - ordered * np.eye(n, k=-1)
    walls = {"constraints": LinearConstraint(rows, 0)} if ordered else {"bounds": [(0, None)] * n}
    result = minimize(lambda x: np.sum((matrix @ x - target) ** 2), np.zeros(n), restarts=False, seed=0, **walls)
    assert result.success
    assert result.fun == pytest.approx(nnls(matrix @ np.linalg.inv(rows), target)[1] ** 2, rel=1e-6, abs=1e-9)
