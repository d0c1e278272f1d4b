"""Points of the feasible set that the model plays no part in: the nearest to 0, and one deep inside the rows."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rtrdfo._types import Array
from rtrdfo.subproblem._barrier import central_path
from rtrdfo.subproblem._bound import Estimate, prove
from rtrdfo.subproblem._guide import Guide
from rtrdfo.subproblem._model import DiagonalPlusLowRank
from rtrdfo.subproblem._problem import FEASIBILITY, Problem, Proof, length


class Ball(NamedTuple):
    """The points within `radius` of `centre`."""

    centre: Array
    radius: float


def feasible_start(problem: Problem) -> tuple[Array | None, Proof]:
    """A feasible point near 0, or else a proof that there is none, if either is found."""
    n = len(problem.c)
    origin = problem.clip(np.zeros(n))
    if problem.admits(origin):
        return origin, problem.no_proof()
    distance = problem._replace(c=np.zeros(n), Q=DiagonalPlusLowRank.from_diagonal(np.ones(n)))
    for estimate in _toward_nearest_point(distance):
        if problem.admits(estimate.x):
            return estimate.x, problem.no_proof()
        # No point of the ball has a squared length above radius**2, so a bound above that proves the set empty.
        proof = prove(distance, distance.Q.diagonal, estimate)
        if proof.bound > problem.radius * (problem.radius + FEASIBILITY * np.abs(proof.rows).sum()):
            return None, proof._replace(bound=math.inf)
    return None, problem.no_proof()


def _toward_nearest_point(distance: Problem) -> Iterator[Estimate]:
    guide = Guide(distance, with_ball=False)
    yield guide.advance(distance.c, distance.Q)
    for point in central_path(distance):
        yield point.estimate
        guide.restart(point)
    yield guide.advance(distance.c, distance.Q)


def inner_ball(problem: Problem, feasible: Array, hint: Ball | None) -> Ball | None:
    """A feasible centre, and a radius within which every inequality row holds. It need not be the largest."""
    if hint is not None and (ball := _ball_toward(problem, feasible, hint.centre)) is not None:
        return ball
    # With no model to pull it to the boundary, the first feasible point of the central path is deep inside.
    zero = np.zeros(len(feasible))
    path = central_path(problem._replace(c=zero, Q=DiagonalPlusLowRank.from_diagonal(zero)))
    centres = (point.estimate.x for point in path if problem.admits(point.estimate.x))
    return _ball_toward(problem, feasible, next(centres, feasible))


def _ball_toward(problem: Problem, feasible: Array, centre: Array) -> Ball | None:
    """The ball at the last point of the trust region on the way from `feasible` to `centre`."""
    centre = problem.shorten(feasible, problem.clip(centre))
    radius = problem.depth(centre)
    return Ball(centre, radius) if problem.admits(centre) and radius > FEASIBILITY * problem.radius else None


def pull_inside(problem: Problem, x: Array, ball: Ball) -> tuple[Array, float]:
    """Cancel the violation of the rows and the ball by a move toward the centre, and bound the change in the model."""
    violation = max(problem.violation(x), length(x) - problem.radius, 0.0)
    share = violation / (violation + ball.radius)
    # The length of the gradient is convex, so along the move it is largest at an end.
    slope = max(length(problem.gradient(x)), length(problem.gradient(ball.centre)))
    return problem.clip(x + share * (ball.centre - x)), share * length(ball.centre - x) * slope
