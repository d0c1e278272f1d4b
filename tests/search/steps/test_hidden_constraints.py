"""Regions in which evaluations fail."""

import numpy as np
import pytest

from rtrdfo import minimize
from tests.search.support import sizes, sphere


@sizes
@pytest.mark.parametrize("marker", [np.nan, np.inf, 1e300, 1e20])
def test_a_region_of_failures(n, marker):
    result = minimize(lambda x: marker if x[0] > 0.8 else sphere(x), np.zeros(n), seed=0)
    assert result.fun == pytest.approx(0.04, rel=0.01)


@sizes
@pytest.mark.parametrize("shape", ["plane", "ball"])
def test_failures_beyond_an_oblique_boundary(n, shape):
    normal, centre = np.linspace(1, 2, n) / np.linalg.norm(np.linspace(1, 2, n)), np.linspace(-0.2, 0.2, n)
    radius = np.linalg.norm(1 - centre) - 0.5

    def fun(x):
        fails = normal @ (x - 1) > -0.5 if shape == "plane" else np.linalg.norm(x - centre) > radius
        return np.nan if fails else sphere(x)

    assert minimize(fun, np.zeros(n), seed=0).fun == pytest.approx(0.25, rel=0.01)
