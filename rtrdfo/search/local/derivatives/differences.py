"""Slopes and curvatures from probes that never leave the region."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rtrdfo._types import Array, Indices, Mask
from rtrdfo.search.local.evaluator import Oracle
from rtrdfo.search.local.state import State
from rtrdfo.search.problem.outputs import OBJECTIVE, Point
from rtrdfo.search.protocol import Search

Place = Callable[[int, float], Array]  # the point at an offset along a direction, in the user's variables
SHORTER = np.array([1.0, 0.9, 0.8, 0.7])  # the widths of a probe and of its stand-ins


class Differences(NamedTuple):
    """One entry for each direction, NaN where it could not be measured."""

    slopes: Array  # with a column for each output
    bends: Array  # second derivatives, in the same columns
    offsets: Array  # how far the probes went
    is_mirrored: Mask  # whether they went both ways, and both gave a value

    @property
    def curvatures(self) -> Array:
        return self.bends[:, OBJECTIVE]

    @property
    def rises(self) -> tuple[Array, Array]:
        """The sizes of the odd and the even part of the rise at each probe; 0 where they are not known."""
        widths = self.offsets[:, None]
        return np.abs(np.nan_to_num(self.slopes)) * widths, np.abs(np.nan_to_num(self.bends)) * widths**2 / 2

    def put(self, rows: Indices | Mask, newer: Differences) -> None:
        for whole, part in zip(self, newer, strict=True):
            whole[rows] = part

    @property
    def gradient(self) -> Array:
        return self.slopes[:, OBJECTIVE]


def probe_axes(
    state: State, base: Point, axes: Indices, widths: Array, two_sided: bool, curvatures: Array | float = 0.0
) -> Search[Differences]:
    """Probe single variables of a box. One-sided slopes are corrected for the expected `curvatures`."""
    region, z = state.region, base.z
    x, columns = region.to_user(z), region.free[axes].tolist()
    starts, lows, highs, units = (v[axes].tolist() for v in (z, region.lower, region.upper, region.unit))

    def place(i: int, offset: float) -> Array:
        point, end = x.copy(), starts[i] + offset
        point[columns[i]] = units[i] * (lows[i] if end < lows[i] else highs[i] if end > highs[i] else end)
        return point

    widths = (z[axes] + widths) - z[axes]  # a width that rounding does not change
    rooms = region.upper[axes] - z[axes], z[axes] - region.lower[axes]
    return (yield from _differences(state.oracle, base, place, rooms, widths, two_sided, curvatures))


def probe_lines(
    state: State,
    base: Point,
    direction: Callable[[int], Array],
    widths: Array,
    two_sided: bool,
    curvatures: Array | float = 0.0,
) -> Search[Differences]:
    """Probe along directions of length at most 1 that lie along the hull. They are built only when needed."""
    region, z = state.region, base.z

    def place(i: int, offset: float) -> Array:
        return region.to_user(region.clip(z + offset * direction(i)))

    if region.clearance(z) >= widths.max():
        rooms = widths, widths
    else:
        rooms = tuple(np.array([region.room(z, direction(i)) for i in range(widths.size)]).T)
    return (yield from _differences(state.oracle, base, place, rooms, widths, two_sided, curvatures))


def make_room(state: State, point: Point, width: float) -> Search[Point]:
    """The point, or if it is on the boundary, a point near it from which every direction can be probed."""
    if state.region.clearance(point.z) >= width:
        return point
    state.fullness = state.interior.ball_near(point.z)[1]
    (base,) = yield from state.oracle.step(point.z, [state.interior.shift(point.z, width)])
    return point if base.failed else base


def _differences(
    oracle: Oracle,
    base: Point,
    place: Place,
    rooms: tuple[Array, ...],
    widths: Array,
    two_sided: bool,
    curvatures: Array | float,
) -> Search[Differences]:
    ahead, behind = rooms
    forward = (ahead >= widths) | (ahead >= behind)
    sign, more, less = np.where(forward, 1.0, -1.0), np.where(forward, ahead, behind), np.where(forward, behind, ahead)
    first = sign * np.minimum(widths, more)
    mirrored = less >= np.abs(first) / 3
    if two_sided:
        first = np.where(mirrored, sign * np.minimum(np.abs(first), less), first)
        second = np.where(mirrored, -first, first / 2)
        both = np.concatenate([first, second])
        rises, both = yield from _rises(oracle, base, place, both * SHORTER[:, None], first.size)
        first, second = np.split(both, 2)
        near, far = rises[: first.size] / first[:, None], rises[first.size :] / second[:, None]
        bends = 2 * (near - far) / (first - second)[:, None]
        slopes = near - bends * first[:, None] / 2
    else:
        choices = first * SHORTER[:, None]
        choices[1] = np.where(less >= np.abs(first), -first, choices[1])
        rises, first = yield from _rises(oracle, base, place, choices, first.size)
        near = slopes = rises / first[:, None]
        bends, second, far = np.full(near.shape, np.nan), first, near
    offsets = first
    if (failed := np.isnan(near[:, OBJECTIVE])).any():
        if not two_sided:
            second = np.where(failed, np.where(mirrored, -sign * np.minimum(widths, less), first / 2), 0.0)
            far = (yield from _rises(oracle, base, place, second[None], first.size))[0] / second[:, None]
        near, offsets = np.where(failed[:, None], far, near), np.where(failed, second, first)
    lone = np.isnan(bends[:, OBJECTIVE])
    slopes[lone] = near[lone]
    slopes[:, OBJECTIVE] -= np.where(lone, curvatures * offsets / 2, 0.0)
    return Differences(slopes, bends, np.abs(offsets), mirrored & ~lone)


def _rises(oracle: Oracle, base: Point, place: Place, choices: Array, count: int) -> Search[tuple[Array, Array]]:
    """The change of the values at each offset, and the offsets. Offset i is along direction i % count.

    They are the first row of `choices`, in which zeros are left out. Further rows stand in for a probe that is late.
    """
    offsets, chosen = choices[0].copy(), np.flatnonzero(choices[0])
    lines, lengths = (chosen % count).tolist(), choices[:, chosen].ravel().tolist()
    rises, size = np.full((offsets.size, base.values.size), np.nan), chosen.size
    if size:
        values = yield from oracle.sample(size, lambda i: place(lines[i % size], lengths[i]), None, len(choices) - 1)
        rises[chosen], offsets[chosen] = values - base.values, choices[oracle.turns, chosen]
    return rises, offsets
