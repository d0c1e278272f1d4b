"""The projected subproblem gives the steps of `minimize`."""

import numpy as np
import pytest

from rtrdfo import minimize
from rtrdfo.projections import FAMILIES
from rtrdfo.search.local.steps import subproblem
from tests.search.support import quadratic


def test_the_step_is_the_lifted_solution_of_a_projected_subproblem(spy, record):
    answers, fun = spy(subproblem, "solve_unchecked"), record(quadratic(60))
    result = minimize(fun, np.zeros(60), bounds=[(-1, 1)] * 60, scale=1.0, maxfev=600, seed=0)
    assert [iteration.dim for iteration in result.history.iterations] == [answer.dim for answer in answers]
    assert all(1 <= answer.dim < 30 for answer in answers)
    assert np.isclose(fun.points, answers[0].x).all(axis=1).any()
    for iteration, answer in zip(result.history.iterations, answers, strict=True):
        assert iteration.bound == answer.value - answer.lower_bound <= 2e-3 * -answer.lower_bound


@pytest.mark.parametrize("projection", FAMILIES)
def test_a_blind_projection_descends_but_trails_the_grown_one(projection):
    fun, options = quadratic(60), {"maxfev": 900, "projection": projection, "seed": 0}
    blind = minimize(fun, np.zeros(60), guided=False, dim=12, **options)
    assert {iteration.dim for iteration in blind.history.iterations} == {12}
    assert 100 * minimize(fun, np.zeros(60), **options).fun < blind.fun < 0.7 * fun(np.zeros(60))
