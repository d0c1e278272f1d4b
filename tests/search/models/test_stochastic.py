"""Noisy and rugged functions."""

import numpy as np
import pytest

from rtrdfo import minimize
from tests.search.support import quadratic


def test_wide_probes_see_through_ripples():
    def rastrigin(x):
        return np.sum(x**2 + 10 * (1 - np.cos(2 * np.pi * x)))

    x0 = np.random.default_rng(0).uniform(-4.5, 4.5, 40)
    result = minimize(rastrigin, x0, bounds=[(-5, 5)] * 40, restarts=False, maxfev=3000, seed=0)
    assert result.fun < 0.5 * rastrigin(np.round(x0))  # the nearest minimum


@pytest.mark.parametrize("n", [3, 20])
def test_additive_noise_is_measured_and_averaged_out(n):
    rng, true = np.random.default_rng(0), quadratic(n, 10.0)
    result = minimize(lambda x: true(x) + 0.1 * rng.standard_normal(), np.zeros(n), noisy=True, maxfev=100 * n, seed=0)
    assert true(result.x) < 0.02
    assert abs(result.fun - true(result.x)) < 0.15
    assert result.fun > result.history.fun.min()
    assert float(result.message.split("noise of about ")[1].split(",")[0]) == pytest.approx(0.1, rel=0.7)


@pytest.mark.parametrize("n", [3, 20])
def test_relative_noise_fades_with_the_value(n):
    rng, true = np.random.default_rng(0), quadratic(n, 10.0)
    result = minimize(lambda x: true(x) * rng.normal(1, 0.02), np.zeros(n), noisy=True, maxfev=100 * n, seed=0)
    assert true(result.x) < 1e-8


@pytest.mark.parametrize("n", [3, 20])
def test_noise_is_noticed_without_the_flag(n):
    rng, true = np.random.default_rng(0), quadratic(n, 10.0)
    result = minimize(lambda x: true(x) + 0.01 * rng.standard_normal(), np.zeros(n), maxfev=150 * n, seed=0)
    assert "noisy=True" in result.message
    assert true(result.x) < 0.03
