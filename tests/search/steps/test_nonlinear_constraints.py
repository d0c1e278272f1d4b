"""Black-box constraints, against closed forms and SLSQP."""

import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint

from rtrdfo import Status, minimize, scipy_method

sizes = pytest.mark.parametrize("n", [2, 6, 30])


@sizes
@pytest.mark.parametrize("start", [0.0, 0.1, 5.0])
@pytest.mark.parametrize("low", [-np.inf, 1.0])
def test_a_linear_objective_on_a_ball_or_a_sphere(n, start, low):
    c = np.linspace(1, 2, n)
    ball = NonlinearConstraint(lambda x: x @ x, low, 1.0)
    result = minimize(lambda x: c @ x, np.full(n, start) * np.cos(np.arange(n)), constraints=ball, seed=0)
    assert result.success
    assert result.maxcv <= 1e-6
    assert result.fun == pytest.approx(-np.linalg.norm(c), rel=1e-5)


@sizes
@pytest.mark.parametrize("seed", range(3))
def test_mixed_constraints_agree_with_slsqp(n, seed, record):
    rng = np.random.default_rng([seed, n])
    centres, target, row = 0.3 * rng.standard_normal((3, n)), 2 * rng.standard_normal(n), rng.standard_normal(n)
    balls = NonlinearConstraint(lambda x: ((x - centres) ** 2).sum(axis=1), -np.inf, (centres**2).sum(axis=1) + 0.5)
    problem = {"bounds": [(-0.6, 2)] * n, "constraints": [balls, LinearConstraint(row, 0, 0)]}

    def objective(x):
        return np.sum((x - target) ** 2) + 0.1 * np.sum(x**4)

    fun = record(objective)
    result = minimize(fun, np.zeros(n), seed=0, **problem)
    reference = optimize.minimize(objective, np.zeros(n), method="SLSQP", tol=1e-12, **problem)
    assert result.success
    assert result.fun == pytest.approx(reference.fun, rel=1e-5)
    assert fun.points @ row == pytest.approx(0, abs=1e-9)


@sizes
@pytest.mark.parametrize(("objective_scale", "constraint_scale"), [(1e9, 1), (1e-9, 1), (1, 1e4)])
def test_scales_do_not_matter(n, objective_scale, constraint_scale):
    ball = {"type": "ineq", "fun": lambda x: constraint_scale * (n / 4 - x @ x)}
    result = minimize(lambda x: objective_scale * np.sum((x - 1) ** 2), np.full(n, -2.0), constraints=ball, seed=0)
    assert result.x == pytest.approx(0.5, abs=1e-3)


@sizes
def test_no_solution_gives_the_least_violation(n):
    result = minimize(np.sum, np.full(n, 2.0), constraints=NonlinearConstraint(lambda x: x @ x + 1, -np.inf, 0), seed=0)
    assert (result.success, result.status) == (False, Status.INFEASIBLE)
    assert result.maxcv == pytest.approx(1, abs=1e-4)
    assert result.maxcv == result.x @ result.x + 1


@sizes
def test_a_constant_objective_finds_a_feasible_point(n):
    sphere = NonlinearConstraint(lambda x: np.sum((x - 3) ** 2), 1, 1)
    result = minimize(lambda x: 0.0, np.zeros(n), constraints=sphere, seed=0)
    assert result.success
    assert result.maxcv <= 1e-6


def test_more_equalities_than_variables():
    circle = NonlinearConstraint(lambda x: [x @ x - 2, 2 * (x @ x) - 4, x[0] - x[1] ** 3], 0, 0)
    result = minimize(np.sum, [3.0, 0.5], constraints=circle, seed=0)
    assert np.abs(result.x) == pytest.approx(1, abs=1e-5)


@sizes
def test_a_constraint_that_fails_in_places(n):
    ball = NonlinearConstraint(lambda x: np.nan if x @ x > 1.5 else x @ x, -np.inf, 1)
    assert minimize(np.sum, np.zeros(n), constraints=ball, seed=0).fun == pytest.approx(-np.sqrt(n), rel=1e-5)


@sizes
def test_noise_under_a_constraint(n):
    rng, ball = np.random.default_rng(0), NonlinearConstraint(lambda x: x @ x, -np.inf, n / 4)

    def fun(x):
        return np.sum((x - 1) ** 2) + 1e-3 * rng.standard_normal()

    result = minimize(fun, np.cos(np.arange(n)) / 3, constraints=ball, noisy=True, maxfev=100 * n, seed=0)
    assert result.maxcv <= 1e-6
    assert np.sum((result.x - 1) ** 2) < n / 4 + 0.01


def test_through_scipy(record):
    """Problem 71 of Hock and Schittkowski."""
    product = record(lambda x: np.prod(x) - 25)
    result = optimize.minimize(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        [1, 5, 5, 1],
        method=scipy_method,
        bounds=[(1, 5)] * 4,
        constraints=[{"type": "ineq", "fun": product}, {"type": "eq", "fun": lambda x: x @ x - 40}],
        options={"seed": 0},
    )
    assert result.fun == pytest.approx(17.0140173, rel=1e-6)
    assert len(product.calls) == result.nfev


def test_exponential_constraints_in_a_loose_box():
    """Problem 34 of Hock and Schittkowski. A fifth of its box away, the constraints exceed 1e6."""
    chain = NonlinearConstraint(lambda x: x[1:] - np.exp(x[:2]), 0, np.inf)
    bounds = [(0, 100), (0, 100), (0, 10)]
    result = minimize(lambda x: -x[0], [0, 1.05, 2.9], bounds=bounds, constraints=chain, maxfev=80, seed=0)
    assert result.fun == pytest.approx(-np.log(np.log(10)), rel=1e-5)


@sizes
def test_a_constraint_too_large_to_square_marks_a_failure(n):
    ball = NonlinearConstraint(lambda x: 1e200 if x @ x > 1.5 else x @ x, -np.inf, 1)
    assert minimize(np.sum, np.zeros(n), constraints=ball, seed=0).fun == pytest.approx(-np.sqrt(n), rel=1e-5)


@pytest.mark.parametrize("n", [6, 16])
def test_a_tiny_variable_that_only_a_constraint_bends_along(n):
    units = np.append(1e-9, np.ones(n - 1))
    ball = NonlinearConstraint(lambda x: np.sum((x / units) ** 2), -np.inf, 1)
    result = minimize(lambda x: np.sum(x / units), units / 2, constraints=ball, maxfev=40 * n, seed=0)
    assert result.fun == pytest.approx(-np.sqrt(n), rel=1e-5)
