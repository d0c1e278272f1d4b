"""Objectives and boxes that break other solvers, at a size for interpolation and at one for gradients."""

import zlib

import numpy as np
import pytest

from rtrdfo import Status, minimize
from tests.search.support import sizes, sphere


@sizes
def test_a_function_that_raises_outside_its_box(n):
    def fun(x):
        if (x < 0).any() or (x > 4).any():
            raise ValueError(x)
        return np.sqrt(x).sum() + sphere(x)

    result = minimize(fun, np.full(n, 2.0), bounds=[(0, 4)] * n, seed=0)
    assert result.fun == pytest.approx(n * 0.92665823, rel=1e-7)


@sizes
@pytest.mark.parametrize("start", [2.0, 2.3, 3.0])
def test_a_minimum_in_a_corner_is_exact(n, start):
    result = minimize(sphere, np.full(n, start), bounds=[(2, 3)] * n, seed=0)
    assert result.success
    assert (result.x == 2).all()
    assert result.fun == n


@sizes
@pytest.mark.parametrize("corner", [-0.3, 1.7])
def test_a_start_in_a_corner(n, corner):
    result = minimize(sphere, np.full(n, corner), bounds=[(-0.3, 1.7)] * n, seed=0)
    assert result.success
    assert result.x == pytest.approx(1, abs=1e-6)


@sizes
def test_fixed_variables_stay_put(n, record):
    fun = record(sphere)
    result = minimize(fun, np.full(n + 1, 0.3), bounds=[(0.3, 0.3)] + [(None, None)] * n, seed=0)
    assert (fun.points[:, 0] == 0.3).all()
    assert result.fun == pytest.approx(0.49)


def test_all_variables_fixed():
    result = minimize(sphere, [2, 3], bounds=[(2, 2), (3, 3)])
    assert (result.success, result.nfev, result.fun) == (True, 1, 5)


@sizes
@pytest.mark.parametrize(("factor", "offset"), [(1e18, 0), (1e-18, 0), (1, 1e6)])
def test_the_scale_of_the_values_does_not_matter(n, factor, offset):
    weights = np.linspace(1, 5, n)
    result = minimize(lambda x: factor * (weights @ (x - 0.9) ** 2) + offset, np.zeros(n), seed=0)
    assert result.success
    assert result.x == pytest.approx(0.9, abs=1e-4)


@pytest.mark.parametrize("n", [10, 40, 250])
@pytest.mark.parametrize("coarsen", [lambda f, x: f(x.astype(np.float32)), lambda f, x: round(f(x), 4)])
def test_coarse_values_need_no_flag(n, coarsen):
    def true(x):
        return np.sum(np.linspace(1, 3, n, dtype=x.dtype) * (x - 0.937) ** 2)

    result = minimize(lambda x: coarsen(true, x), np.zeros(n), maxfev=60 * n, seed=0)
    assert true(result.x) < 1e-3


@sizes
def test_a_start_that_fails(n):
    result = minimize(lambda x: sphere(x) if x.any() else np.nan, np.zeros(n), seed=0)
    assert result.success
    assert result.fun < 1e-10


@sizes
@pytest.mark.parametrize("repeatable", [False, True])
def test_failures_at_random(n, repeatable):
    rng, weights = np.random.default_rng(1), np.linspace(1, 9, n)

    def fun(x):
        luck = zlib.crc32(x.tobytes()) / 2**32 if repeatable else rng.random()
        return np.nan if luck < 0.1 else weights @ (x - 0.9) ** 2 + (x[0] - x[1]) ** 4

    result = minimize(fun, np.zeros(n), seed=0)
    assert result.success
    assert result.fun < 1e-9


@sizes
def test_failures_everywhere(n):
    result = minimize(lambda x: np.nan, np.zeros(n), seed=0)
    assert (result.success, result.status) == (False, Status.ALL_FAILED)
    assert "NaN" in result.message


@pytest.mark.parametrize("n", [1, 5, 30, 600])
@pytest.mark.parametrize("value", [0.0, 3.0])
def test_a_constant_ends_promptly(n, value):
    result = minimize(lambda x: value, np.zeros(n), seed=0)
    assert result.status == Status.FLAT
    assert result.nfev < 50 * (n + 1)


@pytest.mark.parametrize("n", [1, 5, 30, 600])
def test_an_easy_problem_ends_promptly(n):
    result = minimize(sphere, np.full(n, 0.3), seed=0)
    assert result.success
    assert result.nfev < 50 * (n + 1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("n", [1, 3, 30])
@pytest.mark.parametrize("fun", [np.sum, lambda x: -x @ x, lambda x: x[0] + x[1:] @ x[1:]])
def test_unbounded_below(n, fun):
    result = minimize(fun, np.full(n, 0.1), maxfev=100 * (n + 1), seed=0)
    assert result.status in (Status.UNBOUNDED, Status.MAXFEV)
    assert result.fun < -1e4


@sizes
@pytest.mark.parametrize("fun", [sphere, lambda x: np.abs(x - 0.3).sum(), lambda x: 1.0])
def test_tolerances_of_zero_end(n, fun):
    result = minimize(fun, np.zeros(n), xtol=0, ftol=0, maxfev=60 * n, seed=0)
    assert result.nfev <= 60 * n
    assert result.fun <= fun(np.zeros(n))


@sizes
def test_a_start_at_the_minimum_is_kept(n):
    result = minimize(sphere, np.ones(n), seed=0)
    assert result.success
    assert result.fun == 0


@sizes
def test_a_start_on_a_saddle_is_left(n):
    result = minimize(lambda x: (x[0] ** 2 - 1) ** 2 + x[1:] @ x[1:], np.zeros(n), seed=0)
    assert result.fun < 1e-10


@sizes
def test_kinks(n):
    best = np.linspace(-0.7, 0.9, n)
    assert minimize(lambda x: np.abs(x - best).sum(), np.zeros(n), maxfev=200 * n, seed=0).fun < 1e-3


@sizes
def test_steps(n):
    best = np.linspace(-4, 3, n)
    assert minimize(lambda x: np.sum(np.floor(2 * np.abs(x - best))), np.zeros(n), maxfev=200 * n, seed=0).fun <= n / 10


@pytest.mark.parametrize("start", [-0.8, -1.0, -1.2])
def test_huge_values_near_the_start_do_not_slow_the_end(start):
    """CUTEst's CLIFF, whose first values reach 1e17 and whose least curvature is 2e-4."""

    def cliff(x):
        return np.exp(20 * (x[0] - x[1])) - x[0] + x[1] + (0.01 * x[0] - 0.03) ** 2

    result = minimize(cliff, [0, start], maxfev=200, seed=0)
    assert result.fun == pytest.approx((1 + np.log(20)) / 20, abs=1e-10)
