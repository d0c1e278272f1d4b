"""Points laid out for an interpolation to begin with: one point, or a pair, along each axis."""

import numpy as np

from rtrdfo._types import Array
from rtrdfo.search.local.derivatives.differences import Differences
from rtrdfo.search.local.derivatives.scaling import check_scales, defeats_a_step, find_suspects
from rtrdfo.search.local.state import State, norm
from rtrdfo.search.problem.outputs import Point
from rtrdfo.search.problem.region import Region
from rtrdfo.search.protocol import Search

MAX_RETRIES = 3  # of a point that fails, or of a pair that is lopsided
SIMPLEX_RADIUS = 1 / np.pi  # in radii. It is not round, so that round changes of an output show its digits
RESTART_SIMPLEX_RADIUS = np.e / 3  # a restart looks for another basin, and wider steps smooth over the ripples
SIMPLEX_RETRY_FACTORS = (-1.0, 0.2, -1.0, 0.2)  # on a step that fails: the other side, and then nearer
ROOM_HORIZON = 8.0  # times that step, within which the room on both sides is compared
LOPSIDED_RATIO = 30.0  # between the rises of a pair; a parabola gives 1 or 4, an exponential or a pole far more
ARCHIVE_REACH = 3.0  # units within which points from before a descent serve its quadratic
MIN_SPREAD = 0.1  # units by which those must spread in every direction, to take the place of the pairs


def has_enough_neighbours(state: State) -> bool:
    """Whether a descent that has just begun, in scales that the user stated, can start from the archive's points."""
    if state.evaluator.nfev > 1 or not state.has_stated_scale.all():
        return False
    steps = state.evaluator.neighbours(state.centre, ARCHIVE_REACH)[0]
    dimension = state.region.dimension
    return len(steps) >= 2 * dimension and np.linalg.svd(steps, compute_uv=False)[dimension - 1] > MIN_SPREAD


def sample_pairs(state: State) -> Search[float | None]:
    """Evaluates the pairs, and adopts the best unless constraints or a restart forbid.

    Returns their radius, or None if they have led to other scales.
    """
    z = state.centre.z
    points, radius = yield from _narrow(state, list((yield from state.evaluator.evaluate(_ends(state))).values()))
    if not (state.incumbent or state.has_checked_scales) and (yield from _check_scales(state, points)):
        return None
    retried = points
    for _ in range(MAX_RETRIES):
        retried = yield from state.evaluator.step(z, [(point.z - z) / 5 for point in retried if point.failed])
        points += retried
    if not state.outputs.constraints and not state.incumbent:
        for point in points:
            if norm(point.z - z) <= 2.01 * radius:
                state.adopt(point)
    return radius


def sample_simplex(state: State) -> Search[bool]:
    """One point along each axis, toward the side with more room, which is enough for a linear model.

    Returns whether the scales have held: whether each axis gave a value from which a step could be taken.
    """
    region = state.region
    z = state.centre.z
    steps = []
    for step in (RESTART_SIMPLEX_RADIUS if state.incumbent else SIMPLEX_RADIUS) * state.radius * _axes(region):
        ahead, behind = (norm(region.move(z, side) - z) for side in (ROOM_HORIZON * step, -ROOM_HORIZON * step))
        steps.append(step if ahead >= behind else -step)
    for factor in SIMPLEX_RETRY_FACTORS:
        points = yield from state.evaluator.step(z, steps)
        if defeats_a_step(state, np.array([point.fun for point in points]) - state.centre.fun).any():
            return False
        if not (steps := [factor * step for step, point in zip(steps, points, strict=True) if point.failed]):
            return True
    return False


def _axes(region: Region) -> Array:
    axes = np.eye(region.n)
    return np.linalg.svd(region.hull.tangent(axes))[2][: region.dimension] if region.hull.count else axes


def _ends(state: State) -> list[Array]:
    """One point to each side, or both to the side that has room."""
    region = state.region
    z = state.centre.z
    ends = []
    for step in state.radius * _axes(region):
        long, short = sorted((region.move(z, step), region.move(z, -step)), key=lambda end: -norm(end - z))
        if norm(short - z) < 0.3 * norm(long - z):
            short = region.move(z, 2 * (long - z))
            short = short if norm(short - long) > 0.3 * norm(long - z) else region.move(z, (long - z) / 2)
        ends += [long, short]
    return ends


def _check_scales(state: State, points: list[Point]) -> Search[bool]:
    """A pair that the region has bent off its axis cannot tell which variable is at fault."""
    z = state.centre.z
    values = state.centre.values
    steps = np.array([point.z for point in points]) - z
    rises = np.array([point.values for point in points]) - values
    first = np.linalg.norm(steps[::2], axis=1)[:, None]
    second = np.einsum("ij,ij->i", steps[1::2], steps[::2])[:, None] / first
    near = rises[::2] / first
    far = rises[1::2] / second
    second_derivatives = 2 * (near - far) / (first - second)
    gradients = np.where(
        np.isfinite(second_derivatives), near - second_derivatives * first / 2, np.where(np.isnan(near), far, near)
    )
    pairs = Differences(gradients, second_derivatives, first[:, 0], first[:, 0] * second[:, 0] < 0)
    suspects = find_suspects(state, np.arange(len(first)), pairs)
    if state.region.is_box or not suspects.size:
        return (yield from check_scales(state, suspects, pairs=pairs))
    return (yield from check_scales(state, np.arange(state.region.n)))


def _narrow(state: State, points: list[Point]) -> Search[tuple[list[Point], float]]:
    """Replaces each lopsided pair by a nearer one. If its rises differ by e^k, a k-th of the width is about right."""
    z = state.centre.z
    values = state.centre.values
    radius = state.radius
    for _ in range(MAX_RETRIES):
        rises = np.abs(np.array([point.values for point in points]) - values)
        lesser = np.fmin(rises[::2], rises[1::2])
        greater = np.fmax(rises[::2], rises[1::2])
        # A rise that is small beside the value itself, or nil, may be so by chance.
        scale = np.where(lesser > 1e-9 * np.abs(values), np.maximum(lesser, np.abs(values)), np.inf)
        factors = np.repeat((greater / scale).max(axis=1), 2)
        wide = np.flatnonzero(factors > LOPSIDED_RATIO)
        if not wide.size:
            break
        cuts = np.log(factors[wide])
        radius /= float(cuts.max())
        state.archive.samples.discard([state.region.to_user(points[i].z) for i in wide])
        nearer = yield from state.evaluator.step(
            z, [(points[i].z - z) / cut for i, cut in zip(wide, cuts, strict=True)]
        )
        for i, point in zip(wide, nearer, strict=True):
            points[i] = point
    return points, radius
