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
from rtrdfo.search.problem.polyhedron import EmptyRegionError, Polyhedron
from rtrdfo.search.problem.unit_cube import UnitCube
from rtrdfo.search.protocol import Problem

MAX_START_NODES = 100_000  # of branch and bound, for the start, which must be found
MAX_NODES = 200  # for any other point, which the search can do without
MAX_LISTED_NUMBERS = 200_000  # up to which all the points of a space are listed
MAX_REPAIRS = 3  # violated rows that moving the continuous variables may repair in turn
CONTINUOUS_WEIGHT = 1e-2  # in a repair, moving a continuous variable costs this much less than moving a discrete one


class Lattice:
    """Repairs and lists points in the user's variables. Integers, variables with a step and choices are discrete."""

    def __init__(self, problem: Problem, scale: Array | None) -> None:
        self.problem = problem
        self.polyhedron = Polyhedron(problem)
        free = np.flatnonzero(problem.lower < problem.upper)
        self.start = np.clip(problem.x0, problem.lower, problem.upper)
        self.cube = cube = UnitCube(problem, self.start, free, scale)
        self.discrete = free[cube.is_discrete]
        self.continuous = free[~cube.is_discrete]
        self._rows = dense(self.polyhedron.A)
        self._equalities = dense(self.polyhedron.A_eq)
        self.is_bound = np.abs(np.vstack([self._rows, self._equalities])).sum(axis=0) > 0  # by some row
        self._loose = self.continuous[self.is_bound[self.continuous]]
        if not self.contains(self.start):
            self.start = self._first_point() if self.discrete.size else self.polyhedron.start
            self.cube = UnitCube(problem, self.start, free, scale)

    def section(self, x: Array) -> Problem:
        """The continuous problem that starts at x, and holds its discrete values."""
        is_held = self.problem.kinds()[0] > 0
        lower, upper = np.where(is_held, x, [self.problem.lower, self.problem.upper])
        return replace(self.problem, x0=x, lower=lower, upper=upper)

    def contains(self, x: Array) -> bool:
        return self.polyhedron.contains(x) and bool(
            (self.cube.grid.nearest(x[self.discrete]) == x[self.discrete]).all()
        )

    def feasible(self, points: Array) -> Array:
        """Those of these points on the steps that meet the rows, or do so once they have been repaired."""
        if not self.polyhedron.has_rows:
            return points
        points = self.repaired(points)
        return points[self.polyhedron.meet_rows(points)]

    def onto_rows(self, points: Array) -> Array:
        """A feasible point near each of these points on the steps, where one is found."""
        found = (repaired[0] if len(repaired := self.feasible(x[None])) else self.nearest(x) for x in points)
        return np.array([x for x in found if x is not None]).reshape(-1, self.start.size)

    def nearest(self, x: Array, held: int | None = None, nodes: int = MAX_NODES) -> Array | None:
        """A feasible point near x, with the value of x in the variable `held`. None if none was found."""
        with suppress(ArithmeticError):
            return self._branch(x, held, nodes)
        return None

    @cached_property
    def everything(self) -> Array | None:
        """All the points, if they are few."""
        grid = self.cube.grid
        if (
            self.continuous.size
            or math.prod((grid.last - grid.first + 1).tolist()) * self.start.size > MAX_LISTED_NUMBERS
        ):
            return None
        positions = np.array(list(product(*map(np.arange, grid.first, grid.last + 1))))
        points = np.repeat(self.start[None], len(positions), axis=0)
        points[:, self.discrete] = grid.value(positions)
        return self.feasible(points)

    def repaired(self, points: Array) -> Array:
        """With the continuous variables moved, by least squares, onto the equalities and the most violated rows."""
        if not (loose := self._loose).size:
            return points
        points = points.copy()
        rules = self.polyhedron
        spans = self.cube.lengths[loose]
        inverse = np.linalg.pinv(self._equalities[:, loose] * spans)
        normals = self._rows[:, loose] * spans
        normals = normals - normals @ inverse @ (self._equalities[:, loose] * spans)
        squares = np.maximum((normals**2).sum(axis=1), 1e-300)
        for _ in range(MAX_REPAIRS):
            moves = (rules.b_eq - points @ self._equalities.T) @ inverse.T
            if squares.size:
                violation = np.maximum(points @ self._rows.T + moves * spans @ self._rows[:, loose].T - rules.b, 0.0)
                worst = (violation / np.sqrt(squares)).argmax(axis=1)
                moves -= (violation[np.arange(len(points)), worst] / squares[worst])[:, None] * normals[worst]
            moved = np.clip(points[:, loose] + moves * spans, rules.lower[loose], rules.upper[loose])
            points[:, loose] = np.where(rules.meet_rows(points)[:, None], points[:, loose], moved)
        return points

    def _first_point(self) -> Array:
        if (start := self._branch(self.start, None, MAX_START_NODES)) is None:
            rows = np.flatnonzero(np.abs(self.problem.rows[:, self.discrete]).sum(axis=1))
            raise EmptyRegionError(rows.tolist(), self.discrete[self.is_bound[self.discrete]].tolist(), is_lattice=True)
        return start

    def _branch(self, x: Array, held: int | None, nodes: int) -> Array | None:
        """In counts of steps for the discrete variables, and in the lengths of the unit cube for the others."""
        rules = self.polyhedron
        grid = self.cube.grid
        discrete = self.discrete
        scales = self.cube.lengths.copy()
        origin = x.copy()
        scales[discrete] = grid.step
        origin[discrete] = grid.nearest(x[discrete])
        lower = (rules.lower - origin) / scales
        upper = (rules.upper - origin) / scales
        here = np.rint(grid.position(origin[discrete]))
        lower[discrete] = grid.first - here
        upper[discrete] = grid.last - here
        if held is not None:
            lower[held] = upper[held] = 0.0
        is_discrete = np.isin(np.arange(x.size), discrete)
        found = nearest_mixed(
            np.zeros(x.size),
            np.where(is_discrete, 1.0, CONTINUOUS_WEIGHT) * scales / self.cube.lengths,
            is_discrete,
            nodes,
            A=rescale(rules.A, columns=scales),
            b=rules.b - rules.A @ origin,
            A_eq=rescale(rules.A_eq, columns=scales),
            b_eq=rules.b_eq - rules.A_eq @ origin,
            bounds=tuple(np.where(np.abs(side) < 1e15, side, np.copysign(np.inf, side)) for side in (lower, upper)),
        )
        if found is None:
            return None
        point = np.clip(origin + found * scales, rules.lower, rules.upper)
        point[discrete] = grid.value(here + found[discrete])
        if self._loose.size and not rules.contains(point):  # branch and bound meets the rows only to its tolerance
            point = point if (nearest := rules.project(point)) is None else nearest
        if not self.contains(point):
            raise ArithmeticError("a point with whole values misses a linear constraint by too little to tell")
        return point
