"""Finite differences of any outputs, from probes that never leave the region."""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum, auto
from functools import partial
from typing import NamedTuple

import numpy as np

from rtrdfo._types import Array, Indices, Mask
from rtrdfo.search.local.state import EPS, State
from rtrdfo.search.problem.outputs import OBJECTIVE, Point
from rtrdfo.search.problem.region import Region
from rtrdfo.search.protocol import Search

Place = Callable[[int, float], Array]  # the point at an offset along a direction, in the user's variables
STAND_IN_WIDTHS = np.array([1.0, 0.9, 0.8, 0.7])  # of a probe and of its stand-ins, as shares of its width
POSITION_ROUNDING = 4 * EPS  # in units. A width at its square root balances it against the curvature
MAX_WIDTH = 1.0  # units; a wider probe says nothing of the derivative at the centre
# Central differences go where the curvature alone would raise the value by this many errors.
CENTRAL_SIGNAL_TO_NOISE = 30.0
MAX_BATCH_NUMBERS = 2_000_000  # of the outputs in one batch, which the run holds too


class Scheme(Enum):
    """Says on which side a variable is probed, where both have room."""

    FORWARD = auto()
    BACKWARD = auto()
    CENTRAL = auto()


class Differences(NamedTuple):
    """Holds finite differences, with an entry for each direction that is NaN where its probes failed."""

    derivatives: Array  # with a column for each output
    second_derivatives: Array  # second derivatives, in the same columns
    offsets: Array  # how far the probes went
    is_mirrored: Mask  # whether they went both ways, and both gave a value

    @property
    def curvatures(self) -> Array:
        return self.second_derivatives[:, OBJECTIVE]

    @property
    def rises(self) -> tuple[Array, Array]:
        """The sizes of the odd and the even part of the rise at each probe; 0 where they are not known."""
        widths = self.offsets[:, None]
        return np.abs(np.nan_to_num(self.derivatives)) * widths, np.abs(
            np.nan_to_num(self.second_derivatives)
        ) * widths**2 / 2

    def put(self, rows: Indices | Mask, newer: Differences) -> None:
        for field, part in zip(self, newer, strict=True):
            field[rows] = part

    @property
    def gradient(self) -> Array:
        return self.derivatives[:, OBJECTIVE]


def probe_widths(state: State, curvature: Array | float, scheme: Scheme) -> Array:
    """For each variable, a width at which the error of the values does no more harm than the curvature."""
    rounding = POSITION_ROUNDING * np.maximum(np.abs(state.centre.z), 1.0)
    is_central = scheme is Scheme.CENTRAL
    needed = np.sqrt((2 * CENTRAL_SIGNAL_TO_NOISE if is_central else 4) * state.error / curvature)
    least = np.maximum(np.cbrt(rounding) / 3 if is_central else np.sqrt(rounding), 4 * rounding)
    return np.maximum(np.minimum(needed, MAX_WIDTH), least)


def probe_variables(
    state: State,
    axes: Indices,
    widths: Array,
    scheme: Scheme,
    curvatures: Array | float = 0.0,
    base: Point | None = None,
    of_vector: bool = False,
) -> Search[tuple[Differences, Point]]:
    """Differences along the part of each axis that the equalities allow, and where they were taken: near `base`.

    They are of the values, or else of the whole `Point.vector`. One-sided ones allow for the expected `curvatures`.
    """
    region = state.region
    base = base or state.centre
    if not region.hull.count:
        widths = (base.z[axes] + widths) - base.z[axes]  # a width that rounding does not change
    if not region.is_box:
        base = yield from make_room(state, base, float(widths.max()))
        direction = axis_directions(region, axes)
        return (yield from probe_lines(state, base, direction, widths, scheme, curvatures, of_vector)), base
    z = base.z
    x = region.unscaled(z)
    columns = region.free[axes].tolist()
    starts, lows, highs, scales = (v[axes].tolist() for v in (z, region.lower, region.upper, region.scale))

    has_logs = bool(region.transform.is_log.any())

    def place(i: int, offset: float) -> Array:
        point = x.copy()
        end = starts[i] + offset
        point[columns[i]] = scales[i] * (lows[i] if end < lows[i] else highs[i] if end > highs[i] else end)
        return region.transform.backward(point) if has_logs else point

    rooms = region.upper[axes] - z[axes], z[axes] - region.lower[axes]
    quotients = partial(_quotients, state, base, place, of_vector)
    return (yield from _differences(quotients, rooms, widths, scheme, curvatures)), base


def probe_lines(
    state: State,
    base: Point,
    direction: Callable[[int], Array],
    widths: Array,
    scheme: Scheme,
    curvatures: Array | float = 0.0,
    of_vector: bool = False,
) -> Search[Differences]:
    """Probe along directions of length at most 1 that lie along the hull. They are built only when needed."""
    region = state.region
    z = base.z

    def place(i: int, offset: float) -> Array:
        return region.to_user(region.clip(z + offset * direction(i)))

    if region.clearance(z) >= widths.max():
        rooms = widths, widths
    else:
        rooms = tuple(np.array([region.room(z, direction(i)) for i in range(widths.size)]).T)
    quotients = partial(_quotients, state, base, place, of_vector)
    return (yield from _differences(quotients, rooms, widths, scheme, curvatures))


def axis_directions(region: Region, axes: Indices) -> Callable[[int], Array]:
    def direction(i: int) -> Array:
        axis = np.zeros(region.n)
        axis[axes[i]] = 1.0
        return region.hull.tangent(axis)

    return direction


def make_room(state: State, point: Point, width: float) -> Search[Point]:
    """The point, or if it is on the boundary, a point near it from which every direction can be probed."""
    if state.region.clearance(point.z) >= width:
        return point
    state.fullness = state.interior.ball_near(point.z)[1]
    (base,) = yield from state.evaluator.step(point.z, [state.interior.shift(point.z, width)])
    return point if base.failed else base


def batch_size(state: State) -> int:
    return max(MAX_BATCH_NUMBERS // state.centre.vector.size, state.width)


def measure_changes(
    state: State, base: Point, count: int, build: Callable[[int], Array], of_vector: bool, stand_ins: int = 0
) -> Search[tuple[Array, Indices]]:
    """The change of the outputs from the base at each point, and the turn of the stand-in that gave it."""
    origin = base.vector if of_vector else base.values
    most = batch_size(state)
    changes = np.empty((count, origin.size))
    turns = np.empty(count, np.intp)

    def build_part(first: int, size: int, i: int) -> Array:
        return build(first + i % size + i // size * count)

    for first in range(0, count, most):
        size = min(most, count - first)
        part = build if size == count else partial(build_part, first, size)
        rows, _, turns[first : first + size] = yield from state.evaluator.probe(size, part, stand_ins)
        changes[first : first + size] = (state.outputs.vectors(rows) if of_vector else rows[:, : origin.size]) - origin
    return changes, turns


def _differences(
    quotients: Callable[[Array, int], Search[tuple[Array, Array]]],
    rooms: tuple[Array, ...],
    widths: Array,
    scheme: Scheme,
    curvatures: Array | float,
) -> Search[Differences]:
    """A probe goes to the side that has room. Where it fails, the other side or half the width takes its place."""
    side = -1.0 if scheme is Scheme.BACKWARD else 1.0
    ahead, behind = rooms[:: int(side)]
    forward = (ahead >= widths) | (ahead >= behind)
    sign = np.where(forward, side, -side)
    more = np.where(forward, ahead, behind)
    less = np.where(forward, behind, ahead)
    first = sign * np.minimum(widths, more)
    mirrored = less >= np.abs(first) / 3
    if scheme is Scheme.CENTRAL:
        first = np.where(mirrored, sign * np.minimum(np.abs(first), less), first)
        both = np.concatenate([first, np.where(mirrored, -first, first / 2)])
        found, both = yield from quotients(both * STAND_IN_WIDTHS[:, None], first.size)
        (near, far) = np.split(found, 2)
        (first, second) = np.split(both, 2)
        second_derivatives = 2 * (near - far) / (first - second)[:, None]
    else:
        choices = first * STAND_IN_WIDTHS[:, None]
        choices[1] = np.where(less >= np.abs(first), -first, choices[1])
        near, first = yield from quotients(choices, first.size)
        second_derivatives = np.broadcast_to(np.nan, near.shape)
    if (failed := np.isnan(near[:, 0])).any():
        if scheme is not Scheme.CENTRAL:
            second = np.where(failed, np.where(mirrored, -sign * np.minimum(widths, less), first / 2), 0.0)
            far, _ = yield from quotients(second[None], first.size)
        near[failed] = far[failed]
        first = np.where(failed, second, first)
    is_paired = ~np.isnan(second_derivatives[:, 0])
    near[is_paired] -= second_derivatives[is_paired] * first[is_paired, None] / 2
    near[:, OBJECTIVE] -= np.where(is_paired, 0.0, curvatures * first / 2)
    return Differences(near, second_derivatives, np.abs(first), mirrored & is_paired)


def _quotients(
    state: State, base: Point, place: Place, of_vector: bool, choices: Array, count: int
) -> Search[tuple[Array, Array]]:
    """The difference quotients at each offset, and the offsets. Offset i is along direction i % count.

    They are the first row of `choices`, in which zeros are left out. Further rows stand in for a probe that is late.
    """
    offsets = choices[0].copy()
    chosen = np.flatnonzero(choices[0])
    lines = (chosen % count).tolist()
    lengths = choices[:, chosen].ravel().tolist()
    size = chosen.size
    changes, turns = yield from measure_changes(
        state, base, size, lambda i: place(lines[i % size], lengths[i]), of_vector, len(choices) - 1
    )
    offsets[chosen] = choices[turns, chosen]
    changes /= offsets[chosen, None]
    if size < offsets.size:
        changes = np.insert(changes, np.searchsorted(chosen, np.flatnonzero(offsets == 0)), np.nan, axis=0)
    return changes, offsets
