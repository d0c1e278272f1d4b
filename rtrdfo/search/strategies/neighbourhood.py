"""The neighbours of a point of a lattice."""

from collections.abc import Iterator

import numpy as np

from rtrdfo._matrices import dense
from rtrdfo._types import Array, Indices
from rtrdfo.search.problem.lattice import Lattice


class Neighbourhood:
    """Finds the points that are one step away in one variable, or have another option.

    Where the linear constraints forbid such a step, it is joined by every second one that makes up for it, or failing
    that by a short move of several variables. Branch and bound finds those moves, so they are kept for other points.
    """

    def __init__(self, lattice: Lattice, rng: np.random.Generator) -> None:
        self._lattice = lattice
        self._rng = rng
        self._moves = np.empty((0, lattice.start.size))

    def around(self, x: Array) -> Iterator[Array]:
        """In sets, of which the first has a way to take each step."""
        lattice = self._lattice
        columns, values = self._steps(x)
        points = _stepped(x, columns, values)
        if not lattice.polyhedron.has_rows:
            yield points
            return
        points = lattice.repaired(points)
        is_open = lattice.polyhedron.meet_rows(points)
        pairs = self._rng.permutation(self._exchanges(x, columns, values, np.flatnonzero(~is_open)))
        leading = np.unique(pairs[:, 0], return_index=True)[1]
        stuck = np.setdiff1d(np.flatnonzero(~is_open), pairs[:, 0])
        detours = [found for i in stuck if (found := self._detour(x, points[i], columns[i])) is not None]

        def exchanged(some: Indices) -> Array:
            once = _stepped(x, columns[some[:, 0]], values[some[:, 0]])
            return lattice.feasible(_stepped(once, columns[some[:, 1]], values[some[:, 1]]))

        yield np.vstack([points[is_open], exchanged(pairs[leading]), *detours])
        for first in range(0, len(pairs), max(columns.size, 1)):
            yield exchanged(pairs[first : first + columns.size])

    def _steps(self, x: Array) -> tuple[Indices, Array]:
        """The variable and the new value of every single step."""
        discrete = self._lattice.discrete
        cube = self._lattice.cube
        upper = self._lattice.problem.upper
        grid = cube.grid
        is_choice = cube.unordered[cube.is_discrete]
        here = np.rint(grid.position(x[discrete]))
        ends = np.array([here - 1, here + 1])
        sides, which = np.nonzero((grid.first <= ends) & (ends <= grid.last) & ~is_choice)
        others = [(i, k) for i in discrete[is_choice] for k in range(int(upper[i]) + 1) if k != x[i]]
        choices, options = np.array(others, np.intp).reshape(-1, 2).T
        return np.append(discrete[which], choices), np.append(grid.value(ends)[sides, which], options)

    def _exchanges(self, x: Array, columns: Indices, values: Array, blocked: Indices) -> Indices:
        """Pairs of steps that seem to meet the rows together, each with one that is `blocked` in front."""
        rules = self._lattice.polyhedron
        rows = np.vstack([dense(rules.A), dense(rules.A_eq), -dense(rules.A_eq)])
        room = np.concatenate([rules.b, rules.b_eq, -rules.b_eq]) - rows @ x
        effects = (rows[:, columns] * (values - x[columns])).T
        room += 1e-9 * np.abs(effects).max(axis=0, initial=0.0)
        partners = (
            np.flatnonzero((effects <= room - effects[i]).all(axis=1) & (columns != columns[i])) for i in blocked
        )
        pairs = [np.column_stack([np.full(each.size, i), each]) for i, each in zip(blocked, partners, strict=True)]
        return np.concatenate([np.empty((0, 2), np.intp), *pairs])

    def _detour(self, x: Array, stepped: Array, column: int) -> Array | None:
        """A feasible point near x that has the stepped value in that column."""
        lattice = self._lattice
        cube = self._lattice.cube
        points = lattice.feasible(cube.points(cube.coordinates(np.clip(x + self._moves, lattice.problem.lower, None))))
        if len(points := points[points[:, column] == stepped[column]]):
            return points[(np.abs(points - x) / cube.lengths).sum(axis=1).argmin()]
        if (found := lattice.nearest(stepped, column)) is not None:
            self._moves = np.vstack([self._moves, found - x, x - found])
        return found


def _stepped(origins: Array, columns: Indices, values: Array) -> Array:
    points = np.broadcast_to(origins, (columns.size, origins.shape[-1])).copy()
    points[np.arange(columns.size), columns] = values
    return points
