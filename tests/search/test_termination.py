"""A success is a minimum: in any units, from any origin, at kinks, and under small or steep constraints."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint

from benchmarks.disguises import EXTRAS, SOLVED, disguise
from rtrdfo import Status, minimize
from tests.search.support import quadratic, sphere

seeds = pytest.mark.parametrize("seed", [1, 2])


@pytest.mark.parametrize("extra", EXTRAS)
def test_a_slice_of_the_disguised_problems(extra):
    smooth, kinked = [], []
    for number in range(16):
        problem = disguise(number, extra, most=13)
        result = minimize(problem.fun, problem.x0, maxfev=problem.budget, seed=0, restarts=False, **problem.limits)
        is_solved = problem.gap(result.x) <= SOLVED
        assert is_solved or not result.success, problem.label
        (kinked if problem.is_kinked else smooth).append(is_solved if problem.is_kinked else result.success)
    assert sum(smooth) >= 7
    assert sum(kinked) >= 4


@seeds
def test_a_peak_against_unix_time(seed):
    t = 1.7e9 + np.linspace(0, 60, 80)

    def peak(p):
        return p[0] / (1 + ((t - p[1]) / p[2]) ** 2)

    data = peak([5, 1.7e9 + 27, 4])
    result = minimize(lambda p: np.sum((peak(p) - data) ** 2), [4, 1.7e9 + 30, 5], seed=seed)
    assert result.success
    assert result.x - [0, 1.7e9, 0] == pytest.approx([5, 27, 4], abs=1e-5)
    assert result.history.best_so_far[120] < 1e-6


@seeds
def test_a_capacitance_started_at_zero(seed):
    result = minimize(lambda x: (x[0] - 1) ** 2 + np.log1p((x[1] / 1e-12 - 2) ** 2) + 1, [0, 0], seed=seed)
    assert (result.success, result.fun) == (True, pytest.approx(1, abs=1e-9))


@seeds
@pytest.mark.parametrize("size", [1e9, 1e18, 1e-18])
def test_one_odd_variable_among_many(seed, size):
    sizes = np.where(np.arange(15) == 9, size, 1)
    result = minimize(lambda x: sphere(x / sizes) + 1, np.zeros(15), seed=seed)
    assert (result.success, result.fun) == (True, pytest.approx(1, abs=1e-9))


@seeds
def test_logistic_regression_on_a_raw_covariate(seed):
    rng = np.random.default_rng(seed)
    scaled = np.column_stack([np.ones(200), rng.standard_normal((200, 2)), rng.uniform(0.2, 2, 200)])
    labels = np.where(rng.random(200) < 1 / (1 + np.exp(-scaled @ [-2, 1, -1, 2])), 1, -1)

    def loss(w):
        return np.logaddexp(0, -labels * (scaled @ w)).sum()

    result = minimize(lambda w: loss(w * [1, 1, 1, 1e8]), np.zeros(4), seed=seed)
    assert (result.success, result.fun) == (True, pytest.approx(optimize.minimize(loss, np.zeros(4)).fun, rel=1e-8))


@pytest.mark.parametrize("n", [4, 14])
def test_an_origin_or_a_unit_changes_the_cost_little_and_the_answer_not_at_all(n):
    bowl, rng = quadratic(n), np.random.default_rng(n)

    def cost(unit, origin):
        result = minimize(lambda x: 1 + bowl(x / unit - origin), origin * unit, restarts=False, seed=0)
        assert (result.success, result.fun) == (True, pytest.approx(1, abs=1e-7))
        return result.nfev

    plain = cost(np.ones(n), np.zeros(n))
    for _ in range(4):
        assert (
            cost(10.0 ** rng.integers(-12, 12, n), 10.0 ** rng.integers(8, size=n) * (rng.random(n) < 0.5)) < 3 * plain
        )


@seeds
def test_an_absolute_value_across_the_way(seed):
    result = minimize(lambda x: 100 * abs(x[1] - 2 * x[0]) + (x[0] - 3) ** 2, [0, 0], seed=seed)
    assert result.success
    assert result.fun < 1e-4
    assert "kink" in result.message


@seeds
def test_least_absolute_errors_against_the_years(seed):
    rng, years = np.random.default_rng(seed), np.arange(1990, 2020)
    values, line = 14 + 0.03 * (years - 1990) + 0.1 * rng.standard_normal(30), cp.Variable(2)
    least = cp.Problem(cp.Minimize(cp.norm1(line[0] + line[1] * years - values))).solve(solver="HIGHS")
    result = minimize(lambda p: np.abs(p[0] + p[1] * years - values).sum(), [0, 0], seed=seed)
    assert result.fun == pytest.approx(least, rel=1e-4)


@seeds
@pytest.mark.parametrize("start", [(5, 3, 0), (-20, 7, 0)])
def test_a_minimax_problem_from_far_outside(seed, start):
    roots = np.exp(2j * np.pi * np.arange(3) / 3)
    limits = NonlinearConstraint(lambda x: np.abs(x[0] + 1j * x[1] - roots) ** 4 - x[2], -np.inf, 0)
    result = minimize(lambda x: x[2], start, constraints=limits, maxfev=600, seed=seed)
    assert (result.success, result.fun) == (True, pytest.approx(1, abs=1e-5))
    assert result.history.best_so_far[:200][-1] < 1.001


@seeds
@pytest.mark.parametrize("form", ["limit", "difference", "tiny", "huge"])
def test_a_small_cap_holds_to_its_own_size(seed, form):
    rng = np.random.default_rng(seed)
    loadings, returns = rng.normal(0.005, 0.01, (6, 6)) / 2, rng.uniform(1e-4, 1e-3, 6)
    w, unit = cp.Variable(6, nonneg=True), {"tiny": 1e-12, "huge": 1e16}.get(form, 1)
    most = cp.Problem(cp.Maximize(1e3 * returns @ w), [cp.sum(w) == 1, cp.norm(100 * loadings @ w) <= 0.5**0.5]).solve()

    def variance(x):
        return np.sum((loadings @ x) ** 2)

    cap = {"type": "ineq", "fun": lambda x: unit * (5e-5 - variance(x))}
    limits = [
        LinearConstraint(np.ones(6), 1, 1),
        NonlinearConstraint(variance, -np.inf, 5e-5) if form == "limit" else cap,
    ]
    result = minimize(returns.dot, np.full(6, 1 / 6), bounds=[(0, 1)] * 6, constraints=limits, maximize=True, seed=seed)
    assert result.success
    assert variance(result.x) <= 5e-5 * (1 + 1e-5)
    assert 1e3 * result.fun == pytest.approx(most, rel=1e-5)
    assert result.fun == result.history.best_so_far[-1]


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("misfit", [0.0, 0.05])
def test_a_restart_does_not_swap_in_a_mirror_image(seed, misfit):
    t = np.linspace(-3, 3, 40)
    data = 2 * np.exp(-((t / 0.8) ** 2)) + misfit * np.cos(9 * t)
    result = minimize(lambda p: np.sum((p[0] * np.exp(-((t / p[1]) ** 2)) - data) ** 2), [1, 0.6], seed=seed)
    assert result.success
    assert result.x == pytest.approx([2, 0.8], abs=0.01)


def test_noise_that_is_clipped_at_zero():
    for seed in range(25):
        rng = np.random.default_rng(seed)
        result = minimize(
            lambda x, rng=rng: max(0, x @ x + rng.normal(0, 0.3)), [1, 1], noisy=True, maxfev=250, seed=seed
        )
        assert result.x @ result.x < 1


@pytest.mark.parametrize("n", [2, 14])
def test_a_wall_of_failures_is_no_minimum(n):
    result = minimize(lambda x: np.nan if x[0] > 0.8 else sphere(x), np.zeros(n), seed=0, restarts=False)
    assert result.status is Status.STALLED
    assert "evaluations fail" in result.message


def test_a_variable_that_does_nothing_is_probed_over_many_decades(record):
    result = minimize(fun := record(lambda x: sphere(x[:2])), np.zeros(3), seed=0, restarts=False)
    assert result.success
    assert np.abs(fun.points[:, 2]).max() > 1e12 > 10 > abs(result.x[2])


def test_a_budget_too_small_to_check_each_variable_proves_nothing():
    result = minimize(lambda x: (np.cos(np.arange(2000)) @ x - 1) ** 2, np.zeros(2000), maxfev=1000, seed=0)
    assert (result.status, result.fun < 1e-12) == (Status.STALLED, True)
    assert "raise maxfev" in result.message


@pytest.mark.parametrize("n", [3, 14])
def test_a_level_floor_is_a_minimum_and_a_stair_is_not(n):
    floor = minimize(lambda x: np.maximum(np.abs(x - 2) - 0.5, 0).sum(), np.zeros(n), restarts=False, seed=0)
    assert (floor.success, floor.fun) == (True, pytest.approx(0, abs=1e-5))
    assert not minimize(lambda x: np.floor(np.abs(x - 2.3)).sum(), np.zeros(n), restarts=False, seed=0).success
