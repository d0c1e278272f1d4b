"""Surrogates from fewer probes than variables."""

import tracemalloc

import numpy as np
import pytest

from rtrdfo import Status, minimize
from rtrdfo.search.local.models.subspace import model as sketch
from rtrdfo.search.local.models.subspace.rank import has_high_rank
from tests.search.support import hidden


@pytest.mark.parametrize("maxfev", [600, 5000])
def test_a_sketch_finds_few_directions_for_less_than_one_gradient(maxfev, spy):
    verdicts = spy(sketch, "in_subspace")
    result = minimize(hidden(1000, 5), np.zeros(1000), maxfev=maxfev, target=1e-8, seed=0)
    assert result.status == Status.TARGET
    assert result.nfev < 500
    assert len(verdicts) >= 4


def test_a_sketch_soon_gives_way_where_every_direction_matters():
    weights = np.linspace(1, 2, 1000)
    result = minimize(lambda x: weights @ (x - 1) ** 2, np.zeros(1000), maxfev=4000, seed=0)
    best = result.history.best_so_far / weights.sum()
    assert best[600] < 0.7  # from a step in the middle of the first gradient
    assert best[1100] < 0.05


@pytest.mark.parametrize(("rank", "expected"), [(8, False), (2000, True)])
def test_rank_shows_in_the_slopes_after_one_step(rank, expected):
    rng = np.random.default_rng(0)
    images, residual = rng.standard_normal((8, rank)), rng.standard_normal(rank)
    before = images @ residual
    assert has_high_rank(before, images @ (residual - before @ images / rank)) == expected


def test_a_hundred_thousand_variables_fit_in_little_memory():
    n = 100_000
    fun = hidden(n, 2)
    tracemalloc.start()
    result = minimize(fun, np.zeros(n), maxfev=150, seed=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6
    assert result.fun < 1e-4
