"""Hidden constraints: where steps keep failing, find the boundary of the failures and add it to the subproblem."""

import math

import numpy as np

from rtrdfo._types import Array, Mask
from rtrdfo.search.local.state import State, norm
from rtrdfo.search.local.surrogate import KrigingSurrogate, Surrogate
from rtrdfo.search.problem.outputs import OBJECTIVE
from rtrdfo.search.protocol import Search

FADE = 0.7  # of the memory of a blocked step, in each iteration
BLOCKED = 1.45  # two blocked steps in a row, or two with one between
HALVINGS = 9
OFFSET = 0.03  # between the rays that find a wall's slope, as a share of the step
STEEPEST = 4.0  # slope that those rays can measure
FLAT = 0.02  # a wall that a step overshoots by less than this share of its length is tilted, not located again
WORTH = 1e-5  # the share of the value that must be gained between two locations
KEPT = 20
COINCIDENT = 2.0**-HALVINGS  # of a step: four times the precision with which the edge of the failures is found
HELD_UP = 1e-2  # above this radius, steps that cost one evaluation each get round failures for less than a wall costs


class Walls:
    def __init__(self) -> None:
        self._blocked = 0.0
        self._value = math.inf  # at the last location

    def watch(self, state: State, surrogate: Surrogate, failure: Array | None) -> Search[None]:
        """Note whether a failed point blocked the last step, and follow or locate a wall if that keeps happening."""
        if isinstance(surrogate, KrigingSurrogate) and state.radius > HELD_UP and not state.walls:
            return
        if (state.barriers & (state.multipliers > 0)).any():
            return
        self._blocked = FADE * self._blocked + (failure is not None)
        if failure is None or (self._blocked < BLOCKED and not state.walls):
            return
        z = state.centre.z
        step = failure - z
        length = norm(step)
        if length < 1e3 * state.resolution or state.evaluator.remaining < (HALVINGS + 2) * (z.size + 2):
            return
        if not all(
            point.failed for point in (yield from state.evaluator.step(z, [t * step for t in (1.01, 1.03, 1.1)]))
        ):
            return  # failures strike at random
        touched = [normal for normal, limit in state.walls if limit - normal @ failure < FLAT * length]
        # A step along a wall fails if the wall curves, and then its end can be moved inward.
        ray = touched[-1] if touched else step / length
        depth, edge = yield from _edge(state, failure, -length * ray)
        if (yield from _is_stated(state, edge, surrogate, length)):
            return
        if touched and depth > 0.5:
            ray = step / length
            depth, edge = yield from _edge(state, failure, -step)
        elif touched and depth < FLAT:
            _add(state, ray + depth * step / length, edge)
            return
        elif touched and state.centre.z is z:
            return  # a shorter step will follow the curve better
        fun = state.centre.fun
        if self._value - fun > WORTH * max(abs(fun), 1e-3 * abs(state.first_value - fun)) or not touched:
            self._value, self._blocked = fun, FADE
            inward = sum(2 * OFFSET * length * normal for normal in touched if normal is not ray)
            _add(state, (yield from _normal(state, edge - inward, ray, OFFSET * length)), edge)
            if state.centre.z is not z:
                state.trust.keep_between(length)


def _is_stated(state: State, edge: Array, surrogate: Surrogate, length: float) -> Search[bool]:
    """Whether the failures begin at an inequality, which then needs no wall. It is noted as a barrier."""
    if not state.outputs.inequalities:
        return False
    point = (yield from state.evaluator.evaluate([edge]))[0]
    reach = COINCIDENT * length * np.linalg.norm(surrogate.jacobian, axis=1)
    is_barrier = state.outputs.is_inequality & (-reach <= point.constraints) & (point.constraints <= 0)
    state.barriers |= is_barrier & (reach > 0)
    return bool((state.barriers & is_barrier).any())


def _edge(state: State, failure: Array, retreat: Array) -> Search[tuple[float, Array]]:
    """The least share of `retreat` that leads from a failure to a sound point, and that point. Better ones are kept."""
    failed, sound = 0.0, 1.0
    for _ in range(HALVINGS + 2):
        middle = (failed + sound) / 2
        (point,) = yield from state.evaluator.step(failure, [middle * retreat])
        failed, sound = (middle, sound) if point.failed else (failed, middle)
        state.adopt(point)
    return sound, state.region.move(failure, sound * retreat)


def _normal(state: State, base: Array, ray: Array, offset: float) -> Search[Array]:
    """The wall's slope, from where it cuts parallel rays: one through `base`, and one beside it along each axis."""
    region, n = state.region, base.size
    offsets = np.append(np.where(region.upper - base < np.minimum(offset, base - region.lower), -offset, offset), 0.0)

    def fails(lengths: Array) -> Search[Mask]:
        def place(i: int) -> Array:
            step = lengths[i] * ray
            step[i % n] += offsets[i]
            return region.to_user(region.move(base, region.hull.tangent(step)))

        return np.isnan((yield from state.evaluator.probe(n + 1, place)).rows[:, OBJECTIVE])

    lengths, change = np.zeros(n + 1), STEEPEST * offset
    for _ in range(HALVINGS):
        change /= 2
        lengths = lengths + np.where((yield from fails(lengths)), -change, change)
    return region.hull.tangent((lengths[n] - lengths[:n]) / offsets[:n])


def _add(state: State, normal: Array, edge: Array) -> None:
    if not norm(normal) > 0:
        return
    normal, z = normal / norm(normal), state.centre.z
    others = [(other, max(limit, float(other @ z))) for other, limit in state.walls[-KEPT:] if other @ normal < 0.995]
    state.walls = [*others, (normal, float(max(normal @ edge, normal @ z)))]
