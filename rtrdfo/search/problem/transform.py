"""The continuous problem that is left when the whole variables are held, with logarithms where they were asked for."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from rtrdfo._matrices import rescale
from rtrdfo._types import Array
from rtrdfo.search.problem.region import Region
from rtrdfo.search.problem.scales import BOX_SHARE
from rtrdfo.search.protocol import Options, Problem, Slopes


class Section:
    """Its variables are the user's, except that a logarithmic one is ``1 + log(x / start)``, which rounds as x does.

    A variable in a linear constraint stays as it is, since the constraint would bend.
    """

    def __init__(self, problem: Problem, start: Array, scale: Array | None) -> None:
        """`scale` is the length of a first step, in the user's variables."""
        steps, log, _ = problem.kinds()
        self._held, self._start = steps > 0, start
        self._log = log = log & ~self._held & (np.abs(problem.rows).sum(axis=0) == 0)
        self._bounds = np.where(self._held, start, [problem.lower, problem.upper])
        self._limits = lower, upper = self.inward(self._bounds)
        inner = Problem(self.inward(start), lower, upper, problem.rows, problem.row_lower, problem.row_upper)
        self.region = region = Region(inner, None if scale is None else scale / self._rates(start))
        if scale is None and log.any():  # the start says nothing of the size of a logarithm
            units = np.minimum(BOX_SHARE * (upper - lower), np.where(np.isfinite(upper), np.inf, 1.0))
            self.region = region.rescaled(np.where(log[region.free], units[region.free] / region.unit, 1.0))

    def holds(self, x: Array) -> bool:
        return bool((x == self._start)[self._held].all())

    def inward(self, x: Array) -> Array:
        u = x.copy()
        u[..., self._log] = 1 + np.log(x[..., self._log] / self._start[self._log])
        return u

    def outward(self, u: Array) -> Array:
        """In place. A point on a bound stays exactly on it."""
        if (log := self._log).any():
            (lower, upper), (low, high) = self._bounds[:, log], self._limits[:, log]
            x = np.clip(self._start[log] * np.exp(np.minimum(u[log] - 1, 600.0)), lower, upper)
            u[log] = np.where(u[log] <= low, lower, np.where(u[log] >= high, upper, x))
        return u

    def options(self, options: Options) -> Options:
        if options.directions is None:
            return options
        return replace(options, directions=options.directions / self._rates(self._start))

    def slopes(self, slopes: Slopes) -> Slopes:
        """In the user's variables."""
        matrix, left, right, gradient, errors, normals, sides, u = slopes
        factors = 1 / self._rates(x := self._start if u is None else self.outward(u))
        matrix = None if matrix is None else rescale(matrix, columns=factors)
        normals = sparse.csr_array(rescale(normals, columns=factors))
        return Slopes(matrix, left, right * factors, gradient * factors, errors * factors, normals, sides, x)

    def _rates(self, x: Array) -> Array:
        return np.where(self._log, x, 1.0)
