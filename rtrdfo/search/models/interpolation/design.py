"""Points laid out for an interpolation: a pair along each axis to begin, and a simplex to check an end on a face."""

import numpy as np

from rtrdfo._types import Array
from rtrdfo.search.core.outputs import Point
from rtrdfo.search.core.state import State, norm
from rtrdfo.search.protocol import Search
from rtrdfo.search.space.region import Region

RETRIES = 3
SIMPLEX = 1e-5  # its width, over the size of the variables
LOPSIDED = 30.0  # between the rises of a pair; a parabola gives 1 or 4, an exponential or a pole far more


def lay_design(state: State) -> Search[float]:
    """Evaluates the pairs, and adopts the best unless constraints or a restart forbid. Returns their radius."""
    z, oracle = state.centre.z, state.oracle
    ends = _ends(state)
    points, radius = yield from _narrow(state, (yield from oracle.evaluate(ends)))
    for _ in range(RETRIES):
        if not (retries := [(point.z - z) / 5 for point in points if point.failed]):
            break
        points = yield from oracle.step(z, retries)
    if not state.outputs.constraints and not state.rival:
        for point in list(oracle.recent)[-4 * len(ends) :]:
            if norm(point.z - z) <= 2.01 * radius:
                state.adopt(point)
    return radius


def lay_simplex(state: State) -> Search[None]:
    """Evaluates a small simplex beside the centre. It spans every direction, however many faces meet there."""
    region, z = state.region, state.centre.z
    width = SIMPLEX * float(region.size(z).min())
    if region.is_box:
        yield from state.oracle.step(z, np.diag(width * region.inward_signs(z)))
    else:
        inward = state.interior.shift(z, width)
        yield from state.oracle.step(z, [inward, *(inward + width * _axes(region))])


def _axes(region: Region) -> Array:
    axes = np.eye(region.n)
    return np.linalg.svd(region.hull.tangent(axes))[2][: region.dimension] if region.hull.count else axes


def _ends(state: State) -> list[Array]:
    """One point to each side, or both to the side that has room."""
    region, z = state.region, state.centre.z
    ends = []
    for step in state.radius * _axes(region):
        long, short = sorted((region.move(z, step), region.move(z, -step)), key=lambda end: -norm(end - z))
        if norm(short - z) < 0.3 * norm(long - z):
            short = region.move(z, 2 * (long - z))
            short = short if norm(short - long) > 0.3 * norm(long - z) else region.move(z, (long - z) / 2)
        ends += [long, short]
    return ends


def _narrow(state: State, points: list[Point]) -> Search[tuple[list[Point], float]]:
    """Replaces each lopsided pair by a nearer one. If its rises differ by e^k, a k-th of the width is about right."""
    (z, values), radius = state.centre, state.radius
    for _ in range(RETRIES):
        rises = np.abs(np.array([point.values for point in points]) - values)
        lesser, greater = np.fmin(rises[::2], rises[1::2]), np.fmax(rises[::2], rises[1::2])
        # A rise that is small beside the value itself, or nil, may be so by chance.
        scale = np.where(lesser > 1e-9 * np.abs(values), np.maximum(lesser, np.abs(values)), np.inf)
        factors = np.repeat((greater / scale).max(axis=1), 2)
        wide = np.flatnonzero(factors > LOPSIDED)
        if not wide.size:
            break
        cuts = np.log(factors[wide])
        radius /= float(cuts.max())
        state.oracle.forget([points[i] for i in wide])
        nearer = yield from state.oracle.step(z, [(points[i].z - z) / cut for i, cut in zip(wide, cuts, strict=True)])
        for i, point in zip(wide, nearer, strict=True):
            points[i] = point
    return points, radius
