"""The bounds and linear constraints in the user's variables: a feasible start, and the equalities that they hide."""

from typing import Any

import numpy as np
from scipy import sparse

from rtrdfo import lp
from rtrdfo._matrices import dense, row_lengths, stack
from rtrdfo._types import Array, Mask, Matrix
from rtrdfo.search.protocol import Problem

TOLERANCE = 1e-11  # of the terms that a row adds up: a start this near to feasible is taken as it is
SMALL_MATRIX = 100_000  # entries; below this a dense product is quicker than a sparse one


class EmptyRegionError(ValueError):
    """No point meets the bounds and linear constraints."""

    def __init__(self, rows: list[int], variables: list[int], is_lattice: bool = False) -> None:
        super().__init__(f"rows {rows} conflict, given the bounds of variables {variables}")
        self.rows, self.variables = rows, variables
        self.is_lattice = is_lattice  # there are such points, but none on the steps


class Polyhedron:
    """``A x <= b``, ``A_eq x = b_eq`` and the bounds, with `start` the feasible point nearest to x0."""

    def __init__(self, problem: Problem) -> None:
        rows, low, high = problem.rows, problem.row_lower, problem.row_upper
        if sparse.issparse(rows) and rows.shape[0] * rows.shape[1] <= SMALL_MATRIX:
            rows = dense(rows)
        equal = low == high
        above, below = np.flatnonzero(~equal & (high < np.inf)), np.flatnonzero(~equal & (low > -np.inf))
        self._origins, self._eq_origins = np.concatenate([above, below]), np.flatnonzero(equal)
        self.A, self.b = stack([rows[above], -rows[below]]), np.concatenate([high[above], -low[below]])
        self.A_eq, self.b_eq = rows[self._eq_origins], low[equal]
        self.lower, self.upper = problem.lower, problem.upper
        self.start = np.clip(problem.x0, self.lower, self.upper)
        if not self.contains(self.start):
            self.start = self._nearest(problem.x0)

    def contains(self, x: Array) -> bool:
        return bool(
            np.all((self.lower <= x) & (x <= self.upper))
            and np.all(self.A @ x - self.b <= _allowance(self.A, self.b, x))
            and np.all(np.abs(self.A_eq @ x - self.b_eq) <= _allowance(self.A_eq, self.b_eq, x))
        )

    def meet_rows(self, points: Array) -> Mask:
        """For each of many points, and with room to spare for another order of summation."""
        over, off = self.A @ points.T - self.b[:, None], np.abs(self.A_eq @ points.T - self.b_eq[:, None])
        sizes = (
            abs(rows) @ np.abs(points.T) + np.abs(b)[:, None] for rows, b in ((self.A, self.b), (self.A_eq, self.b_eq))
        )
        return np.asarray((np.vstack([over, off]) <= TOLERANCE / 100 * np.vstack(list(sizes))).all(axis=0))

    def find_equalities(self) -> tuple[Mask, Mask]:
        """The rows of A that every feasible point meets with equality, and the variables that cannot move."""
        tight, fixed = np.zeros(len(self.b), bool), self.lower == self.upper
        if not len(self.b) + len(self.b_eq):
            return tight, fixed
        x, size = self.start, np.abs(self.start).max()
        on_bound = ~fixed & (np.minimum(x - self.lower, self.upper - x) <= 1e-9 * size)
        if on_bound.any() or np.any(self.b - self.A @ x <= 100 * _allowance(self.A, self.b, x)):
            hidden = lp.hidden_equalities(**self._arguments())
            tight[hidden.rows] = fixed[hidden.lower] = fixed[hidden.upper] = True
        return tight, fixed

    def _nearest(self, x0: Array) -> Array:
        if (x := lp.nearest_point(x0, **self._arguments()).x) is not None:
            return x
        conflict = lp.conflict(**self._arguments())
        if conflict is None:  # empty by less than rounding, so that no smaller set can be blamed
            raise EmptyRegionError(np.union1d(self._origins, self._eq_origins).tolist(), [])
        rows = np.union1d(self._origins[conflict.rows], self._eq_origins[conflict.eq_rows])
        raise EmptyRegionError(rows.tolist(), np.union1d(conflict.lower, conflict.upper).tolist())

    def _arguments(self) -> dict[str, Any]:
        return {"A": self.A, "b": self.b, "A_eq": self.A_eq, "b_eq": self.b_eq, "bounds": (self.lower, self.upper)}


def _allowance(rows: Matrix, limits: Array, x: Array) -> Array:
    floor = 1e-3 * min(1.0, np.abs(x).max()) * row_lengths(rows)
    return TOLERANCE * (abs(rows) @ np.abs(x) + np.abs(limits) + floor)
