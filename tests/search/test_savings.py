"""Parts of the loop that save evaluations, each against the same run without it."""

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import rtrdfo
from rtrdfo.bench import families
from rtrdfo.search.local.models.quasi_newton import multigrid
from rtrdfo.search.local.models.subspace import model as subspace
from rtrdfo.search.local.steps import restoration


def steering(n):
    """A cost of n time steps, and its minimum from the normal equations."""
    aim, sums = np.sin(np.linspace(0, 5, n)), np.tri(n) / n
    best = np.linalg.solve(sums.T @ sums + 1e-2 * np.eye(n), sums.T @ aim)

    def cost(u):
        return np.mean((np.cumsum(u) / n - aim) ** 2) + 1e-2 * np.mean(u**2)

    return cost, cost(best)


def test_time_steps_are_solved_in_fewer_evaluations_than_there_are_steps():
    cost, least = steering(1000)
    assert rtrdfo.minimize(cost, np.zeros(1000), maxfev=500, seed=0).fun == pytest.approx(least, rel=1e-3)
    order = np.random.default_rng(0).permutation(1000)
    assert rtrdfo.minimize(lambda u: cost(u[order]), np.zeros(1000), maxfev=500, seed=0).fun > 1.5 * least


def test_a_variable_that_the_grid_passes_over_is_still_solved():
    aim = np.sin(np.linspace(0, 3, 100)) + 5 * (np.arange(100) == 37)
    result = rtrdfo.minimize(lambda x: np.sum((x - aim) ** 2), np.zeros(100), restarts=False, seed=0)
    assert result.success and result.x == pytest.approx(aim, abs=1e-5)


def test_variables_in_no_order_lose_no_evaluation_to_the_grids(monkeypatch):
    aim = np.random.default_rng(0).standard_normal(60)

    def run():
        return rtrdfo.minimize(lambda x: np.sum(np.cosh(x - aim)), np.zeros(60), target=60 + 1e-6, seed=0).nfev

    with_grids = run()
    monkeypatch.setattr(multigrid, "MIN_GRID_SIZE", np.inf)
    assert with_grids == run()


def test_a_sketch_that_is_soon_outgrown_is_undone(monkeypatch):
    case = families.smooth("schwefel", 300, "rotated", 6000, 2)

    def run():
        return rtrdfo.minimize(case.fun, case.x0, maxfev=case.budget, seed=0)

    undone = run().fun
    monkeypatch.setattr(subspace, "MAX_UNDONE_COST", 0)
    assert undone < run().fun / 3


def test_a_run_that_ends_outside_a_curved_equality_has_a_good_point_on_it(monkeypatch):
    weights = np.geomspace(1, 100, 30)
    sphere = NonlinearConstraint(lambda x: x @ x, 30, 30)

    def gap():
        return rtrdfo.minimize(lambda x: weights @ x**2, np.ones(30), constraints=sphere, maxfev=400, seed=0).fun - 30

    landed = gap()
    monkeypatch.setattr(restoration, "MAX_TRIALS", 0)
    assert 0 < landed < gap() / 10
