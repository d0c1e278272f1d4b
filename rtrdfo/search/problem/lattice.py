"""The feasible points of a problem in which some variables move in steps."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import product

import numpy as np

from rtrdfo._matrices import dense, rescale
from rtrdfo._types import Array
from rtrdfo.lp.internal import nearest_mixed
from rtrdfo.search.problem.normalization import Chart
from rtrdfo.search.problem.polyhedron import EmptyRegionError, Polyhedron
from rtrdfo.search.protocol import Problem

FIRST_NODES, NODES = 100_000, 200  # of branch and bound: for the start, which must be found, and for any other point
LISTED = 200_000  # numbers up to which all the points of a space are listed
MENDS = 3  # violated rows that moving the reals may repair in turn
REAL_WEIGHT = 1e-2  # in a repair, moving a real costs this much less than moving a whole variable as far


class Lattice:
    """Points are in the user's variables. A whole variable is an integer, a real with a step, or a choice."""

    def __init__(self, problem: Problem, scale: Array | None) -> None:
        self.problem, self.polyhedron = problem, Polyhedron(problem)
        free = np.flatnonzero(problem.lower < problem.upper)
        self.start = np.clip(problem.x0, problem.lower, problem.upper)
        self.chart = chart = Chart(problem, self.start, free, scale)
        self.whole, self.reals = free[chart.is_whole], free[~chart.is_whole]
        self._rows, self._equalities = dense(self.polyhedron.A), dense(self.polyhedron.A_eq)
        self.is_bound = np.abs(np.vstack([self._rows, self._equalities])).sum(axis=0) > 0  # by some row
        self._loose = self.reals[self.is_bound[self.reals]]
        if not self.contains(self.start):
            self.start = self._first_point() if self.whole.size else self.polyhedron.start
            self.chart = Chart(problem, self.start, free, scale)

    def section(self, x: Array) -> Problem:
        """The continuous problem that starts at x, and holds its discrete values."""
        is_held = self.problem.kinds()[0] > 0
        lower, upper = np.where(is_held, x, [self.problem.lower, self.problem.upper])
        return replace(self.problem, x0=x, lower=lower, upper=upper)

    def contains(self, x: Array) -> bool:
        return self.polyhedron.contains(x) and bool((self.chart.grid.nearest(x[self.whole]) == x[self.whole]).all())

    def feasible(self, points: Array) -> Array:
        """Those of these points on the steps that meet the rows, or do so once their reals have been moved."""
        if not self.polyhedron.has_rows:
            return points
        points = self.mended(points)
        return points[self.polyhedron.meet_rows(points)]

    def onto_rows(self, points: Array) -> Array:
        """A feasible point near each of these points on the steps, where one is found."""
        found = (mended[0] if len(mended := self.feasible(x[None])) else self.nearest(x) for x in points)
        return np.array([x for x in found if x is not None]).reshape(-1, self.start.size)

    def nearest(self, x: Array, held: int | None = None, nodes: int = NODES) -> Array | None:
        """A feasible point near x, with the value of x in the variable `held`. None if none was found."""
        with suppress(ArithmeticError):
            return self._branch(x, held, nodes)
        return None

    @cached_property
    def everything(self) -> Array | None:
        """All the points, if they are few."""
        grid = self.chart.grid
        if self.reals.size or math.prod((grid.last - grid.first + 1).tolist()) * self.start.size > LISTED:
            return None
        positions = np.array(list(product(*map(np.arange, grid.first, grid.last + 1))))
        points = np.repeat(self.start[None], len(positions), axis=0)
        points[:, self.whole] = grid.value(positions)
        return self.feasible(points)

    def mended(self, points: Array) -> Array:
        """With the reals moved, by least squares, onto the equalities and the most violated rows."""
        if not (loose := self._loose).size:
            return points
        points, rules, spans = points.copy(), self.polyhedron, self.chart.lengths[loose]
        inverse = np.linalg.pinv(self._equalities[:, loose] * spans)
        normals = self._rows[:, loose] * spans
        normals = normals - normals @ inverse @ (self._equalities[:, loose] * spans)
        squares = np.maximum((normals**2).sum(axis=1), 1e-300)
        for _ in range(MENDS):
            moves = (rules.b_eq - points @ self._equalities.T) @ inverse.T
            if squares.size:
                excess = np.maximum(points @ self._rows.T + moves * spans @ self._rows[:, loose].T - rules.b, 0.0)
                worst = (excess / np.sqrt(squares)).argmax(axis=1)
                moves -= (excess[np.arange(len(points)), worst] / squares[worst])[:, None] * normals[worst]
            moved = np.clip(points[:, loose] + moves * spans, rules.lower[loose], rules.upper[loose])
            points[:, loose] = np.where(rules.meet_rows(points)[:, None], points[:, loose], moved)
        return points

    def _first_point(self) -> Array:
        if (start := self._branch(self.start, None, FIRST_NODES)) is None:
            rows = np.flatnonzero(np.abs(self.problem.rows[:, self.whole]).sum(axis=1))
            raise EmptyRegionError(rows.tolist(), self.whole[self.is_bound[self.whole]].tolist(), is_lattice=True)
        return start

    def _branch(self, x: Array, held: int | None, nodes: int) -> Array | None:
        """In counts of steps for the whole variables, and in the chart's lengths for the reals."""
        rules, grid, whole = self.polyhedron, self.chart.grid, self.whole
        units, origin = self.chart.lengths.copy(), x.copy()
        units[whole], origin[whole] = grid.step, grid.nearest(x[whole])
        lower, upper = (rules.lower - origin) / units, (rules.upper - origin) / units
        here = np.rint(grid.position(origin[whole]))
        lower[whole], upper[whole] = grid.first - here, grid.last - here
        if held is not None:
            lower[held] = upper[held] = 0.0
        is_whole = np.isin(np.arange(x.size), whole)
        found = nearest_mixed(
            np.zeros(x.size),
            np.where(is_whole, 1.0, REAL_WEIGHT) * units / self.chart.lengths,
            is_whole,
            nodes,
            A=rescale(rules.A, columns=units),
            b=rules.b - rules.A @ origin,
            A_eq=rescale(rules.A_eq, columns=units),
            b_eq=rules.b_eq - rules.A_eq @ origin,
            bounds=tuple(np.where(np.abs(side) < 1e15, side, np.copysign(np.inf, side)) for side in (lower, upper)),
        )
        if found is None:
            return None
        point = np.clip(origin + found * units, rules.lower, rules.upper)
        point[whole] = grid.value(here + found[whole])
        if self._loose.size and not rules.contains(point):  # branch and bound meets the rows only to its tolerance
            point = point if (nearest := rules.project(point)) is None else nearest
        if not self.contains(point):
            raise ArithmeticError("a point with whole values misses a linear constraint by too little to tell")
        return point
