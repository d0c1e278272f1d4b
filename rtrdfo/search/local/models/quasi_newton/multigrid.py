"""Gradients from a few of the variables, where those are time steps or cells whose derivatives lie on a curve.

The probes go from a coarse grid over the variables' order to finer ones, so none is wasted if there is no such curve.
"""

import math

import numpy as np
from scipy.interpolate import make_interp_spline

from rtrdfo._types import Array, Indices, Mask
from rtrdfo.search.local.derivatives.differences import Differences, Scheme, probe_variables, probe_widths
from rtrdfo.search.local.state import State, norm
from rtrdfo.search.problem.outputs import Point
from rtrdfo.search.protocol import Search

MIN_GRID_SIZE = 24  # variables; fewer leave too little to save
PILOT_VARIABLES = 3  # whose neighbours show whether the derivatives lie on a curve
STEP_BUDGET = 3  # evaluations that a finer grid must leave
MIN_INTERVALS = 4  # half of those of the first grid, so that a spline can predict it
GRID_TOLERANCE = 0.2  # of the derivatives' size: a grid that the one before it predicts so well is fine enough
NO_CURVE_ERROR = 0.8  # a grid that is predicted this badly shows that there is no curve
NO_CURVE_POINTS = 16  # if it has so many new points


def lie_on_a_curve(state: State, axes: Indices, derivatives: Array, typical: float) -> Search[bool]:
    """Whether a few variables near these have much the same derivatives. `typical` is the curvature along an axis."""
    region = state.region
    axes = axes[:PILOT_VARIABLES]
    derivatives = derivatives[:PILOT_VARIABLES]
    if not region.is_box:
        return False
    others = axes + np.where(axes < region.n // 2, 1, -1) * max(region.n // 200, 1)
    widths = np.full(others.size, probe_widths(state, typical, Scheme.FORWARD).max())
    found, _ = yield from probe_variables(state, others, widths, Scheme.FORWARD)
    return norm(found.gradient * region.scale[axes] / region.scale[others] - derivatives) < GRID_TOLERANCE * norm(
        derivatives
    )


class Multigrid:
    """Interpolates the gradient over the order of the variables, for as long as a spline predicts it."""

    def __init__(self) -> None:
        self._may_serve = True

    def may_serve(self, state: State) -> bool:
        return self._may_serve and state.region.is_box

    def probe(
        self, state: State, axes: Indices, widths: Array, scheme: Scheme, diagonal: Array, is_complete: bool
    ) -> Search[tuple[Differences, Point, bool]]:
        """As `probe_variables`, with `widths` and a `diagonal` for all variables, and whether some were passed over."""
        is_many = axes.size >= MIN_GRID_SIZE * math.sqrt(state.width) and state.region.is_box
        if is_complete or not is_many:
            found, base = yield from probe_variables(state, axes, widths[axes], scheme, diagonal[axes])
            is_open = np.zeros(axes.size, bool)
        else:
            found, is_open = yield from _try_step(state, axes, widths, scheme, diagonal)
            base = state.centre
        scales = state.region.scale[axes, None]
        if not is_open.any():
            self._may_serve = is_many and _miss(axes, found.derivatives, scales) < GRID_TOLERANCE
        elif np.count_nonzero(known := np.isfinite(found.gradient)) > 1:
            found.derivatives[is_open] = _interpolated(axes, found.derivatives, scales, known, is_open)
        return found, base, bool(is_open.any())


def _try_step(
    state: State, axes: Indices, widths: Array, scheme: Scheme, diagonal: Array
) -> Search[tuple[Differences, Mask]]:
    """The differences on the last grid, and which variables it leaves out."""
    size = axes.size
    is_open = np.ones(axes.size, bool)
    derivatives, second_derivatives = np.full((2, size, state.outputs.size), np.nan)
    found = Differences(derivatives, second_derivatives, np.zeros(size), ~is_open)
    intervals = max(MIN_INTERVALS, state.width // 2)
    while True:
        intervals = 2 * intervals if 4 * intervals < size else size - 1
        grid = np.linspace(0, size - 1, intervals + 1).round().astype(np.intp)
        new = axes[places := grid[is_open[grid]]]
        if new.size > state.evaluator.remaining - STEP_BUDGET and not is_open.all():
            break
        found.put(places, (yield from probe_variables(state, new, widths[new], scheme, diagonal[new]))[0])
        is_open[places] = False
        if (
            not is_open.any()
            or (miss := _miss(axes[grid], derivatives[grid], state.region.scale[axes[grid], None])) < GRID_TOLERANCE
        ):
            break
        if not miss < NO_CURVE_ERROR and new.size >= NO_CURVE_POINTS and state.evaluator.remaining > size + STEP_BUDGET:
            intervals = size
    return found, is_open


def _interpolated(axes: Indices, derivatives: Array, scales: Array, known: Mask | slice, wanted: Mask | slice) -> Array:
    """The curve is that of the user's own derivatives, since units may jump between neighbours."""
    degree = min(3, axes[known].size - 1)
    return (
        make_interp_spline(axes[known], (derivatives / scales)[known], degree, check_finite=False)(axes[wanted])
        * scales[wanted]
    )


def _miss(axes: Indices, derivatives: Array, scales: Array) -> float:
    """By how much every other derivative misses the spline through the rest, over their size, in the worst output."""
    if not np.isfinite(derivatives).all():
        return math.inf
    inner = slice(1, -1, 2)
    foretold = _interpolated(axes, derivatives, scales, slice(None, None, 2), inner)
    misses = np.linalg.norm(foretold - derivatives[inner], axis=0)
    sizes = np.linalg.norm(derivatives, axis=0) / math.sqrt(2)
    # A constraint that is constant on the grid may depend on the variables between.
    return float(np.max(misses / sizes)) if sizes.all() else math.inf
