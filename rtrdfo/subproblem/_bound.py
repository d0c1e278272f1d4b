"""Lower bounds by duality, in the full space."""

import math
from typing import NamedTuple

import numpy as np

from rtrdfo._types import Array
from rtrdfo.subproblem._problem import Problem, Proof, length

# Every multiplier of the ball gives a valid bound, so the search for the best one may stop anywhere.
_MAX_TRIALS = 12
_NEAR_SPHERE = 1e-4


class Estimate(NamedTuple):
    """A guess at the solution and its multipliers. `x` is within its bounds, but need not be feasible."""

    x: Array
    multipliers: Array
    ball_multiplier: float


def prove(problem: Problem, floor: Array, estimate: Estimate) -> Proof:
    """The bound that the multipliers of `estimate` give, for a Q that lies above ``diag(floor)``.

    The Lagrangian lies above its tangent at x plus the curvature `floor`. That function is separable,
    so its minimum between the bounds has a closed form for each multiplier of the ball.
    """
    x, multipliers, ball_multiplier = estimate
    radius, gradient = problem.radius, problem.gradient(x)
    lagrangian = 0.5 * float(x @ (problem.c + gradient)) + float(multipliers @ (problem.rows @ x - problem.limits))
    slope = gradient + multipliers @ problem.rows
    below, above = problem.lower - x, problem.upper - x
    lowest = float(floor.min())
    too_low = max(0.0, -lowest)
    high_enough = too_low + length(slope - 2 * floor * x) / radius
    least = too_low + 1e-150 + (0.0 if lowest > 0 else 1e-15 * high_enough)
    ball_multiplier = max(ball_multiplier, least)

    best = problem.no_proof()
    for _ in range(_MAX_TRIALS):
        curvature, force = floor + ball_multiplier, slope + 2 * ball_multiplier * x
        free_move = -0.5 * force / curvature
        move = np.minimum(np.maximum(free_move, below), above)
        bound = lagrangian + ball_multiplier * (x.dot(x) - radius**2) + move.dot(force + curvature * move)
        if bound > best.bound:
            best = Proof(float(bound), multipliers, 2 * curvature * (free_move - move))
        point = x + move
        excess = length(point) / radius - 1
        if abs(excess) <= _NEAR_SPHERE or (excess < 0 and ball_multiplier == least):
            break
        too_low, high_enough = (ball_multiplier, high_enough) if excess > 0 else (too_low, ball_multiplier)
        # Newton's step on 1 / |point|, or bisection where that leaves the bracket.
        ball_multiplier += excess * (point @ point) / (point @ (point / curvature * (move == free_move)))
        ball_multiplier = max(ball_multiplier, least)
        if not too_low < ball_multiplier < high_enough:
            ball_multiplier = math.sqrt(max(too_low, least) * max(high_enough, least))
    return best
