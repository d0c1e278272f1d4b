"""Coordinates in which each variable's range has length 1, for a model of the whole box."""

import numpy as np

from rtrdfo._grid import Grid
from rtrdfo._types import Array, Indices
from rtrdfo.search.problem.scales import BOX_SHARE, LOOSE_BOX_RATIO
from rtrdfo.search.protocol import Problem

MAX_RANGE = 1e12  # times the start's size: a wider range is only a way to write "no limit"


class UnitCube:
    """Normalizes the free variables. A coordinate is 0 at the start, and that of a choice is its option's position."""

    def __init__(self, problem: Problem, start: Array, free: Indices, scale: Array | None) -> None:
        self._start = start
        self.free = free
        self.n = free.size
        steps, log, unordered = problem.kinds()
        steps = steps[free]
        self._log = log[free]
        self.unordered = unordered[free]
        self._lower = problem.lower[free]
        self._upper = problem.upper[free]
        origin = start[free]
        self.is_discrete = discrete = steps > 0
        self.grid = Grid(self._lower[discrete], self._upper[discrete], problem.x0[free][discrete], steps[discrete])
        self._origin = np.where(self.unordered, 0.0, self._warp(origin))
        width = self._warp(self._upper) - self._warp(self._lower)
        size = np.maximum(np.abs(origin), 1.0)
        size = np.where(self._log, 1.0, np.maximum(size, 2 * steps))
        is_boxed = width < np.where(discrete | (not problem.has_start), MAX_RANGE, LOOSE_BOX_RATIO) * size
        self._span = np.where(is_boxed, width, size / BOX_SHARE)
        if scale is not None:
            asked = np.maximum(scale[free], steps) / np.where(self._log, origin, 1.0) / BOX_SHARE
            self._span = np.minimum(width, asked)
        self._span[self.unordered] = 1.0
        self.lengths = np.ones(start.size)  # in the user's variables, of a change of 1 in each coordinate, at the start
        self.lengths[free] = self.rates(start)
        self.is_boxed = bool((self._span >= width)[~self.unordered].all())  # it spans all that the bounds allow
        self.lower, self.upper = self.coordinates(np.array([problem.lower, problem.upper]))
        self._steps = np.where(self.unordered, 0.0, steps)
        self.counts = np.where(self.unordered, self._upper + 1, 1).astype(np.intp)  # of the features of each
        self.owners = np.repeat(np.arange(self.n), self.counts)
        self._options = np.arange(self.owners.size) - np.searchsorted(self.owners, self.owners)

    def _warp(self, values: Array) -> Array:
        return np.where(self._log, np.log(np.where(self._log, values, 1.0)), values) if self._log.any() else values

    def coordinates(self, points: Array) -> Array:
        return (self._warp(points[..., self.free]) - self._origin) / self._span

    def points(self, coordinates: Array) -> Array:
        """The nearest within the bounds and on the steps, as rows."""
        values = np.minimum(np.maximum(coordinates, self.lower), self.upper) * self._span + self._origin
        if self._log.any():
            values[:, self._log] = np.exp(np.minimum(values[:, self._log], 700.0))
        values = np.where(
            coordinates <= self.lower, self._lower, np.where(coordinates >= self.upper, self._upper, values)
        )
        values = np.minimum(np.maximum(values, self._lower), self._upper)
        values[:, self.is_discrete] = self.grid.nearest(values[:, self.is_discrete])
        points = np.repeat(self._start[None], len(coordinates), axis=0)
        points[:, self.free] = values
        return points

    def rates(self, x: Array) -> Array:
        """How fast each free variable changes with its coordinate, at x."""
        return self._span * np.where(self._log, x[self.free], 1.0)

    def strides(self, x: Array) -> Array:
        """How far one step at x moves each coordinate; 0 for a continuous variable or a choice."""
        return (
            np.where(self._log, np.log1p(self._steps / np.where(self._log, x[self.free], 1.0)), self._steps)
            / self._span
        )

    def features(self, coordinates: Array) -> Array:
        """The coordinates, with each choice as an indicator for each option, so that any two options are 1 apart."""
        if not self.unordered.any():
            return coordinates
        spread = coordinates[..., self.owners]
        return np.where(self.unordered[self.owners], (spread == self._options) * 0.5**0.5, spread)

    def spread(self, shares: Array) -> Array:
        """The coordinates at these shares of each range. Each discrete value has an equal share, the outer ones too."""
        low = np.maximum(self.lower, np.minimum(-0.5, self.upper - 1.0))
        high = np.minimum(self.upper, low + 1.0)
        ends = self.points(np.array([low, high]))
        low = low - self.strides(ends[0]) / 2
        high = high + self.strides(ends[1]) / 2
        return np.where(self.unordered, np.floor(shares * self.counts), low + shares * (high - low))
