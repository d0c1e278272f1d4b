"""Logarithms of the variables that are searched by ratios."""

import numpy as np

from rtrdfo._types import Array
from rtrdfo.search.protocol import Problem

MAX_EXPONENT = 600.0  # its exponential is still finite


class LogTransform:
    """Maps a logarithmic variable to ``1 + log(x / start)``, which rounds as x does, and leaves the others alone.

    A variable in a linear constraint stays as it is, since the constraint would bend.
    """

    def __init__(self, problem: Problem, start: Array) -> None:
        is_in_row = np.abs(problem.rows).sum(axis=0) > 0
        self.is_log = problem.kinds()[1] & (problem.lower < problem.upper) & ~is_in_row
        self._log = np.flatnonzero(self.is_log)
        self._start = start[self._log]
        bounds = np.array([problem.lower, problem.upper])
        self._bounds, self._images = bounds[:, self._log], self.forward(bounds)[:, self._log]

    def forward(self, x: Array) -> Array:
        """Of one point, or of each row. Without logarithms it is not copied."""
        if self._log.size:
            x = x.copy()
            x[..., self._log] = 1 + np.log(x[..., self._log] / self._start)
        return x

    def backward(self, u: Array) -> Array:
        """In place. A point on a bound stays exactly on it."""
        if self._log.size:
            (lower, upper) = self._bounds
            (low, high) = self._images
            logs = u[self._log]
            x = np.clip(self._start * np.exp(np.minimum(logs - 1, MAX_EXPONENT)), lower, upper)
            u[self._log] = np.where(logs <= low, lower, np.where(logs >= high, upper, x))
        return u

    def rates(self, x: Array) -> Array:
        """The derivative of each variable in its image."""
        return np.where(self.is_log, x, 1.0)
