"""Variables whose size the start does not tell."""

import numpy as np
import pytest

from rtrdfo import minimize
from tests.search.support import sizes, sphere


@pytest.mark.parametrize("n", [3, 20])
@pytest.mark.parametrize("size", [1e-6, 1e-9])
def test_minute_variables_are_found_from_a_start_of_zero(n, size):
    best = np.linspace(1, 3, n) * np.where(np.arange(n) % 2, size, 1)
    result = minimize(lambda x: 1 + np.sum((x / best - 1) ** 2) + np.sum(np.diff(x / best) ** 2), np.zeros(n), seed=0)
    assert result.x == pytest.approx(best, rel=1e-5, abs=0)


@pytest.mark.parametrize("copies", [1, 8])
def test_each_variable_is_searched_on_its_own_scale(copies):
    best = np.tile([3e-10, 7.0, -2.0, 5.0], copies)
    bounds = [(0, 1e-9), (-1e30, 1e30), (None, None), (-np.inf, np.inf)] * copies
    result = minimize(lambda x: sphere(x / best), np.zeros(best.size), bounds=bounds, seed=0)
    assert result.x == pytest.approx(best, rel=1e-5, abs=0)


@pytest.mark.parametrize("copies", [1, 10])
def test_variables_twelve_orders_apart(copies):
    best = np.tile([1e-6, 1e6], copies)
    result = minimize(lambda x: sphere(x / best) + sphere(x / best) ** 2, 2 * best, seed=0)
    assert result.x == pytest.approx(best, rel=1e-5, abs=0)


@sizes
@pytest.mark.parametrize("start", [1e-12, 1e-7, 1e6])
def test_a_start_whose_size_misleads(n, start):
    for x0 in np.append(start, np.full(n - 1, 2.0)), np.full(n, start):
        assert minimize(sphere, x0, seed=0).x == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("n", [6, 60])
@pytest.mark.parametrize("kept", [0, 1, 4])
def test_tiny_starts_that_stand_for_zero(n, kept):
    start = np.linspace(0.3, 0.6, n) * np.where(np.arange(n) < kept, 1, 1e-8)
    result = minimize(lambda x: np.sum(np.cosh(x - 1)) + np.sum(x - 1) ** 4, start, maxfev=50 * n, seed=0)
    assert result.x == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("n", [5, 30])
def test_a_tiny_start_among_small_ones(n):
    start = np.linspace(0.3, 0.6, n) * np.where(np.arange(n) % 4, 1e-4, 1e-13)
    result = minimize(lambda x: np.sum(np.cosh(1e4 * x - 1)), start, maxfev=20 * n, seed=0)
    assert result.x == pytest.approx(1e-4, rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_variable_near_zero_is_not_minute_beside_small_ones(seed):
    rng = np.random.default_rng(seed)
    matrix, best = rng.standard_normal((9, 9)) + 3 * np.eye(9), np.append(0.03, rng.uniform(0.5, 2, 8))

    def fun(x):
        return np.sum((matrix @ (300 * x - best)) ** 2) + np.sum((300 * x - best) ** 4)

    assert minimize(fun, np.zeros(9), maxfev=500, seed=0).fun < 1e-8


def test_rounding_does_not_pass_for_a_bend_over_a_tiny_start():
    start = np.linspace(0.3, 0.6, 30) * np.where(np.arange(30) % 3, 1, 1e-6)
    result = minimize(lambda x: np.float32(np.sum((x - 1) ** 2)), start, maxfev=600, seed=0)
    assert result.x == pytest.approx(1, abs=1e-2)
