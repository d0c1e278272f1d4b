"""The feasible set as a descent sees it: the variables that can move, after any logarithm, each divided by its scale.

Those coordinates are called z throughout, and the user's x. A length in z is said to be in units.
"""

from __future__ import annotations

from copy import copy
from typing import Any

import numpy as np

from rtrdfo import lp
from rtrdfo._matrices import rescale, row_lengths, stack
from rtrdfo._types import Array, Mask, Matrix
from rtrdfo.search.problem.equalities import Hull
from rtrdfo.search.problem.polyhedron import EmptyRegionError, Polyhedron
from rtrdfo.search.problem.scales import BOX_SHARE, default_scales, guess_scales, limit_by_equalities, power_of_two
from rtrdfo.search.problem.transform import LogTransform
from rtrdfo.search.protocol import Problem

__all__ = ["EmptyRegionError", "Region"]

RELATIVE_ROUNDING = 1e-15  # a few units in the last place
STEP_TOLERANCE = 1e-12  # of the terms that a row adds up: within the polyhedron's, whose gate then has nothing to do
MAX_COORDINATE = 1e50  # far enough to show that a function is unbounded, and near enough to square
MIN_TANGENT = 1e-10  # a unit vector with a shorter part along the hull is normal to it


class Region:
    """Stands for ``lower <= z <= upper``, ``rows @ z <= limits`` with unit rows, and the hull of the equalities.

    It never changes, so that a replay can start from the same one.
    """

    def __init__(self, problem: Problem, given_scale: Array | None) -> None:
        """`given_scale` is the length of a first step, in the user's variables."""
        self.problem = problem
        self.polyhedron = given = Polyhedron(problem)
        self.start = given.start
        self.contains = given.contains
        self.transform = LogTransform(problem, given.start)
        self._tight, fixed = given.find_equalities()
        self.free = np.flatnonzero(~fixed | self.transform.is_log)
        self._held = np.flatnonzero(problem.kinds()[0])
        self.n = self.free.size
        lower, upper, start = self.transform.forward(np.array([given.lower, given.upper, given.start]))[:, self.free]
        self.default_scale = default_scales(lower, upper)
        scales, self.is_boxed = guess_scales(start, lower, upper) if self.n else (lower, fixed[:0])
        if given_scale is None:  # the start says nothing of the size of a logarithm
            of_logs = np.minimum(BOX_SHARE * (upper - lower), np.where(np.isfinite(upper), np.inf, 1.0))
            self._adopt(np.where(self.transform.is_log[self.free], of_logs, scales))
        else:
            self._adopt((given_scale / self.transform.rates(self.start))[self.free])

    def rescaled(self, factors: Array) -> Region:
        """The same set with its scales multiplied."""
        region = copy(self)
        region._adopt(factors * self.scale)
        return region

    def _adopt(self, scale: Array) -> None:
        given = self.polyhedron
        equalities = stack([given.A_eq, given.A[self._tight]])
        self.scale = power_of_two(limit_by_equalities(scale, equalities[:, self.free]))
        self.lower, self.upper, self.origin = (self.to_search(x) for x in (given.lower, given.upper, given.start))
        self.has_bounds = bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())
        self.hull = Hull(self._unit_rows(equalities)[0], self.origin)
        rows, lengths = self._unit_rows(given.A[~self._tight])
        slack = np.maximum(given.b - given.A @ given.start, 0)[~self._tight] / lengths
        self.rows: Matrix = rows[row_lengths(rows) > 0]
        self.limits: Array = self.rows @ self.origin + slack[row_lengths(rows) > 0]
        self.is_box = not self.limits.size and not self.hull.count
        self.dimension = max(self.n - self.hull.count, int(self.n > 0 and self._can_move()))
        self._sizes = abs(self.rows), abs(self.hull.rows)

    def _unit_rows(self, rows: Matrix) -> tuple[Matrix, Array]:
        rows = rescale(rows[:, self.free], columns=self.scale)
        lengths = row_lengths(rows)
        lengths[lengths == 0] = 1.0
        return rescale(rows, rows=1 / lengths), lengths

    def _can_move(self) -> bool:
        return bool(np.abs(self.hull.tangent(np.cos(np.arange(self.n)))).max() > MIN_TANGENT)

    def to_search(self, x: Array) -> Array:
        """Of one point, or of each row."""
        return self.transform.forward(x)[..., self.free if self.n < self.start.size else slice(None)] / self.scale

    def to_user(self, z: Array) -> Array:
        """A new array."""
        return self.transform.backward(self.unscaled(z))

    def unscaled(self, z: Array) -> Array:
        """All the variables, in a new array, before the logarithms are undone."""
        if self.n == self.start.size:
            return z * self.scale
        x = self.start.copy()
        x[self.free] = z * self.scale
        return x

    def rates(self, z: Array) -> Array:
        """The derivative of each free variable in its coordinate."""
        return self.scale * self.transform.rates(self.to_user(z))[self.free]

    def holds(self, points: Array) -> Mask:
        """Whether one point, or each row, has the discrete values of this region."""
        return np.asarray((points[..., self._held] == self.start[self._held]).all(axis=-1))

    def is_blocked(self, z: Array, gradient: Array) -> Mask:
        """The variables that a bound keeps from moving against the gradient."""
        return ((z == self.lower) & (gradient > 0)) | ((z == self.upper) & (gradient < 0))

    def clip(self, z: Array) -> Array:
        return np.minimum(np.maximum(z, self.lower), self.upper) if self.has_bounds else z

    def move(self, z: Array, step: Array) -> Array:
        """The feasible point nearest to z + step, exactly on any bound that it is within rounding of."""
        end = self._snap(z, step)
        if not np.abs(end).max(initial=0.0) < MAX_COORDINATE:
            return z
        if self.is_box or self._meets_rows(end):
            return end
        if self._meets_rows(restored := self.clip(self.hull.restore(end))):
            return restored
        try:
            nearest = lp.nearest_point(step, **self.lp_arguments(z)).x
        except ArithmeticError:
            return z
        nearest = z if nearest is None else self._snap(z, nearest)
        return nearest if self._meets_rows(nearest, 4 * STEP_TOLERANCE) else z

    def slack(self, z: Array) -> Array:
        return np.maximum(self.limits - self.rows @ z, 0.0)

    def clearance(self, z: Array) -> float:
        """The distance to the nearest bound or row."""
        return float(min(np.min(z - self.lower), np.min(self.upper - z), np.min(self.slack(z), initial=np.inf)))

    def inward_signs(self, z: Array) -> Array:
        """For each variable, 1 or -1: the way to its farther bound."""
        return np.where(self.upper - z < z - self.lower, -1.0, 1.0)

    def room(self, z: Array, direction: Array) -> tuple[float, float]:
        """How many times `direction`, which lies along the hull, can be added to z, and how many times subtracted."""
        rates = np.concatenate([direction, -direction, self.rows @ direction])
        slacks = np.concatenate([self.upper - z, z - self.lower, self.slack(z)])
        # Rounding leaves a direction along a face slightly across it. That is harmless, and must not block it.
        rates[np.abs(rates) <= 10 * RELATIVE_ROUNDING * np.abs(direction).max()] = 0.0
        ratios = slacks / np.abs(rates)
        return float(ratios[rates > 0].min(initial=np.inf)), float(ratios[rates < 0].min(initial=np.inf))

    def _snap(self, z: Array, step: Array) -> Array:
        end = z + step
        if self.has_bounds:
            rounding = RELATIVE_ROUNDING * (np.abs(z) + np.abs(step))
            end = np.where(end <= self.lower + rounding, self.lower, end)
            end = np.where(end >= self.upper - rounding, self.upper, end)
        return end

    def _meets_rows(self, z: Array, tolerance: float = STEP_TOLERANCE) -> bool:
        size = np.minimum(np.abs(z), np.abs(z - self.origin) + 1.0 + 1e-3 * np.abs(z)) + 1e-3
        return bool(
            (self.rows @ z - self.limits <= tolerance * 2 * (self._sizes[0] @ size)).all()
            and (np.abs(self.hull.rows @ z - self.hull.targets) <= tolerance * (self._sizes[1] @ size)).all()
        )

    def lp_arguments(self, z: Array) -> dict[str, Any]:
        """The steps from z that stay in the set, as the functions of `lp` take them."""
        hull = self.hull
        bounds = (self.lower - z, self.upper - z)
        return {
            "A": self.rows,
            "b": self.limits - self.rows @ z,
            "A_eq": hull.rows,
            "b_eq": hull.targets - hull.rows @ z,
            "bounds": bounds,
        }
