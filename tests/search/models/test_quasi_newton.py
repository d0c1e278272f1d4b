"""LimitedMemoryBFGS from past gradients."""

import numpy as np
import pytest

from rtrdfo.search.local.models.quasi_newton.curvature import LimitedMemoryBFGS
from rtrdfo.search.local.models.quasi_newton.diagonal import DiagonalEstimates


def test_the_compact_curvature_is_bfgs():
    rng, n = np.random.default_rng(0), 7
    truth, diagonal = np.diag(np.arange(1.0, n + 1)) + 0.5, rng.uniform(1, 3, n)
    curvature, naive = LimitedMemoryBFGS(1.0, n), np.diag(diagonal)
    for s in rng.standard_normal((4, n)):
        y, expected = truth @ s, naive @ s
        curvature.add(s, y, expected, damped=False)
        naive += np.outer(y, y) / (s @ y) - np.outer(expected, expected) / (s @ expected)
    gradient = rng.standard_normal(n)
    assert 2 * (curvature.model(diagonal) @ gradient) == pytest.approx(naive @ gradient)
    assert curvature.newton(diagonal[None], gradient)[0] == pytest.approx(-np.linalg.solve(naive, gradient))


def test_two_pairs_reveal_and_confirm_a_separable_hessian():
    truth, shapes = np.geomspace(1, 1e3, 20), DiagonalEstimates(20)
    for step in np.random.default_rng(0).uniform(0.5, 2, (2, 20)):
        length = np.sqrt(step @ (truth * step))
        shapes.learn(step / length, truth * step / length)
    assert shapes.ranked()[0] == pytest.approx(truth, rel=1e-2)
