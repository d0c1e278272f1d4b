"""The bounds and linear constraints in the user's variables: a feasible start, and the equalities that they hide."""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from rtrdfo import lp
from rtrdfo._matrices import dense, row_lengths, stack
from rtrdfo._types import Array, Mask
from rtrdfo.search.protocol import Problem

ROW_TOLERANCE = 1e-11  # of the terms that a row adds up: a hundredth of what users are promised
MAX_SMALL_ENTRIES = 100_000  # below this a dense product is quicker than a sparse one


class EmptyRegionError(ValueError):
    """No point meets the bounds and linear constraints."""

    def __init__(self, rows: list[int], variables: list[int], is_lattice: bool = False) -> None:
        super().__init__(f"rows {rows} conflict, given the bounds of variables {variables}")
        self.rows = rows
        self.variables = variables
        self.is_lattice = is_lattice  # there are such points, but none on the steps


class Polyhedron:
    """Stands for ``A x <= b``, ``A_eq x = b_eq`` and the bounds, with `start` the feasible point nearest to x0."""

    def __init__(self, problem: Problem) -> None:
        rows = problem.rows
        low = problem.row_lower
        high = problem.row_upper
        if sparse.issparse(rows) and rows.shape[0] * rows.shape[1] <= MAX_SMALL_ENTRIES:
            rows = dense(rows)
        equal = low == high
        above = np.flatnonzero(~equal & (high < np.inf))
        below = np.flatnonzero(~equal & (low > -np.inf))
        self._origins = np.concatenate([above, below])
        self._eq_origins = np.flatnonzero(equal)
        self.A = stack([rows[above], -rows[below]])
        self.b = np.concatenate([high[above], -low[below]])
        self.A_eq = rows[self._eq_origins]
        self.b_eq = low[equal]
        self.lower = problem.lower
        self.upper = problem.upper
        self.has_rows = bool(self.b.size or self.b_eq.size)
        # One number is quicker to compare with than an array, and a side that is infinite needs no comparison.
        sides = ((np.maximum, self.lower), (np.minimum, self.upper))
        self._clips = [
            (clip, side if (side != side[0]).any() else side[0]) for clip, side in sides if np.isfinite(side).any()
        ]
        self._is_discrete = problem.kinds()[0] > 0
        self._rows = stack([self.A, self.A_eq])
        self._limits = np.append(self.b, self.b_eq)
        self._sizes = abs(self._rows)
        self._lengths = row_lengths(self._rows)
        self.start = np.clip(problem.x0, self.lower, self.upper)
        if not self.contains(self.start):
            self.start = self._nearest(problem.x0)
        self._least_allowance = ROW_TOLERANCE * self._terms(self.start[None])

    def contains(self, x: Array) -> bool:
        is_within = ((self.lower <= x) & (x <= self.upper)).all()
        return bool(is_within and (self._violations(x[None]) <= ROW_TOLERANCE * self._terms(x[None])).all())

    def meet_rows(self, points: Array) -> Mask:
        """For each of many points, and with room to spare for another order of summation."""
        return np.asarray((self._violations(points) <= ROW_TOLERANCE / 100 * self._terms(points)).all(axis=0))

    def enforce(self, points: Array) -> Array:
        """The gate through which every point passes before it is evaluated. It moves those outside, in place."""
        for clip, side in self._clips:
            clip(points, side, out=points)
        if self.has_rows and not (self._violations(points) <= self._least_allowance).all():
            allowance = ROW_TOLERANCE * self._terms(np.abs(points) + np.abs(self.start))
            for i in np.flatnonzero(~(self._violations(points) <= allowance).all(axis=0)):
                points[i] = self.start if (nearest := self.project(points[i])) is None else nearest
        return points

    def project(self, x: Array) -> Array | None:
        """The nearest feasible point with the same discrete values, if one is found."""
        bounds = np.where(self._is_discrete, x, self.lower), np.where(self._is_discrete, x, self.upper)
        with suppress(ArithmeticError):
            return lp.nearest_point(x, **self.lp_arguments() | {"bounds": bounds}).x
        return None

    def find_equalities(self) -> tuple[Mask, Mask]:
        """The rows of A that every feasible point meets with equality, and the variables that cannot move."""
        tight = np.zeros(len(self.b), bool)
        fixed = self.lower == self.upper
        if not self.has_rows:
            return tight, fixed
        x = self.start
        size = np.abs(self.start).max()
        on_bound = ~fixed & (np.minimum(x - self.lower, self.upper - x) <= 1e-9 * size)
        is_active = self._violations(x[None]) >= -100 * ROW_TOLERANCE * self._terms(x[None])
        if on_bound.any() or is_active[: len(self.b)].any():
            hidden = lp.hidden_equalities(**self.lp_arguments())
            tight[hidden.rows] = fixed[hidden.lower] = fixed[hidden.upper] = True
        return tight, fixed

    def _nearest(self, x0: Array) -> Array:
        if (x := lp.nearest_point(x0, **self.lp_arguments()).x) is not None:
            return x
        conflict = lp.conflict(**self.lp_arguments())
        if conflict is None:  # empty by less than rounding, so that no smaller set can be blamed
            raise EmptyRegionError(np.union1d(self._origins, self._eq_origins).tolist(), [])
        rows = np.union1d(self._origins[conflict.rows], self._eq_origins[conflict.eq_rows])
        raise EmptyRegionError(rows.tolist(), np.union1d(conflict.lower, conflict.upper).tolist())

    def lp_arguments(self) -> dict[str, Any]:
        return {"A": self.A, "b": self.b, "A_eq": self.A_eq, "b_eq": self.b_eq, "bounds": (self.lower, self.upper)}

    def _violations(self, points: Array) -> Array:
        """A row for each constraint, and a column for each point."""
        violations = self._rows @ points.T - self._limits[:, None]
        violations[len(self.b) :] = np.abs(violations[len(self.b) :])
        return violations

    def _terms(self, points: Array) -> Array:
        """The sizes of the terms that each constraint adds up, which set the size of its rounding error."""
        floors = 1e-3 * np.outer(self._lengths, np.minimum(1.0, np.abs(points).max(axis=1)))
        return self._sizes @ np.abs(points.T) + np.abs(self._limits)[:, None] + floors
