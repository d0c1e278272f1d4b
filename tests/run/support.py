"""Objectives and scripted searches that the tests of the run layer share."""

import numpy as np

from rtrdfo.search.protocol import Batch, Iteration, Progress


def sphere(x):
    return float(((x - 1) ** 2).sum())


def rosenbrock(x):
    return float((100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum())


class Spy:
    """Notes every call of a function. From call number `fail_at` on, counted from 1, it raises `error`."""

    def __init__(self, fun=rosenbrock, fail_at=None, error=None):
        self.fun, self.fail_at, self.error = fun, fail_at, error
        self.points, self.values = [], []

    def __call__(self, x, *args):
        if len(self.points) + 1 == self.fail_at:
            raise self.error
        self.points.append(x.copy())
        self.values.append(self.fun(x, *args))
        return self.values[-1]

    def __len__(self):
        return len(self.points)


def batch_of(points):
    return Batch(len(points), lambda place: np.array(points[place], dtype=float))


class ScriptedDriver:
    """Stands in for the search with a generator function, which reads `budget` and `offers` and writes `progress`."""

    def __init__(self, script, region, options, rng):
        self.budget, self.offers, self.progress = None, [], Progress()
        self._batches = script(region, self, rng)

    def step(self, budget, values, offers):
        self.budget, self.offers, self.progress = budget, [*self.offers, *offers], self.progress._replace(iterations=())
        try:
            return self._batches.send(values), self.progress
        except StopIteration as end:
            return end.value, self.progress


def random_search(region, driver, rng):
    """Batches of six around the best point, for ever. It stands in where a test must know the batches."""
    x, best, nfev = region.start, np.inf, 0
    if not any(np.array_equal(point, x) for point, _ in driver.offers):
        best, nfev = (yield batch_of([x])).fun[0], 1
    while True:
        while driver.offers:
            point, values = driver.offers.pop()
            if values.fun[0] < best:
                x, best = point, values.fun[0]
        points = x + 0.1 * rng.standard_normal((6, x.size))
        fun = (yield batch_of(points)).fun
        nfev += 6
        if fun.min() < best:
            x, best = points[fun.argmin()], fun.min()
        driver.progress = Progress(((Iteration(nfev, best, 0.0, 0.1, 1, np.nan, 0.0, 1.0), None),))


def finish(optimizer, fun=rosenbrock, k=1):
    optimizer.tell(optimizer.pending(), [fun(x) for x in optimizer.pending()])
    while not optimizer.done:
        points = optimizer.ask(k)
        optimizer.tell(points, [fun(x) for x in points])
    return optimizer.result()


def assert_same(result, expected):
    for key in ("x", "fun", "nfev", "nit", "status", "maxcv"):
        np.testing.assert_array_equal(result[key], expected[key], err_msg=key)
    for field in ("fun", "maxcv", "constraints", "x", "best", "iterations"):
        np.testing.assert_array_equal(getattr(result.history, field), getattr(expected.history, field), err_msg=field)
