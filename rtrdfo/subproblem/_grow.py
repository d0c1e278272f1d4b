"""The guided method: solve in the span of P, bound the optimum in the full space, grow P, and repeat."""

import math
from collections import deque
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from rtrdfo import projections
from rtrdfo._matrices import dense
from rtrdfo._types import Array, Mask
from rtrdfo.subproblem._barrier import central_path
from rtrdfo.subproblem._bound import Estimate, prove
from rtrdfo.subproblem._curvature import MAX_FACTORED, curvature_floor
from rtrdfo.subproblem._guide import Guide
from rtrdfo.subproblem._interior import Ball, inner_ball, pull_inside, restore
from rtrdfo.subproblem._model import DiagonalPlusLowRank, Factorable, Operator
from rtrdfo.subproblem._problem import DEFAULT_DIM, NUMERICAL_TROUBLE, Problem, Settings, Step
from rtrdfo.subproblem._subspace import Subspace

# Random rows rarely help, but they leave a saddle point that symmetry hides from every other direction.
_RANDOM_ROWS = 2
# After this many rounds, a convex Q has shown itself ill-conditioned enough to be worth factoring. Up to this size,
# a factorization costs no more than a round.
_ROUNDS_BEFORE_FACTORING = 6
_QUICKLY_FACTORED = 400
_MAX_ROUNDS = 100
# The search has stalled when this many rounds closed less than this share of the gap.
_STALL_ROUNDS, _STALL_SHARE = 2, 1e-2
# A round that closes less than this share of the gap is held back by its rows.
_BLOCKED_SHARE = 0.1
# When P is rebuilt, it keeps this many of the latest directions.
_KEPT_DIRECTIONS = 8


class Growth:
    """The state of one solve. `x` is always feasible, and `proof` always valid."""

    def __init__(self, problem: Problem, start: Array, settings: Settings) -> None:
        self.problem, self.settings = problem, settings
        self.x, self.value, self.proof = start, problem.value(start), problem.no_proof()
        self.floor = curvature_floor(problem.Q, settings.rng)
        self.guide = Guide(problem)
        self.space: Subspace | None = None
        self.directions: list[Array] = []
        self.is_factored = False
        self.followed: Factorable | None = None  # the Q of the last central path, which is not worth repeating
        self.gaps: list[float] = []
        self.fullness, self.relaxation = math.nan, math.inf
        for direction in () if settings.directions is None else settings.directions:
            self._offer(problem.clip(direction))

    def run(self) -> Step:
        with suppress(*NUMERICAL_TROUBLE):
            self._search()
        step = self.problem.step(self.x, self.proof, self.space.dim if self.space else 1, self.settings.tol)
        return replace(step, fullness=self.fullness, failure_probability=self.floor.failure_probability)

    def _search(self) -> None:
        for _ in range(_MAX_ROUNDS):
            self._consider_factoring()
            target = self._consult_guide()
            if self._is_closed():  # Newton's step alone is a good enough P, or a good enough last row
                return
            if self.space is None:
                self.directions += self._first_directions()
            space = self._grow_toward(target)
            answer = space.solve(self.x)
            self._record(answer)
            if self._is_blocked(answer) and self._ball is not None:
                answer = self._solve_relaxed(space, self._ball)
            self.gaps.append(self.value - self.proof.bound)
            if self._is_closed() or self._has_stalled():
                return
            self.directions.insert(0, self._residual(answer))

    def _first_directions(self) -> list[Array]:
        n, settings = len(self.x), self.settings
        given = [] if settings.directions is None else list(settings.directions)
        descent = [] if self.floor.descent is None else [self.floor.descent]
        random = projections.draw(settings.projection, min(_RANDOM_ROWS, n), n, settings.rng).toarray()
        return [self.problem.c, *descent, *given, *random]

    def _consider_factoring(self) -> None:
        """Let the guide use a convex Q itself, as a dense matrix, once that is worth its cost."""
        Q, n = self.problem.Q, len(self.x)
        if self.is_factored or self.floor.descent is not None or isinstance(Q, DiagonalPlusLowRank | Operator):
            return
        is_dense = isinstance(Q, np.ndarray)
        rounds = 0 if is_dense and n <= _QUICKLY_FACTORED else _ROUNDS_BEFORE_FACTORING
        if len(self.gaps) >= rounds and (is_dense or n <= MAX_FACTORED):
            self.problem = self.problem._replace(Q=dense(Q))
            if self.floor.failure_probability:  # the entries can prove what was only estimated
                self.floor, self.proof = curvature_floor(self.problem.Q, self.settings.rng), self.problem.no_proof()
            self.is_factored = self.floor.descent is None

    def _consult_guide(self) -> Estimate:
        """Newton's step for the convex stand-in of the model that has the same gradient at x."""
        Q, previous = self._convex_stand_in(), self.x
        c = self.problem.c if Q is self.problem.Q else self.problem.gradient(self.x) - 2 * (Q @ self.x)
        target = self.guide.advance(c, Q)
        self._record(target)
        if not (self.guide.settled or self._is_closed() or Q is self.followed):
            self.followed = Q
            target = self._follow_central_path(c, Q) or target
        if self.x is not previous:
            self.directions.insert(0, self.x - previous)
        return target

    def _follow_central_path(self, c: Array, Q: Factorable) -> Estimate | None:
        """Name the face by interior points, where the guide's own rule cycles."""
        end = deque(central_path(self.problem._replace(c=c, Q=Q)), maxlen=1)
        if not end:
            return None
        interior = end[0].estimate
        self.guide.restart(end[0])
        self._record(on_face := self.guide.advance(c, Q))
        if not self._is_closed():
            self._record(interior)
        if not (self._is_closed() or self.problem.admits(interior.x)):
            self._offer(self.problem.shorten(self.x, restore(self.problem, interior.x)))
        return on_face if self.guide.settled else interior

    def _convex_stand_in(self) -> Factorable:
        Q, least = self.problem.Q, self.floor.diagonal.min()
        if isinstance(Q, DiagonalPlusLowRank):
            return Q if least >= 0 else replace(Q, diagonal=Q.diagonal - least)
        if self.is_factored:
            return Q
        if self.floor.descent is None and (isinstance(Q, np.ndarray) or sparse.issparse(Q)):
            return DiagonalPlusLowRank.from_diagonal(np.maximum(Q.diagonal(), 0.0))
        probe = self.directions[0] if self.directions else self.problem.c
        curvature = abs(probe @ (Q @ probe)) / (probe @ probe) if probe.any() else 0.0
        return DiagonalPlusLowRank.from_diagonal(np.full(len(self.x), curvature))

    def _record(self, estimate: Estimate) -> None:
        """Keep the point if it is the best feasible one, and the multipliers if they give the best bound."""
        self._offer(estimate.x)
        if not self._is_closed():
            proof = prove(self.problem, self.floor.diagonal, estimate)
            self.proof = proof if proof.bound > self.proof.bound else self.proof

    def _offer(self, x: Array) -> None:
        if (value := self.problem.value(x)) < self.value and self.problem.admits(x):
            self.x, self.value = x, value

    def _is_closed(self) -> bool:
        return self.problem.is_closed(self.value, self.proof.bound, self.settings.tol)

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

    def _grow_toward(self, target: Estimate) -> Subspace:
        space, pinned, limit = self.space, self._pinned(target), self.settings.dim or DEFAULT_DIM
        self.directions.insert(0, target.x - self.x)
        if space is None or space.dim + len(self.directions) > limit or (pinned != space.pinned).any():
            space = self.space = Subspace(self.problem, pinned, self.settings.tol)
        space.grow([*self.directions, self.x], limit)
        del self.directions[_KEPT_DIRECTIONS:]
        return space

    def _is_blocked(self, tight: Estimate) -> bool:
        """Whether the rows kept the tight problem from closing the gap."""
        if self._is_closed() or not self.problem.inequalities:
            return False
        if self.floor.descent is not None:  # the gap of an indefinite model need not close at all
            return self.value >= 0
        if not (self.gaps and tight.multipliers[: self.problem.inequalities].any()):
            return False
        return self.value - self.proof.bound > (1 - _BLOCKED_SHARE) * self.gaps[-1]

    @cached_property
    def _ball(self) -> Ball | None:
        hint = None if self.settings.ball is None else self.settings.ball()
        return inner_ball(self.problem, self.x, None if hint is None else Ball(*hint))

    def _solve_relaxed(self, space: Subspace, ball: Ball) -> Estimate:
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
            if repair_bound <= self.problem.value(relaxed.x) - self.proof.bound or self._is_closed():
                break
            self.relaxation /= 4
        self.directions.insert(0, ball.centre - through)
        return relaxed

    def _has_stalled(self) -> bool:
        is_guided_well = self.floor.descent is not None or isinstance(self.problem.Q, DiagonalPlusLowRank)
        rounds = _STALL_ROUNDS + (0 if is_guided_well or self.is_factored else _ROUNDS_BEFORE_FACTORING)
        if len(self.gaps) <= rounds:
            return False
        progress = self.gaps[-1 - rounds] - self.gaps[-1]
        return not progress > min(_STALL_SHARE * self.gaps[-1], self.settings.tol * abs(self.value))
