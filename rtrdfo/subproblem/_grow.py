"""The guided method: solve in the span of P, bound the optimum in the full space, grow P, and repeat."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rtrdfo import projections
from rtrdfo._types import Array, Mask
from rtrdfo.subproblem._bound import Estimate, prove
from rtrdfo.subproblem._curvature import curvature_floor
from rtrdfo.subproblem._guide import Guide
from rtrdfo.subproblem._interior import Ball, inner_ball, pull_inside
from rtrdfo.subproblem._model import DiagonalPlusLowRank
from rtrdfo.subproblem._problem import Problem, Step, is_closed, length
from rtrdfo.subproblem._subspace import Subspace

# Random rows rarely help, but they leave a saddle point that symmetry hides from every other direction.
_RANDOM_ROWS = 2
# The guide's face usually settles within this many steps.
_GUIDE_STEPS = 10
# The search has stalled when this many rounds closed less than this share of the gap.
_STALL_ROUNDS, _STALL_SHARE = 5, 1e-2
# A tight problem that closes less than this share of the gap is held back by its rows.
_BLOCKED_SHARE = 0.1
# When P is rebuilt, it keeps this many of the latest directions.
_KEPT_DIRECTIONS = 8


class Settings(NamedTuple):
    tol: float
    dim: int
    rounds: int
    projection: str
    directions: Array | None
    ball: Callable[[], tuple[Array, float]] | None


class Growth:
    """The state of one solve. `x` is always feasible, and `proof` always valid."""

    def __init__(self, problem: Problem, start: Array, settings: Settings, rng: np.random.Generator) -> None:
        self.problem, self.settings = problem, settings
        self.x, self.value, self.proof = start, problem.value(start), problem.no_proof()
        self.floor = curvature_floor(problem.Q, rng)
        self.guide = Guide(problem)
        self.space: Subspace | None = None
        self.directions = self._first_directions(rng)
        self.fullness, self.relaxation = math.nan, math.inf

    def run(self) -> Step:
        gaps = []
        latest = self._consult_guide()
        residual: list[Array] = []
        for _ in range(self.settings.rounds):
            gap = self.value - self.proof.bound
            space = self._grow([latest.x - self.x, *residual], self._pinned(latest))
            tight = space.solve(self.x)
            self._record(tight)
            if self._is_closed(self.value):
                break
            if self._is_blocked(tight, gap) and self._ball is not None:
                tight = self._solve_relaxed(space, self._ball, latest)
            gaps.append(self.value - self.proof.bound)
            if self._is_closed(self.value) or _has_stalled(gaps):
                break
            residual = [self._residual(tight)]
            latest = self._consult_guide()
        step = self.problem.step(self.x, self.proof, space.dim, self.settings.tol)
        return replace(step, fullness=self.fullness, failure_probability=self.floor.failure_probability)

    def _first_directions(self, rng: np.random.Generator) -> list[Array]:
        n, settings = len(self.x), self.settings
        given = [] if settings.directions is None else settings.directions
        descent = [] if self.floor.descent is None else [self.floor.descent]
        random = projections.draw(settings.projection, min(_RANDOM_ROWS, n), n, rng).toarray()
        return [self.problem.c, *descent, *given, *random]

    def _consult_guide(self) -> Estimate:
        """The guide needs a convex structured model, so it gets the nearest one with the same gradient at x."""
        Q = self.problem.Q
        if not isinstance(Q, DiagonalPlusLowRank):
            probe = self.directions[0]
            curvature = abs(probe @ (Q @ probe)) / (probe @ probe) if probe.any() else 0.0
            Q = DiagonalPlusLowRank.from_diagonal(np.full(len(self.x), curvature))
        elif (least := self.floor.diagonal.min()) < 0:
            Q = replace(Q, diagonal=Q.diagonal - least)
        c = self.problem.c if Q is self.problem.Q else self.problem.gradient(self.x) - 2 * (Q @ self.x)
        estimate = self.guide.advance(c, Q, _GUIDE_STEPS)
        previous = self.x
        self._record(estimate)
        if self.x is not previous:
            self.directions.insert(0, self.x - previous)
        return estimate

    def _record(self, estimate: Estimate) -> None:
        """Keep the point if it is the best feasible one, and the multipliers if they give the best bound."""
        self._offer(estimate.x)
        if not self._is_closed(self.value):
            proof = prove(self.problem, self.floor.diagonal, estimate)
            self.proof = proof if proof.bound > self.proof.bound else self.proof

    def _offer(self, x: Array) -> None:
        if (value := self.problem.value(x)) < self.value and self.problem.admits(x):
            self.x, self.value = x, value

    def _is_closed(self, value: float) -> bool:
        rounding = 1e-14 * length(self.problem.c) * self.problem.radius if value == 0 else 0.0
        return is_closed(value, self.proof.bound + rounding, self.settings.tol)

    def _residual(self, estimate: Estimate) -> Array:
        """The gradient of the Lagrangian, reversed: where the projected answer is most wrong."""
        x, multipliers, ball_multiplier = estimate
        descent = -(self.problem.gradient(x) + multipliers @ self.problem.rows + 2 * ball_multiplier * x)
        blocked = ((x == self.problem.lower) & (descent < 0)) | ((x == self.problem.upper) & (descent > 0))
        return np.where(blocked, 0.0, descent)

    def _pinned(self, target: Estimate) -> Mask:
        """The variables on a bound that the guide leaves there. P ignores them, so they stay there exactly."""
        on_bound = (self.x == self.problem.lower) | (self.x == self.problem.upper)
        return on_bound & (target.x == self.x) & (self._residual(target) == 0)

    def _grow(self, directions: list[Array], pinned: Mask) -> Subspace:
        space, limit = self.space, self.settings.dim
        self.directions = [*directions, *self.directions]
        if space is None or space.dim + len(self.directions) > limit or (pinned != space.pinned).any():
            space = self.space = Subspace(self.problem, pinned)
        space.grow([*self.directions, self.x], limit)
        del self.directions[_KEPT_DIRECTIONS:]
        return space

    def _is_blocked(self, tight: Estimate, gap: float) -> bool:
        rows_are_active = tight.multipliers[: self.problem.inequalities].any()
        return bool(rows_are_active) and self.value - self.proof.bound > (1 - _BLOCKED_SHARE) * gap

    @cached_property
    def _ball(self) -> Ball | None:
        hint = None if self.settings.ball is None else Ball(*self.settings.ball())
        return inner_ball(self.problem, self.x, hint)

    def _solve_relaxed(self, space: Subspace, ball: Ball, target: Estimate) -> Estimate:
        """Solve the relaxed problem and repair its answer, with less relaxation until P is what limits it."""
        self.fullness = ball.radius
        self.relaxation = min(self.relaxation, ball.radius)
        through = self.x
        for _ in range(4):
            relaxed = space.solve(through, self.relaxation)
            repaired, repair_bound = pull_inside(self.problem, relaxed.x, ball)
            self._record(relaxed)
            self._offer(repaired)
            # The gap has two parts: the repair, which shrinks with the relaxation, and what P lacks.
            if repair_bound <= self.problem.value(relaxed.x) - self.proof.bound or self._is_closed(self.value):
                break
            self.relaxation /= 4
        self.directions.insert(0, ball.centre - through)
        return relaxed


def _has_stalled(gaps: list[float]) -> bool:
    return len(gaps) > _STALL_ROUNDS and not gaps[-1] < (1 - _STALL_SHARE) * gaps[-1 - _STALL_ROUNDS]
