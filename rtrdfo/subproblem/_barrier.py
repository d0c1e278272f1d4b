"""Mehrotra's interior-point method on a convex structured problem.

It takes more factorizations than the active-set rule, but their number hardly depends on degeneracy or
conditioning. So it names the face where that rule cycles, and it finds points deep inside the rows.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from rtrdfo._types import Array, Mask
from rtrdfo.subproblem._bound import Estimate
from rtrdfo.subproblem._face import face_system, least_shift
from rtrdfo.subproblem._problem import Problem, length

_MAX_STEPS = 60
# A step goes this share of the way to the nearest zero of a slack or a multiplier.
_TO_BOUNDARY = 0.995
# The path ends at a duality gap of this share of the value, by when the active constraints stand out.
_FINAL_GAP = 1e-9


class PathPoint(NamedTuple):
    """An iterate, and the constraints that appear to be active."""

    estimate: Estimate
    active: Mask
    at_lower: Mask
    at_upper: Mask


class _Variables(NamedTuple):
    """Slacks and duals run over the inequality rows, the upper bounds, the lower bounds, and last the ball."""

    x: Array
    slacks: Array
    duals: Array
    equality_duals: Array


def central_path(problem: Problem) -> Iterator[PathPoint]:
    """Iterates toward the solution. If the feasible set is empty, their multipliers tend to a Farkas vector."""
    barrier = _Barrier(problem)
    now = barrier.start()
    first_gap, infeasibility = float(now.slacks @ now.duals), 1.0
    for _ in range(_MAX_STEPS):
        after, share = barrier.step(now)
        gap = after.slacks @ after.duals
        if not 0 < gap < 1e100 * first_gap:
            return
        # Tapia's indicator, which needs no scale: an active constraint's slack falls faster than its multiplier.
        yield barrier.report(after, after.slacks / now.slacks < after.duals / now.duals)
        now, infeasibility = after, infeasibility * (1 - share)
        if infeasibility < _FINAL_GAP and gap < max(_FINAL_GAP * abs(problem.value(now.x)), 1e-18 * first_gap):
            return


class _Barrier:
    """Works on half the model, and writes the ball as ``(|x|**2 - radius**2) / 2 <= 0``."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.free = problem.lower < problem.upper
        self.capped = np.flatnonzero(self.free & (problem.upper < problem.radius))
        self.floored = np.flatnonzero(self.free & (problem.lower > -problem.radius))
        ends = np.cumsum([0, problem.inequalities, len(self.capped), len(self.floored)])
        self.rows, self.uppers, self.lowers = (slice(ends[i], ends[i + 1]) for i in range(3))

    def start(self) -> _Variables:
        problem = self.problem
        x = problem.clip(np.zeros(len(problem.c)))
        across = np.full(len(x), problem.unit / math.sqrt(len(x)))
        slacks = np.abs(self._constraints(x)[0]) + across[0]
        slacks[-1] = problem.radius**2
        scale = length(problem.c) * problem.unit or across @ (problem.Q @ across) or 1.0
        # From outside the set, the curvature on the way in may dwarf the slope.
        way_in = min(10 * max(problem.violation(x), length(x)) / problem.unit, 1.0)
        scale += way_in**2 * abs(across @ (problem.Q @ across))
        duals = scale / len(slacks) / slacks
        duals[-1] = scale / slacks[-1]
        return _Variables(x, slacks, duals, np.zeros(len(problem.limits) - problem.inequalities))

    def step(self, now: _Variables) -> tuple[_Variables, float]:
        """One predictor and corrector, and the share of Newton's step that was taken."""
        direction = self._linearize(now)
        products = now.slacks * now.duals
        affine = direction(-products)
        reach = min(1.0, _reach(now, affine))
        predicted = (now.slacks + reach * affine.slacks) @ (now.duals + reach * affine.duals)
        target = (predicted / products.sum()) ** 3 * products.mean()
        move = direction(target - products - reach * affine.slacks * affine.duals)
        share = min(1.0, _TO_BOUNDARY * _reach(now, move))
        return _Variables(*(value + share * change for value, change in zip(now, move, strict=True))), share

    def report(self, now: _Variables, active: Mask) -> PathPoint:
        at_lower, at_upper = ~self.free, np.zeros(len(now.x), dtype=bool)
        at_lower[self.floored] = active[self.lowers]
        at_upper[self.capped] = active[self.uppers]
        multipliers = 2 * np.concatenate([now.duals[self.rows], now.equality_duals])
        estimate = Estimate(self.problem.clip(now.x), multipliers, float(now.duals[-1]))
        rows = np.concatenate([active[self.rows], np.ones(len(now.equality_duals), dtype=bool)])
        return PathPoint(estimate, rows, at_lower, at_upper & ~at_lower)

    def _constraints(self, x: Array) -> tuple[Array, Array]:
        """The values of the inequalities, and of the equalities."""
        problem = self.problem
        excess = problem.rows @ x - problem.limits
        over, under = (x - problem.upper)[self.capped], (problem.lower - x)[self.floored]
        outside = 0.5 * (x @ x - problem.radius**2)
        return np.concatenate([excess[self.rows], over, under, [outside]]), excess[problem.inequalities :]

    def _on_variables(self, values: Array, lower_sign: float) -> Array:
        total = np.zeros(len(self.free))
        total[self.capped] = values[self.uppers]
        total[self.floored] += lower_sign * values[self.lowers]
        return total

    def _linearize(self, now: _Variables) -> Callable[[Array], _Variables]:
        """Newton's step, as a function of the change wanted in the products of slacks and duals."""
        problem, (x, slacks, duals, equality_duals) = self.problem, now
        stiffness = duals / slacks
        shift = max(duals[-1], least_shift(problem.Q, 1e-12 * length(problem.c) / problem.radius))
        compliance = np.concatenate([1 / stiffness[self.rows], np.zeros(len(equality_duals))])
        system = face_system(problem.Q, shift + self._on_variables(stiffness, 1), self.free, problem.rows, compliance)
        # The ball is one more row, x itself. It is eliminated apart, since it would fill a sparse matrix.
        ball_move, ball_rows = system.solve(x, np.zeros(len(compliance)))
        inequalities, equalities = self._constraints(x)
        force = 0.5 * problem.gradient(x) + duals[-1] * x + self._on_variables(duals, -1)
        force += np.concatenate([duals[self.rows], equality_duals]) @ problem.rows

        def direction(change: Array) -> _Variables:
            wanted = -inequalities - slacks - change / duals
            push = self._on_variables(stiffness * wanted, -1) - force
            move, rows = system.solve(push, np.concatenate([wanted[self.rows], -equalities]))
            ball = (x @ move - wanted[-1]) / (x @ ball_move + 1 / stiffness[-1])
            move, rows = move - ball * ball_move, rows - ball * ball_rows
            rise = np.concatenate(
                [(problem.rows @ move)[self.rows], move[self.capped], -move[self.floored], [x @ move]]
            )
            dual_move = stiffness * (rise - wanted)
            dual_move[self.rows], dual_move[-1] = rows[self.rows], ball
            return _Variables(move, (change - slacks * dual_move) / duals, dual_move, rows[problem.inequalities :])

        return direction


def _reach(now: _Variables, move: _Variables) -> float:
    """The multiple of `move` at which a slack or a dual first reaches 0."""
    return -1 / min(float((move.slacks / now.slacks).min()), float((move.duals / now.duals).min()), -1e-300)
