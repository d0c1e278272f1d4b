"""The loop as a whole: restarts, and batches for many workers."""

import numpy as np

from rtrdfo import Optimizer, Status, minimize
from tests.search.support import quadratic


def test_restarts_leave_a_poor_minimum_and_can_be_turned_off():
    def wells(x):
        return (x[0] ** 2 - 1) ** 2 + 0.3 * x[0] + x[1] ** 2

    single, many = (minimize(wells, [1.3, 0.4], restarts=flag, seed=0) for flag in (False, True))
    assert single.success and many.success
    assert many.x[0] < 0 < single.x[0]


def test_sixteen_workers_need_a_tenth_of_the_rounds():
    fun, rounds = quadratic(100), {}
    for width in 1, 16:
        search, rounds[width] = Optimizer(np.zeros(100), target=1e-3 * fun(np.zeros(100)), width=width, seed=0), 0
        while not search.done:
            points = search.ask(width)
            search.tell(points, [fun(x) for x in points])
            rounds[width] += 1
        assert search.result().status == Status.TARGET
    assert rounds[16] <= rounds[1] / 10
