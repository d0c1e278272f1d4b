"""Points of the feasible set that the model plays no part in: the nearest to 0, and one deep inside the rows."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rtrdfo._types import Array
from rtrdfo.subproblem._barrier import central_path
from rtrdfo.subproblem._bound import Estimate, prove
from rtrdfo.subproblem._guide import Guide
from rtrdfo.subproblem._model import DiagonalPlusLowRank
from rtrdfo.subproblem._problem import AIM, FEASIBILITY, Problem, Proof, length

# The search for a centre ends when a step no longer deepens it by this factor.
_WORTHWHILE = 1.2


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
    bare = problem._replace(c=np.zeros(n), Q=DiagonalPlusLowRank.from_diagonal(np.zeros(n)))
    distance = bare._replace(Q=DiagonalPlusLowRank.from_diagonal(np.ones(n)))
    for estimate in _toward_nearest_point(distance):
        if problem.admits(estimate.x):
            return estimate.x, problem.no_proof()
        # With no model, a bound above 0 proves the set empty.
        proof = prove(bare, bare.Q.diagonal, estimate._replace(ball_multiplier=1.0))
        if proof.bound > FEASIBILITY * problem.unit * np.abs(proof.rows).sum():
            return None, proof._replace(bound=math.inf)
    return None, problem.no_proof()


def restore(problem: Problem, x: Array) -> Array:
    """A point near `x` that satisfies the rows, if one is found. The model's conditioning plays no part."""
    limits = problem.limits - problem.rows @ x
    limits[: problem.inequalities] += AIM * problem.unit  # room, even between opposed rows
    around = problem._replace(limits=limits, lower=problem.lower - x, upper=problem.upper - x, unit=problem.unit / 2)
    move = feasible_start(around)[0]
    return x if move is None else problem.land(x + move)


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
    centre, depth = feasible, 0.0
    for point in central_path(_depth_problem(problem)):
        x = point.estimate.x[:-1]
        if problem.admits(x):
            if depth and problem.depth(x) < _WORTHWHILE * depth:
                break
            centre, depth = x, max(problem.depth(x), 0.0)
    return _ball_toward(problem, feasible, centre)


def _depth_problem(problem: Problem) -> Problem:
    """Maximize one more variable, by which every inequality row that cuts the ball must be slack."""
    n, column = len(problem.c), np.zeros((len(problem.limits), 1))
    column[: problem.inequalities, 0] = problem.reachable()
    blocks = [problem.rows, column]
    return problem._replace(
        c=-np.eye(1, n + 1, n)[0],
        Q=DiagonalPlusLowRank.from_diagonal(np.zeros(n + 1)),
        lower=np.append(problem.lower, -np.inf),
        upper=np.append(problem.upper, np.inf),
        rows=sparse.hstack(blocks, format="csr") if sparse.issparse(problem.rows) else np.hstack(blocks),
    )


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
