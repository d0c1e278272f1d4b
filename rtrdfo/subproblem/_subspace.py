"""The grown projection P, and the projected problems in it."""

import math
from collections.abc import Iterable

import numpy as np

from rtrdfo._matrices import row_lengths
from rtrdfo._types import Array, Indices, Mask
from rtrdfo.subproblem._bound import Estimate
from rtrdfo.subproblem._dense import solve_dense
from rtrdfo.subproblem._face import StructuredSystem
from rtrdfo.subproblem._model import DiagonalPlusLowRank
from rtrdfo.subproblem._problem import AIM, Problem, length

# A direction with less than this share of its length outside the span of P is only rounding there.
_NEW_SHARE = 1e-10
# In d dimensions at most d constraints matter, so the dense solver is given only the worst violated, in batches.
_BATCH = 200
_MAX_BATCHES = 12


class Subspace:
    """Orthonormal rows P that move no pinned variable and keep every equality, with their products by Q and A."""

    def __init__(self, problem: Problem, pinned: Mask, tol: float) -> None:
        self._problem, self.pinned, self._tol = problem, pinned, tol
        n, count = len(problem.c), problem.inequalities
        self._rows, self._equalities = problem.rows[:count], problem.rows[count:]
        self._P, self._PQ, self._PA = np.empty((0, n)), np.empty((0, n)), np.empty((0, count))
        self._watched: Indices = np.arange(count if count <= _BATCH else 0)
        self._tolerance = 0.1 * AIM * problem.unit  # small, because violations add up over the rounds
        self._projector = None
        if count < len(problem.limits):
            self._projector = StructuredSystem(
                DiagonalPlusLowRank.from_diagonal(np.ones(n)), 0.0, ~pinned, self._equalities
            )

    @property
    def dim(self) -> int:
        return len(self._P)

    def grow(self, directions: Iterable[Array], limit: int) -> None:
        """Add what is new in each direction as a row, while there are fewer than `limit`."""
        P = self._P
        for direction in directions:
            if len(P) < limit and (row := self._new_part(direction, P)) is not None:
                P = np.concatenate([P, row[None]])
        if len(P) > self.dim:
            self._extend_to(P)

    def adopt(self, P: Array) -> None:
        """Start from these rows without making them orthonormal, after which only `minimize` applies."""
        tangents = np.array([self._tangent(row)[0] for row in np.where(self.pinned, 0.0, P)])
        self._extend_to(tangents[row_lengths(tangents) > _NEW_SHARE * row_lengths(P)])

    def _extend_to(self, P: Array) -> None:
        new = P[self.dim :].T
        self._P = P
        self._PQ = np.concatenate([self._PQ, (self._problem.Q @ new).T])
        self._PA = np.concatenate([self._PA, (self._rows @ new).T])

    def _new_part(self, direction: Array, P: Array) -> Array | None:
        row = np.where(self.pinned, 0.0, direction)
        size = length(row)
        # A pass that cancels most of the direction magnifies its own rounding, which the next pass removes.
        for _ in range(3):
            before = length(row)
            row = self._tangent(row - (P @ row) @ P)[0]
            after = length(row)
            if not after > _NEW_SHARE * size:
                return None
            if after > 0.5 * before:
                break
        return row / after

    def _tangent(self, direction: Array) -> tuple[Array, Array]:
        """Split a direction into a part that keeps the equalities, and a combination of their rows."""
        weights = np.zeros(self._equalities.shape[0])
        if self._projector is not None:
            for _ in range(2):
                direction, more = self._projector.solve(direction, np.zeros(len(weights)))
                weights += more
        return direction, weights

    def solve(self, through: Array, relaxation: float = 0.0) -> Estimate:
        """Minimize over ``through + P'u``, for a feasible point `through`, with `relaxation` added to b."""
        start = self._P @ through
        room = math.sqrt(length(start) ** 2 + max(self._problem.radius**2 - length(through) ** 2, 0.0))
        return self.minimize(through, start, room, relaxation)

    def minimize(self, through: Array, start: Array, room: float, relaxation: float = 0.0) -> Estimate:
        """Minimize over ``through + P'(u - start)`` with ``|u| <= room``."""
        problem, P = self._problem, self._P
        offset = through - start @ P
        c, Q = P @ problem.c + 2 * (self._PQ @ offset), self._PQ @ P.T
        row_slack = problem.limits[: problem.inequalities] + relaxation - self._rows @ through
        # Constraints are numbered: rows, then upper bounds, then lower bounds.
        slack = np.maximum(np.concatenate([row_slack, problem.upper - through, through - problem.lower]), 0.0)
        x, multipliers, ball_multiplier = through, np.zeros(len(slack)), 0.0
        for _ in range(_MAX_BATCHES if len(P) else 0):
            rows = self._watched_rows()
            solution = solve_dense(
                c, Q, rows, slack[self._watched] + rows @ start, room, self._tolerance, self._tol, start
            )
            if solution.x is None:
                break
            multipliers[self._watched], ball_multiplier = solution.multipliers, solution.ball_multiplier
            move = (solution.x - start) @ P
            excess = np.concatenate([(solution.x - start) @ self._PA, move, -move]) - slack
            if not self._watch_violated(excess):
                x = problem.land(through + move)
                break
        if len(self._watched) > _BATCH:
            self._watched = self._watched[multipliers[self._watched] > 0]
        return self._with_equalities(Estimate(x, multipliers[: problem.inequalities], ball_multiplier))

    def _watched_rows(self) -> Array:
        count, n = self._problem.inequalities, len(self.pinned)
        first, second = self._watched.searchsorted([count, count + n])
        rows, upper, lower = self._watched[:first], self._watched[first:second], self._watched[second:]
        return np.concatenate([self._PA.T[rows], self._P.T[upper - count], -self._P.T[lower - count - n]])

    def _watch_violated(self, excess: Array) -> bool:
        excess[self._watched] = 0.0
        violated = np.flatnonzero(excess > self._tolerance)
        if len(violated) > _BATCH:
            violated = violated[np.argpartition(excess[violated], -_BATCH)[-_BATCH:]]
        self._watched = np.sort(np.concatenate([self._watched, violated]))
        return len(violated) > 0

    def _with_equalities(self, estimate: Estimate) -> Estimate:
        """Append the multipliers of the equalities that leave the least residual."""
        if self._projector is None:
            return estimate
        x, multipliers, ball_multiplier = estimate
        force = self._problem.gradient(x) + multipliers @ self._rows + 2 * ball_multiplier * x
        return estimate._replace(multipliers=np.concatenate([multipliers, -self._tangent(force)[1]]))
