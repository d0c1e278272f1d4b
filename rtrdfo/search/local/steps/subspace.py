"""A small measured quadratic around the end of a step, in the best few directions that the gradient offers."""

import math
from collections.abc import Sequence

import numpy as np

from rtrdfo._matrices import dense
from rtrdfo._types import Array
from rtrdfo.search.local.state import State, norm
from rtrdfo.search.local.steps.line_search import best_of, search_line
from rtrdfo.search.problem.outputs import OBJECTIVE, Point
from rtrdfo.search.protocol import Search
from rtrdfo.subproblem.internal import solve_unchecked

DESIGN_SPACING = 0.03  # of the points that measure the quadratic, as a share of the step
SUBSPACE_RADIUS = 3.0  # its trust region, in steps
MIN_INDEPENDENCE = 1e-3  # the share of a direction that must lie outside the others
MIN_REPEAT_WORTH = 2.0  # it is measured again if its evaluations earned this many times what the iteration's did


def search_subspace(state: State, point: Point, directions: Sequence[Array], weights: Array) -> Search[Point]:
    """Measure a quadratic around `point` in the span of the step and the directions, and step to its minimum."""
    origin = state.centre
    spent = state.region.dimension
    while True:
        reduction = origin.fun - point.fun
        spacing = max(DESIGN_SPACING, 30 * math.sqrt(state.error / reduction))
        frame = _frame(state, point.z, np.array([point.z - origin.z, *directions]), weights, spacing)
        k = len(frame)
        cost = k * (k + 3) // 2
        if k < 2 or spacing > 1 or state.evaluator.remaining <= cost:
            return point
        gradients, Q = yield from _measure(state, point, spacing * frame)
        if not np.isfinite(Q).all():
            return point
        answer = solve_unchecked(gradients, Q, radius=SUBSPACE_RADIUS / spacing, rng=state.rng)
        if not -answer.value > max(reduction / spent, state.error):
            return point
        step = spacing * answer.x @ frame
        better, _ = best_of((yield from search_line(state, point, step, float(gradients @ answer.x))))
        if (point.fun - better.fun) / (cost + 2) < MIN_REPEAT_WORTH * reduction / spent or state.width > 3:
            return better
        point = better
        spent = spent + cost + 2


def _frame(state: State, z: Array, directions: Array, weights: Array, spacing: float) -> Array:
    """Directions along the face that z is on, orthogonal in the weighted norm and as long in it as the first."""
    region = state.region
    length = norm(directions[0] * weights)
    reach = 2 * spacing * length
    if region.has_bounds:
        free = np.minimum(z - region.lower, region.upper - z) > 3 * spacing * np.abs(directions[0]) + 1e-14 * np.abs(z)
        directions = directions * free
    directions = directions * weights
    if not region.is_box or state.hidden_rows:
        near = region.slack(z) <= 0.1 * reach / weights.max()
        normals = [
            dense(region.rows[near]),
            dense(region.hull.rows),
            *(normal[None] for normal, _ in state.hidden_rows),
        ]
        normals = np.concatenate(normals) / weights * (free if region.has_bounds else 1.0)
        if len(normals):
            directions -= np.linalg.lstsq(normals.T, directions.T, rcond=1e-10)[0].T @ normals
    sizes = np.linalg.norm(directions, axis=1)
    directions = directions[sizes > 0] / sizes[sizes > 0, None]
    if not len(directions):
        return directions
    squares, mixtures = np.linalg.eigh(directions @ directions.T)
    kept = squares > MIN_INDEPENDENCE**2
    frame = (mixtures[:, kept] / np.sqrt(squares[kept])).T @ directions * (length / weights)
    if region.has_bounds:
        frame *= free
    if not region.is_box:
        frame = region.hull.tangent(frame)
        frame *= np.array([min(1.0, min(region.room(z, row)) / (2 * spacing)) for row in frame])[:, None]
    return frame[frame.any(axis=1)]


def _measure(state: State, point: Point, frame: Array) -> Search[tuple[Array, Array]]:
    """The quadratic that interpolates at ± each row of the frame, and at the sum of each pair."""
    region = state.region
    k = len(frame)
    first, second = np.triu_indices(k, 1)
    points = region.clip(point.z + np.concatenate([frame, -frame, frame[first] + frame[second]]))
    reply = yield from state.evaluator.probe(len(points), lambda i: region.to_user(points[i]))
    rises = reply.rows[:, OBJECTIVE] - point.fun
    ahead = rises[:k]
    behind = rises[k : 2 * k]
    Q = np.diag((ahead + behind) / 2)
    Q[first, second] = Q[second, first] = (rises[2 * k :] - ahead[first] - ahead[second]) / 2
    return (ahead - behind) / 2, Q
