"""A whole gradient from one probe a dimension, in any region."""

import numpy as np

from rtrdfo._types import Array, Indices
from rtrdfo.search.core.state import State
from rtrdfo.search.measure.differences import Differences, make_room, probe_axes, probe_lines
from rtrdfo.search.protocol import Search

NARROW = 3e-8  # of a variable's size: the root of the rounding, which balances it against the curvature
TWO_SIDED = 3e-6  # its cube root
WIDEST = 1.0
RISE = 30.0  # two-sided probes go where the curvature alone would raise the value by this many errors


def probe_widths(state: State, curvature: Array | float, two_sided: bool) -> Array:
    """For each variable, a width at which the error of the values does no more harm than the curvature."""
    size, error = state.region.size(state.centre.z), state.error
    needed = np.sqrt((2 * RISE if two_sided else 4) * error / curvature)
    return np.minimum(np.maximum(needed, (TWO_SIDED if two_sided else NARROW) * size), np.maximum(WIDEST, 0.01 * size))


def probe_variables(
    state: State, axes: Indices, widths: Array, two_sided: bool, curvatures: Array | float = 0.0
) -> Search[tuple[Differences, Array]]:
    """Differences along the part of each axis that the equalities allow, and where they were taken."""
    region = state.region
    if region.is_box:
        return (yield from probe_axes(state, axes, widths, two_sided, curvatures)), state.centre.z

    def direction(i: int) -> Array:
        axis = np.zeros(region.n)
        axis[axes[i]] = 1.0
        return region.hull.tangent(axis)

    base = yield from make_room(state, float(widths.max()))
    return (yield from probe_lines(state, base, direction, widths, two_sided, curvatures)), base.z
