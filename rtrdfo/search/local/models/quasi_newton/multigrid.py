"""Gradients from a few of the variables, where those are time steps, layers or cells and their slopes lie on a curve.

The probes go from a coarse grid over the variables' order to finer ones, so none is wasted if there is no such curve.
"""

import math

import numpy as np
from scipy.interpolate import CubicSpline

from rtrdfo._types import Array, Indices, Mask
from rtrdfo.search.local.derivatives.differences import Differences, Scheme, probe_variables, probe_widths
from rtrdfo.search.local.state import State, norm
from rtrdfo.search.problem.outputs import Point
from rtrdfo.search.protocol import Search

FEWEST = 24  # variables; fewer leave too little to save
WITNESSES = 3
STEP = 3  # evaluations that a finer grid must leave
INTERVALS = 4  # of the first grid
CLOSE = 0.2  # of the slopes' size: a grid that the one before it foretells so well is fine enough
ROUGH, ROUGH_FROM = 0.8, 16  # a grid of so many new points that it foretells this badly shows that there is no curve


def lie_on_a_curve(state: State, axes: Indices, slopes: Array, typical: float) -> Search[bool]:
    """Whether a few variables near these have much the same slopes. `typical` is the curvature along an axis."""
    region, axes, slopes = state.region, axes[:WITNESSES], slopes[:WITNESSES]
    if not region.is_box:
        return False
    others = axes + np.where(axes < region.n // 2, 1, -1) * max(region.n // 200, 1)
    widths = np.full(others.size, probe_widths(state, typical, Scheme.FORWARD).max())
    found, _ = yield from probe_variables(state, others, widths, Scheme.FORWARD)
    return norm(found.gradient * region.unit[axes] / region.unit[others] - slopes) < CLOSE * norm(slopes)


class Coarse:
    def __init__(self) -> None:
        self._may_serve = True

    def may_serve(self, state: State) -> bool:
        return self._may_serve and state.region.is_box

    def probe(
        self, state: State, axes: Indices, widths: Array, scheme: Scheme, diagonal: Array, is_whole: bool
    ) -> Search[tuple[Differences, Point, bool]]:
        """As `probe_variables`, with `widths` and a `diagonal` for all variables, and whether some were passed over."""
        is_many = axes.size >= FEWEST * math.sqrt(state.width) and state.region.is_box
        if is_whole or not is_many:
            found, base = yield from probe_variables(state, axes, widths[axes], scheme, diagonal[axes])
            is_open = np.zeros(axes.size, bool)
        else:
            found, is_open = yield from _refine(state, axes, widths, scheme, diagonal)
            base = state.centre
        units = state.region.unit[axes, None]
        if not is_open.any():
            self._may_serve = is_many and _miss(axes, found.slopes, units) < CLOSE
        elif np.count_nonzero(known := np.isfinite(found.gradient)) > 1:
            found.slopes[is_open] = _interpolated(axes, found.slopes, units, known, is_open)
        return found, base, bool(is_open.any())


def _refine(
    state: State, axes: Indices, widths: Array, scheme: Scheme, diagonal: Array
) -> Search[tuple[Differences, Mask]]:
    """The differences on the last grid, and which variables it leaves out."""
    size, is_open = axes.size, np.ones(axes.size, bool)
    slopes, bends = np.full((2, size, state.outputs.size), np.nan)
    found, intervals = Differences(slopes, bends, np.zeros(size), ~is_open), max(INTERVALS, state.width // 2)
    while True:
        intervals = 2 * intervals if 4 * intervals < size else size - 1
        grid = np.linspace(0, size - 1, intervals + 1).round().astype(np.intp)
        new = axes[places := grid[is_open[grid]]]
        if new.size > state.evaluator.remaining - STEP and not is_open.all():
            break
        found.put(places, (yield from probe_variables(state, new, widths[new], scheme, diagonal[new]))[0])
        is_open[places] = False
        if not is_open.any() or (miss := _miss(axes[grid], slopes[grid], state.region.unit[axes[grid], None])) < CLOSE:
            break
        if not miss < ROUGH and new.size >= ROUGH_FROM and state.evaluator.remaining > size + STEP:
            intervals = size
    return found, is_open


def _interpolated(axes: Indices, slopes: Array, units: Array, known: Mask | slice, wanted: Mask | slice) -> Array:
    """The curve is that of the user's own slopes, since units may jump between neighbours."""
    return CubicSpline(axes[known], (slopes / units)[known])(axes[wanted]) * units[wanted]


def _miss(axes: Indices, slopes: Array, units: Array) -> float:
    """By how much every other slope misses the spline through the rest, over their size, in the worst output."""
    if not np.isfinite(slopes).all():
        return math.inf
    inner = slice(1, -1, 2)
    foretold = _interpolated(axes, slopes, units, slice(None, None, 2), inner)
    misses, sizes = np.linalg.norm(foretold - slopes[inner], axis=0), np.linalg.norm(slopes, axis=0) / math.sqrt(2)
    # A constraint with no slope on the grid may depend on the variables between.
    return float(np.max(misses / sizes)) if sizes.all() else math.inf
