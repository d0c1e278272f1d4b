"""Hidden constraints: where steps keep failing, find the boundary of the failures and add it to the subproblem."""

import numpy as np

from rtrdfo._types import Array, Indices, Mask
from rtrdfo.search.protocol import Search
from rtrdfo.search.state import State, norm

FADE = 0.7  # of the memory of a blocked step, in each iteration
BLOCKED = 1.45  # two blocked steps in a row, or two with one between
HALVINGS = 10
SLIDES = 6
SPAN = 8.0  # axes are followed this many times as far as the wall is from the base
KEPT = 20


class Walls:
    def __init__(self) -> None:
        self._blocked = 0.0

    def watch(self, state: State, failure: Array | None) -> Search[None]:
        """Note whether a failed point blocked the last step, and locate a wall if that keeps happening."""
        self._blocked = FADE * self._blocked + (failure is not None)
        if failure is not None and state.walls and (yield from _slide(state, failure)):
            return
        if failure is None or self._blocked < BLOCKED or state.oracle.remaining < 3 * state.region.n:
            return
        self._blocked = FADE
        z, step = state.centre.z, failure - state.centre.z
        behind, *beyond = yield from state.oracle.step(z, [t * step for t in (-1.0, 1.1, 1.3, 2.0)])
        if behind.failed or not all(point.failed for point in beyond):
            return  # failures strike at random
        if (wall := (yield from _locate(state, behind.z, failure))) is not None:
            normal, limit = wall
            others = [wall for wall in state.walls[-KEPT:] if wall[0] @ normal < 0.999]
            state.walls = [*others, (normal, max(limit, float(normal @ z)))]
            state.radius = max(state.radius, 4 * norm(step))


def _slide(state: State, failure: Array) -> Search[bool]:
    """A step along a wall fails if the wall curves. Move its end inward until it is sound, and see if that is better."""
    normal, limit = max(state.walls, key=lambda wall: wall[0] @ failure - wall[1])
    length = norm(failure - state.centre.z)
    if limit - normal @ failure > 0.1 * length:
        return False
    failed, sound, moved = 0.0, length, False
    for _ in range(SLIDES):
        depth = (failed + sound) / 2 if failed else sound / 2
        (point,) = yield from state.oracle.step(failure, [-depth * normal])
        failed, sound = (depth, sound) if point.failed else (failed, depth)
        moved |= state.adopt(point)
    if moved:
        state.walls, state.radius = [], max(state.radius, length)  # they were found where the boundary leans otherwise
    return moved


def _locate(state: State, base: Array, failure: Array) -> Search[tuple[Array, float] | None]:
    """The plane through the last sound point along each axis from `base` that ends in a failure."""
    region, n = state.region, base.size
    reach = SPAN * norm(failure - base)

    def end(ray: int, length: float) -> Array:
        step = np.zeros(n)
        step[ray % n] = length if ray < n else -length
        return region.move(base, region.hull.tangent(step))

    def fails(rays: Indices, lengths: Array) -> Search[Mask]:
        values = yield from state.oracle.sample(len(rays), lambda i: region.to_user(end(rays[i], lengths[i])))
        return np.isnan(values[:, 0])

    rays = np.arange(2 * n)
    rays = rays[(yield from fails(rays, np.full(2 * n, reach)))]
    if not rays.size:
        return None
    sound, failed = np.zeros(rays.size), np.full(rays.size, reach)
    for _ in range(HALVINGS):
        middle = (sound + failed) / 2
        crossed = yield from fails(rays, middle)
        sound, failed = np.where(crossed, sound, middle), np.where(crossed, middle, failed)
    # Opposite rays that both fail mean a curved boundary; their difference is still its slope.
    normal = np.zeros(n)
    for ray, length in zip(rays.tolist(), (sound + failed) / 2, strict=True):
        chord = end(ray, length) - base
        normal[ray % n] += 1 / (chord[ray % n] or np.inf)
    normal = region.hull.tangent(normal)
    if not norm(normal) > 0:
        return None
    normal /= norm(normal)
    return normal, max(float(normal @ end(ray, length)) for ray, length in zip(rays.tolist(), sound, strict=True))
