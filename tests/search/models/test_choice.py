"""Which fitter serves which problem."""

import numpy as np
import pytest

from rtrdfo import minimize
from tests.search.support import quadratic


@pytest.mark.parametrize("n", [4, 40])
def test_a_linear_surrogate_descends_but_trails_the_quadratic_one(n):
    fun = quadratic(n)
    linear, default = (minimize(fun, np.zeros(n), model=m, maxfev=30 * n, seed=0).fun for m in ("linear", "quadratic"))
    assert 100 * default < linear < 0.05 * fun(np.zeros(n))


def test_few_variables_reuse_past_points():
    """A quadratic in five variables has 21 coefficients."""
    assert minimize(quadratic(5, 1e3), np.zeros(5), maxfev=50, seed=0).fun < 1e-8


@pytest.mark.parametrize("n", [10, 11, 200, 201])
def test_no_cliff_where_the_fitters_change(n):
    fun = quadratic(n, 10.0)
    assert minimize(fun, np.zeros(n), maxfev=20 * n, seed=0).fun < 1e-7 * fun(np.zeros(n))
