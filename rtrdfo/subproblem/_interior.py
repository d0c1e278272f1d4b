"""Points of the feasible set that the model plays no part in: the nearest to 0, and one deep inside the rows."""

import math
from typing import NamedTuple

import numpy as np

from rtrdfo._types import Array
from rtrdfo.subproblem._bound import prove
from rtrdfo.subproblem._guide import Guide
from rtrdfo.subproblem._model import DiagonalPlusLowRank
from rtrdfo.subproblem._problem import FEASIBILITY, Problem, Proof, length

_GUIDE_STEPS = 10
_MAX_ROUNDS = 4


class Ball(NamedTuple):
    centre: Array
    radius: float


def nearest_feasible(problem: Problem, rounds: int = _MAX_ROUNDS) -> tuple[Array | None, Proof]:
    """The feasible point nearest to 0, or else a proof that there is none, if either is found."""
    n = len(problem.c)
    origin = problem.clip(np.zeros(n))
    if problem.admits(origin):
        return origin, problem.no_proof()
    identity = DiagonalPlusLowRank.from_diagonal(np.ones(n))
    # With a wider ball, a bound above radius**2 shows that the true ball misses the polyhedron.
    distance = problem._replace(c=np.zeros(n), Q=identity, radius=1e8 * problem.radius)
    guide = Guide(distance._replace(radius=problem.radius), with_ball=False)
    for _ in range(rounds):
        estimate = guide.advance(distance.c, identity, _GUIDE_STEPS)
        if problem.admits(estimate.x):
            return estimate.x, problem.no_proof()
        proof = prove(distance, identity.diagonal, estimate)
        if proof.bound > problem.radius * (problem.radius + FEASIBILITY * np.abs(proof.rows).sum()):
            return None, proof._replace(bound=math.inf)
    return None, problem.no_proof()


def inner_ball(problem: Problem, feasible: Array, hint: Ball | None) -> Ball | None:
    """A feasible centre, and a radius within which every inequality row holds. It need not be the largest."""
    if hint is not None and (ball := _ball_toward(problem, feasible, hint.centre)) is not None:
        return ball
    count = problem.inequalities
    # Random rows through one point leave a ball of about this radius, and thin regions less.
    depth = 0.25 * problem.radius / math.sqrt(count)
    for _ in range(3):
        limits = problem.limits.copy()
        limits[:count] -= depth
        centre = nearest_feasible(problem._replace(limits=limits, radius=100 * problem.radius), rounds=1)[0]
        if centre is not None:
            return _ball_toward(problem, feasible, centre)
        depth /= 100
    return None


def _ball_toward(problem: Problem, feasible: Array, centre: Array) -> Ball | None:
    """The ball at the last point of the trust region on the way from `feasible` to `centre`."""
    if length(centre) > problem.radius:
        way = centre - feasible
        along, room = feasible @ way, max(problem.radius**2 - feasible @ feasible, 0.0)
        centre = feasible + way * (math.sqrt(along**2 + room * (way @ way)) - along) / (way @ way)
    centre = problem.clip(centre)
    slack = (problem.limits - problem.rows @ centre)[: problem.inequalities]
    radius = min(float(slack.min()), problem.radius)
    return Ball(centre, radius) if problem.admits(centre) and radius > FEASIBILITY * problem.radius else None


def pull_inside(problem: Problem, x: Array, ball: Ball) -> tuple[Array, float]:
    """Cancel the violation of the rows by a move toward the centre, and bound the change in the model."""
    violation = max(problem.violation(x), 0.0)
    share = violation / (violation + ball.radius)
    # The length of the gradient is convex, so along the move it is largest at an end.
    slope = max(length(problem.gradient(x)), length(problem.gradient(ball.centre)))
    return problem.clip(x + share * (ball.centre - x)), share * length(ball.centre - x) * slope
