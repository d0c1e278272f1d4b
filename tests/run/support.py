"""Objectives and scripted searches that the tests of the run layer share."""

import numpy as np

from rtrdfo.search.protocol import Batch, Iteration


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


def random_search(region, options, link, rng):
    """Batches of six around the best point, for ever. It stands in where a test must know the batches."""
    x, best, nfev = region.start, np.inf, 0
    if not any(np.array_equal(point, x) for point, _ in link.offered):
        best, nfev = (yield batch_of([x])).fun[0], 1
    while True:
        while link.offered:
            point, values = link.offered.pop()
            if values.fun[0] < best:
                x, best = point, values.fun[0]
        points = x + 0.1 * rng.standard_normal((6, x.size))
        fun = (yield batch_of(points)).fun
        nfev += 6
        if fun.min() < best:
            x, best = points[fun.argmin()], fun.min()
        link.iterations.append(Iteration(nfev, best, 0.0, 0.1, 1, np.nan, 0.0, 1.0))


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
