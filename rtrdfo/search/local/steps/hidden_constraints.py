"""Hidden constraints: where steps keep failing, find the boundary of the failures and add it to the subproblem."""

import math

import numpy as np

from rtrdfo._types import Array, Mask
from rtrdfo.search.local.state import State, norm
from rtrdfo.search.local.surrogate import KrigingSurrogate, Surrogate
from rtrdfo.search.problem.outputs import OBJECTIVE
from rtrdfo.search.protocol import Search

BLOCKING_DECAY = 0.7  # of the count of blocked steps, in each iteration
MIN_BLOCKED_STEPS = 1.45  # two in a row, or two with one between
BISECTIONS = 9  # that locate the boundary to 0.2% of a step
RAY_OFFSET = 0.03  # between the rays that find the boundary's normal, as a share of the step
MAX_BOUNDARY_SLOPE = 4.0  # that those rays can measure
MAX_TILT = 0.02  # a boundary that a step overshoots by less than this share of its length is tilted, not located again
MIN_RELOCATION_REDUCTION = 1e-5  # of the value, between two locations, since each costs about 9n evaluations
MAX_HIDDEN_ROWS = 20  # older ones lie far behind
COINCIDENT_DISTANCE = 2.0**-BISECTIONS  # of a step: four times the precision with which the boundary is found
MAX_KRIGING_BOUNDARY_RADIUS = 1e-2  # above it, steps of one evaluation each get round failures more cheaply


class HiddenConstraints:
    """Locates the boundary of a region of failures by bisection, and linearizes it."""

    def __init__(self) -> None:
        self._blocked = 0.0
        self._value = math.inf  # at the last location

    def watch(self, state: State, surrogate: Surrogate, failure: Array | None) -> Search[None]:
        """Note whether a failed point blocked the last step, and locate the boundary if that keeps happening."""
        if (
            isinstance(surrogate, KrigingSurrogate)
            and state.radius > MAX_KRIGING_BOUNDARY_RADIUS
            and not state.hidden_rows
        ):
            return
        if (state.unrelaxable & (state.multipliers > 0)).any():
            return
        self._blocked = BLOCKING_DECAY * self._blocked + (failure is not None)
        if failure is None or (self._blocked < MIN_BLOCKED_STEPS and not state.hidden_rows):
            return
        z = state.centre.z
        step = failure - z
        length = norm(step)
        if length < 1e3 * state.resolution or state.evaluator.remaining < (BISECTIONS + 2) * (z.size + 2):
            return
        if not all(
            point.failed for point in (yield from state.evaluator.step(z, [t * step for t in (1.01, 1.03, 1.1)]))
        ):
            return  # failures strike at random
        touched = [normal for normal, limit in state.hidden_rows if limit - normal @ failure < MAX_TILT * length]
        # A step along the boundary fails if the boundary curves, and then its end can be moved inward.
        ray = touched[-1] if touched else step / length
        depth, edge = yield from _edge(state, failure, -length * ray)
        if (yield from _is_stated(state, edge, surrogate, length)):
            return
        if touched and depth > 0.5:
            ray = step / length
            depth, edge = yield from _edge(state, failure, -step)
        elif touched and depth < MAX_TILT:
            _add(state, ray + depth * step / length, edge)
            return
        elif touched and state.centre.z is z:
            return  # a shorter step will follow the curve better
        fun = state.centre.fun
        if (
            self._value - fun > MIN_RELOCATION_REDUCTION * max(abs(fun), 1e-3 * abs(state.first_value - fun))
            or not touched
        ):
            self._value = fun
            self._blocked = BLOCKING_DECAY
            inward = sum(2 * RAY_OFFSET * length * normal for normal in touched if normal is not ray)
            _add(state, (yield from _normal(state, edge - inward, ray, RAY_OFFSET * length)), edge)
            if state.centre.z is not z:
                state.trust.keep_between(length)


def _is_stated(state: State, edge: Array, surrogate: Surrogate, length: float) -> Search[bool]:
    """Whether the failures begin at a stated inequality. That one is then noted as unrelaxable, and needs no row."""
    if not state.outputs.inequalities:
        return False
    point = (yield from state.evaluator.evaluate([edge]))[0]
    reach = COINCIDENT_DISTANCE * length * np.linalg.norm(surrogate.jacobian, axis=1)
    is_unrelaxable = state.outputs.is_inequality & (-reach <= point.constraints) & (point.constraints <= 0)
    state.unrelaxable |= is_unrelaxable & (reach > 0)
    return bool((state.unrelaxable & is_unrelaxable).any())


def _edge(state: State, failure: Array, retreat: Array) -> Search[tuple[float, Array]]:
    """The least share of `retreat` that leads from a failure to a sound point, and that point. Better ones are kept."""
    failed = 0.0
    is_valid = 1.0
    for _ in range(BISECTIONS + 2):
        middle = (failed + is_valid) / 2
        (point,) = yield from state.evaluator.step(failure, [middle * retreat])
        failed, is_valid = (middle, is_valid) if point.failed else (failed, middle)
        state.adopt(point)
    return is_valid, state.region.move(failure, is_valid * retreat)


def _normal(state: State, base: Array, ray: Array, offset: float) -> Search[Array]:
    """Of the boundary, from where it cuts parallel rays: one through `base`, and one beside it along each axis."""
    region = state.region
    n = base.size
    offsets = np.append(np.where(region.upper - base < np.minimum(offset, base - region.lower), -offset, offset), 0.0)

    def fails(lengths: Array) -> Search[Mask]:
        def place(i: int) -> Array:
            step = lengths[i] * ray
            step[i % n] += offsets[i]
            return region.to_user(region.move(base, region.hull.tangent(step)))

        return np.isnan((yield from state.evaluator.probe(n + 1, place)).rows[:, OBJECTIVE])

    lengths = np.zeros(n + 1)
    change = MAX_BOUNDARY_SLOPE * offset
    for _ in range(BISECTIONS):
        change /= 2
        lengths = lengths + np.where((yield from fails(lengths)), -change, change)
    return region.hull.tangent((lengths[n] - lengths[:n]) / offsets[:n])


def _add(state: State, normal: Array, edge: Array) -> None:
    if not norm(normal) > 0:
        return
    normal = normal / norm(normal)
    z = state.centre.z
    others = [
        (other, max(limit, float(other @ z)))
        for other, limit in state.hidden_rows[-MAX_HIDDEN_ROWS:]
        if other @ normal < 0.995
    ]
    state.hidden_rows = [*others, (normal, float(max(normal @ edge, normal @ z)))]
