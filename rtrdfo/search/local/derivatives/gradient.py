"""A whole gradient from one probe a dimension, in any region."""

from collections.abc import Callable

import numpy as np

from rtrdfo._types import Array, Indices
from rtrdfo.search.local.derivatives.differences import Differences, make_room, probe_axes, probe_lines
from rtrdfo.search.local.state import EPS, State
from rtrdfo.search.problem.outputs import Point
from rtrdfo.search.problem.region import Region
from rtrdfo.search.protocol import Search

ROUNDING = 4 * EPS  # of a position, in units. A width at its root balances it against the curvature
WIDEST = 1.0  # units
RISE = 30.0  # two-sided probes go where the curvature alone would raise the value by this many errors


def probe_widths(state: State, curvature: Array | float, two_sided: bool) -> Array:
    """For each variable, a width at which the error of the values does no more harm than the curvature."""
    rounding = ROUNDING * np.maximum(np.abs(state.centre.z), 1.0)
    needed = np.sqrt((2 * RISE if two_sided else 4) * state.error / curvature)
    return np.maximum(
        np.minimum(needed, WIDEST), np.maximum(np.cbrt(rounding) / 3 if two_sided else np.sqrt(rounding), 4 * rounding)
    )


def probe_variables(
    state: State,
    axes: Indices,
    widths: Array,
    two_sided: bool,
    curvatures: Array | float = 0.0,
    base: Point | None = None,
) -> Search[tuple[Differences, Point]]:
    """Differences along the part of each axis that the equalities allow, and where they were taken: near `base`."""
    region, base = state.region, base or state.centre
    if region.is_box:
        return (yield from probe_axes(state, base, axes, widths, two_sided, curvatures)), base
    base = yield from make_room(state, base, float(widths.max()))
    return (yield from probe_lines(state, base, axis_directions(region, axes), widths, two_sided, curvatures)), base


def axis_directions(region: Region, axes: Indices) -> Callable[[int], Array]:
    def direction(i: int) -> Array:
        axis = np.zeros(region.n)
        axis[axes[i]] = 1.0
        return region.hull.tangent(axis)

    return direction
