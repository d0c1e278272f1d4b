"""Fresh central differences in every variable, which owe nothing to any surrogate."""

from typing import NamedTuple

import numpy as np

from rtrdfo._types import Array, Indices
from rtrdfo.search.local.derivatives.differences import (
    MAX_WIDTH,
    Differences,
    Scheme,
    axis_directions,
    probe_variables,
    probe_widths,
)
from rtrdfo.search.local.derivatives.scaling import find_suspects
from rtrdfo.search.local.state import EPS, State, norm
from rtrdfo.search.problem.outputs import CONSTRAINTS, OBJECTIVE, Point
from rtrdfo.search.protocol import Search

MIN_SIGNAL_TO_NOISE = 30.0  # of a pair, for its derivative and curvature to mean something
WIDTH_GROWTH = 30.0  # of a pair that has less
MAX_BASE_SHIFT = 2e-4  # units; a gradient taken this far off predicts a reduction of 4e-8 that is not there
BISECTIONS = 10  # toward the edge of a plateau, over which a continuous rise falls a thousandfold
MAX_TRIES = 5  # of a pair that fails; where one evaluation in ten does so at random, 1 in 4,000 pairs fails them all
MIN_KINK_SHARE = 0.01  # of the largest rise: a lesser second difference cannot be what holds the descent
CLEARANCE_WIDTHS = 5.0  # from an inequality, which leaves room for the wider probes that test for a kink
KINK_TEST_AXES = 3  # the most curved ones, which are probed again to tell a kink from a curve
KINK_TEST_WIDTH = 4.0  # at this many times the width a kink's curvature falls as much, and a smooth function's does not


class Stencil(NamedTuple):
    """Reports what the central differences around the end of a descent show."""

    gradients: Array  # a row for each output
    second_derivatives: Array  # the same, of second derivatives along the axes, and at least their error in size
    suspects: Indices  # variables that did nothing, or whose scales look wrong
    is_kinked: bool
    is_plateau: bool  # most of the variables that matter do nothing up close
    is_stepped: bool  # and the plateau ends in a jump, so that it is no floor
    has_failures: bool  # probes failed at every try

    def curvatures(self, state: State) -> Array:
        """The sizes of the Lagrangian's, all above zero if any is."""
        sizes = np.abs(state.outputs.join(1.0, state.multipliers) @ self.second_derivatives)
        return np.maximum(sizes, 1e-12 * sizes.max())


def probe_stencil(state: State) -> Search[Stencil]:
    region = state.region
    axes = np.arange(state.region.n)
    widths = probe_widths(state, max(abs(state.centre.fun), state.total_reduction, 1e-300) / region.n, Scheme.CENTRAL)
    found, base = yield from probe_variables(state, axes, widths, Scheme.CENTRAL)
    if np.isnan(found.curvatures).any() and (inside := (yield from _step_inside(state, base, found))):
        found, base = yield from probe_variables(state, axes, widths, Scheme.CENTRAL, base=inside)
    errors = state.noise.levels + EPS * (
        np.abs(base.values) + np.abs(base.z) @ np.abs(np.nan_to_num(found.derivatives))
    )
    tries = np.ones(region.n)
    is_unchanged = ~np.add(*found.rises).any(axis=1) & (found.offsets > 0)
    while True:
        is_seen = (sum(found.rises) > MIN_SIGNAL_TO_NOISE * errors).any(axis=1)
        has_failed = np.isnan(found.curvatures) & (found.offsets > 0)
        can_widen = ~is_seen & (widths < MAX_WIDTH) & (found.offsets > widths / 4)
        again = np.flatnonzero(np.where(has_failed, tries < MAX_TRIES, can_widen))
        if not again.size:
            break
        widths[again] = np.minimum(widths[again] * np.where(has_failed[again], 0.7, WIDTH_GROWTH), MAX_WIDTH)
        tries += has_failed
        found.put(again, (yield from probe_variables(state, again, widths[again], Scheme.CENTRAL, base=base))[0])

    gradients = found.derivatives
    if (shift := base.z - state.centre.z) @ shift > MAX_BASE_SHIFT**2:
        # The probes found room so far off that the gradient differs there. Twice as far off, it does so twice.
        (beyond,) = yield from state.evaluator.step(base.z, [shift])
        if not beyond.failed and norm(beyond.z - base.z - shift) < 0.01 * norm(shift):
            gradients = (
                2 * gradients
                - (yield from probe_variables(state, axes, widths, Scheme.CENTRAL, base=beyond))[0].derivatives
            )
    is_plateau = 2 * np.count_nonzero(is_unchanged & is_seen) > np.count_nonzero(is_seen)
    is_stepped = is_plateau and (yield from _ends_in_a_step(state, base, found))
    is_kinked = not (state.noise.is_random or is_plateau) and (yield from _is_kinked(state, base, found, errors))
    suspects = np.union1d(find_suspects(state, axes, found, is_final=True), axes[~is_seen])
    floors = 2 * errors / np.maximum(found.offsets, EPS)[:, None] ** 2
    second_derivatives = np.where(np.abs(found.second_derivatives) > floors, found.second_derivatives, floors)
    gradients = region.hull.tangent(np.nan_to_num(gradients).T)
    return Stencil(
        gradients, second_derivatives.T, suspects, is_kinked, bool(is_plateau), bool(is_stepped), bool(has_failed.any())
    )


def _step_inside(state: State, base: Point, found: Differences) -> Search[Point | None]:
    """A point just inside the active inequalities, for a function that fails where they are violated."""
    jacobian = state.region.hull.tangent(np.nan_to_num(found.derivatives).T[CONSTRAINTS])
    depths = CLEARANCE_WIDTHS * found.offsets.max() * np.linalg.norm(jacobian, axis=1)
    is_active = state.outputs.is_inequality & (base.constraints > -depths)
    if not is_active.any():
        return None
    step = np.linalg.lstsq(jacobian[is_active], -(depths + base.constraints)[is_active])[0]
    (point,) = yield from state.evaluator.step(base.z, [step])
    return None if point.failed else point


def _is_kinked(state: State, base: Point, found: Differences, errors: Array) -> Search[bool]:
    odd, even = found.rises
    shares = np.where(even > MIN_SIGNAL_TO_NOISE * errors, even / (odd + even).max(axis=0), 0.0)
    shares[shares < MIN_KINK_SHARE] = 0.0
    bent = np.argsort(-shares.max(axis=1), kind="stable")[: min(KINK_TEST_AXES, np.count_nonzero(shares.any(axis=1)))]
    if not bent.size:
        return False
    wide, _ = yield from probe_variables(state, bent, KINK_TEST_WIDTH * found.offsets[bent], Scheme.CENTRAL, base=base)
    return bool(
        (
            (np.abs(wide.second_derivatives) < np.abs(found.second_derivatives[bent]) * 2 / KINK_TEST_WIDTH)
            & (shares[bent] > 0)
        ).any()
    )


def _ends_in_a_step(state: State, base: Point, found: Differences) -> Search[bool]:
    rises = np.add(*found.rises)[:, OBJECTIVE]
    axis = int(rises.argmax())
    step = np.copysign(found.offsets[axis], found.gradient[axis]) * axis_directions(state.region, np.array([axis]))(0)
    level = 0.0
    raised = 1.0
    rise = rises[axis]
    for _ in range(BISECTIONS):
        middle = (level + raised) / 2
        (point,) = yield from state.evaluator.step(base.z, [middle * step])
        level, raised, rise = (middle, raised, rise) if point.fun == base.fun else (level, middle, point.fun - base.fun)
    return not 0 <= rise <= MIN_KINK_SHARE * rises[axis]
