"""The feasible points of a problem in which some variables move in steps, and the neighbours of each."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import product

import numpy as np

from rtrdfo._matrices import dense, rescale
from rtrdfo._types import Array, Indices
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
        points = self._mended(points)
        return points[self.polyhedron.meet_rows(points)]

    def onto_rows(self, points: Array) -> Array:
        """A feasible point near each of these points on the steps, where one is found."""
        found = (self.feasible(x[None])[0] if len(self.feasible(x[None])) else self.nearest(x) for x in points)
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

    def neighbours(self, x: Array, rng: np.random.Generator) -> Iterator[Array]:
        """In sets, of which the first has a way to take each step.

        A neighbour is one step away in one variable, or has another option. Where the rows forbid such a step, it is
        joined by every second one that makes up for it, or failing that by whatever least change does.
        """
        columns, values = self._steps(x)
        points = _stepped(x, columns, values)
        if not self.polyhedron.has_rows:
            yield points
            return
        points = self._mended(points)
        is_open = self.polyhedron.meet_rows(points)
        pairs = rng.permutation(self._exchanges(x, columns, values, np.flatnonzero(~is_open)))
        leading = np.unique(pairs[:, 0], return_index=True)[1]
        stuck = np.setdiff1d(np.flatnonzero(~is_open), pairs[:, 0])
        detours = [found for i in stuck if (found := self.nearest(points[i], columns[i])) is not None]

        def exchanged(some: Indices) -> Array:
            return self.feasible(_stepped(_stepped(x, columns[some[:, 0]], values[some[:, 0]]), *seconds(some)))

        def seconds(some: Indices) -> tuple[Indices, Array]:
            return columns[some[:, 1]], values[some[:, 1]]

        yield np.vstack([points[is_open], exchanged(pairs[leading]), *detours])
        for first in range(0, len(pairs), max(columns.size, 1)):
            yield exchanged(pairs[first : first + columns.size])

    def _steps(self, x: Array) -> tuple[Indices, Array]:
        """The variable and the new value of every single step."""
        grid, is_choice = self.chart.grid, self.chart.unordered[self.chart.is_whole]
        here = np.rint(grid.position(x[self.whole]))
        ends = np.array([here - 1, here + 1])
        sides, which = np.nonzero((grid.first <= ends) & (ends <= grid.last) & ~is_choice)
        others = [(i, k) for i in self.whole[is_choice] for k in range(int(self.problem.upper[i]) + 1) if k != x[i]]
        choices, options = np.array(others, np.intp).reshape(-1, 2).T
        return np.append(self.whole[which], choices), np.append(grid.value(ends)[sides, which], options)

    def _exchanges(self, x: Array, columns: Indices, values: Array, blocked: Indices) -> Indices:
        """Pairs of steps that seem to meet the rows together, each with one that is `blocked` in front."""
        rows = np.vstack([self._rows, self._equalities, -self._equalities])
        room = np.concatenate([self.polyhedron.b, self.polyhedron.b_eq, -self.polyhedron.b_eq]) - rows @ x
        effects = (rows[:, columns] * (values - x[columns])).T
        room += 1e-9 * np.abs(effects).max(axis=0, initial=0.0)
        partners = (
            np.flatnonzero((effects <= room - effects[i]).all(axis=1) & (columns != columns[i])) for i in blocked
        )
        pairs = [np.column_stack([np.full(each.size, i), each]) for i, each in zip(blocked, partners, strict=True)]
        return np.concatenate([np.empty((0, 2), np.intp), *pairs])

    def _mended(self, points: Array) -> Array:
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


def _stepped(origins: Array, columns: Indices, values: Array) -> Array:
    points = np.broadcast_to(origins, (columns.size, origins.shape[-1])).copy()
    points[np.arange(columns.size), columns] = values
    return points
