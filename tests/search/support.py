"""Functions that the tests of the search share."""

import numpy as np
import pytest


def quadratic(n, condition=30.0):
    """A rotated bowl whose least value is 0."""
    rng = np.random.default_rng(n)
    M = np.sqrt(np.geomspace(1, condition, n))[:, None] * np.linalg.qr(rng.standard_normal((n, n))).Q
    best = rng.standard_normal(n)
    return lambda x: float(np.sum((M @ (x - best)) ** 2))


def hidden(n, rank):
    """A bowl in `rank` directions, with the value `rank` at 0 and 0 at best."""
    directions = np.random.default_rng(n).standard_normal((rank, n)) / np.sqrt(n)
    return lambda x: float(np.sum((directions @ x - 1) ** 2))


def sphere(x):
    return float(np.sum((x - 1) ** 2))


sizes = pytest.mark.parametrize("n", [2, 5, 30])
