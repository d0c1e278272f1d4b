"""What the search loop relies on: any units, any conditioning, any size, and no exception."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import brentq

from rtrdfo.subproblem import DiagonalPlusLowRank, solve
from rtrdfo.subproblem.internal import solve_unchecked
from tests.subproblem.cases import assert_feasible, random_case, secant_model


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("length", [1e-100, 1e-12, 1e12])
@pytest.mark.parametrize("factor", [1e-18, 1e18, 1e100])
@pytest.mark.parametrize(("n", "kind"), [(5, "convex"), (8, "linear"), (40, "ill-conditioned"), (40, "linear")])
def test_units_do_not_matter(n, kind, factor, length):
    constrained = random_case(7, n, kind)
    for case in (constrained, constrained.without_constraints()):
        other = case.in_units(length, factor / length if length > 1e-50 else 1.0)
        step = other.solve(tol=1e-6)
        assert_feasible(other, step)
        assert step.status == "optimal"
        assert step.value / other.scale == pytest.approx(case.solve(tol=1e-6).value / case.scale, rel=1e-5, abs=1e-10)


@pytest.mark.parametrize("factor", [1e-200, 1e8, 1e200])
def test_the_scale_of_a_row_does_not_matter(factor):
    np.testing.assert_allclose(solve([-1, -1], None, [[factor, 0]], [0.6 * factor]).x, [0.6, 0.8])


@pytest.mark.parametrize("n", [5, 40])
@pytest.mark.parametrize("radius", [1e6, 1e12])
@pytest.mark.parametrize("seed", range(5))
def test_a_radius_far_beyond_the_step_loosens_nothing(seed, radius, n):
    case = replace(random_case(seed, n, "convex"), radius=1000.0)
    near, far = case.solve(tol=1e-6), replace(case, radius=radius).solve(tol=1e-6)
    assert_feasible(case, far)
    assert far.value == pytest.approx(near.value, rel=1e-5, abs=1e-10)


@pytest.mark.parametrize("n", [3, 40])
def test_a_row_at_infinity_is_idle(n, rng):
    step = solve_unchecked(-np.ones(n), None, radius=1.0, rng=rng, A=np.eye(2, n), b=np.array([np.inf, 0.0]))
    assert (step.status, step.multipliers[0]) == ("optimal", 0)
    assert step.value == pytest.approx(-np.sqrt(n - 1), rel=0.01)


@pytest.mark.parametrize("condition", [1e2, 1e8])
@pytest.mark.parametrize("share", [10, 0.5, 1e-3])
@pytest.mark.parametrize("seed", range(4))
def test_a_quasi_newton_step_needs_few_rows(seed, share, condition):
    rng = np.random.default_rng(seed)
    c, Q = rng.normal(size=100), secant_model(rng, 100, 20, condition)
    eigenvalues, vectors = np.linalg.eigh(Q.toarray())

    def minimizer(shift):
        return -0.5 * vectors @ (c @ vectors / (eigenvalues + shift))

    radius = share * np.linalg.norm(minimizer(0))
    x = minimizer(0 if share > 1 else brentq(lambda shift: np.linalg.norm(minimizer(shift)) - radius, 0, 1e20))
    best = x @ (c + Q @ x)
    step = solve(c, Q, radius=radius, tol=1e-4)
    assert step.status == "optimal"
    assert step.dim <= 9
    assert step.lower_bound <= best * (1 - 1e-6)
    assert step.value == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("seed", range(10))
def test_an_ill_conditioned_model_with_constraints_is_solved(seed):
    case = replace(random_case(seed, 40, "convex"), Q=secant_model(np.random.default_rng(seed), 40, 20, 1e8))
    case = replace(case, c=1e5 * case.c)
    step = case.solve()
    assert_feasible(case, step)
    assert step.status == "optimal"


@pytest.mark.parametrize("n", [6, 100_000])
def test_steps_land_exactly_on_bounds(n, rng):
    c, diagonal = rng.normal(size=n), rng.uniform(0.5, 2, n)
    lower, upper = -rng.uniform(0, 0.3, n), rng.uniform(0, 0.3, n)
    Q = DiagonalPlusLowRank.from_diagonal(diagonal)
    x = solve_unchecked(c, Q, radius=float(n), rng=rng, lower=lower, upper=upper).x
    expected = np.clip(-0.5 * c / diagonal, lower, upper)
    held = (expected == lower) | (expected == upper)
    np.testing.assert_array_equal(x[held], expected[held])
    np.testing.assert_allclose(x, expected)


def test_sparse_equalities_and_bounds_need_no_square_array(rng):
    n = 20_000
    A_eq = sparse.kron(sparse.eye_array(n // 20), np.ones((1, 20)), format="csr")
    c, Q, upper = rng.normal(size=n), secant_model(rng, n, 3, 1e3), np.full(n, 0.01)
    tracemalloc.start()
    step = solve_unchecked(c, Q, radius=1.0, rng=rng, lower=-upper, upper=upper, A_eq=A_eq, b_eq=np.zeros(n // 20))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200 * 8 * n
    assert step.status == "optimal"
    assert np.abs(A_eq @ step.x).max() < 1e-11
    assert np.abs(step.x).max() == 0.01


def test_a_large_sparse_model_gets_a_proved_bound(rng):
    n = 5000
    Q = sparse.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    c = rng.normal(size=n)
    best = -0.25 * c @ sparse.linalg.spsolve(Q.tocsc(), c)
    step = solve(c, Q, radius=1000, seed=0)
    assert (step.status, step.failure_probability) == ("optimal", 0)
    assert step.lower_bound <= best <= step.value


@pytest.mark.parametrize("n", [1, 4, 40])
@pytest.mark.parametrize("number", [np.nan, np.inf, 1e308, 1e-320])
@pytest.mark.parametrize("where", ["c", "Q", "A", "b"])
@pytest.mark.parametrize("rows", [0, 2])
def test_the_unchecked_solver_never_raises(rows, where, number, n, rng):
    parts = {"c": rng.normal(size=n), "Q": np.eye(n), "A": rng.normal(size=(rows, n)), "b": np.zeros(rows)}
    parts[where].flat[:1] = number
    step = solve_unchecked(**parts, radius=1.0, rng=rng, A_eq=np.ones((rows, n)), b_eq=np.zeros(rows), dim=30)
    assert np.linalg.norm(step.x) <= 1 + 1e-12
