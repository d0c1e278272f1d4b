"""A fresh look at every variable around the centre, which owes nothing to any surrogate."""

from typing import NamedTuple

import numpy as np

from rtrdfo._types import Array, Indices
from rtrdfo.search.local.derivatives.differences import (
    WIDEST,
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

SEEN = 30.0  # errors by which a pair must rise or bend, for its slope and curvature to mean something
WIDEN = 30.0  # the factor by which a pair that does not is widened
ASIDE = 2e-4  # units; slopes taken this far off promise a gain of 4e-8 that is not there
HALVINGS = 10  # toward the edge of a plateau, over which a rise from a floor falls a thousandfold
TRIES = 5  # of a pair that fails; where one evaluation in ten does so at random, 1 in 4,000 pairs fails them all
SHARP = 0.01  # of the largest rise: a lesser bend cannot be what holds the descent
CLEARANCE = 5.0  # widths of a probe, which leaves room for the wider ones that test for a kink
WITNESSES = 3  # the most bent axes, which are probed again to tell a kink from a curve
WIDER = 4.0  # at this many times the width a kink's curvature falls as much, and a smooth function's does not


class Surroundings(NamedTuple):
    slopes: Array  # a row for each output
    bends: Array  # the same, of second derivatives along the axes, and at least their error in size
    suspects: Indices  # variables that did nothing, or whose units look wrong
    is_kinked: bool
    is_plateau: bool  # most of the variables that matter do nothing up close
    is_stepped: bool  # and the plateau ends in a jump, so that it is no floor
    is_walled: bool  # probes failed at every try

    def curvatures(self, state: State) -> Array:
        """The sizes of the Lagrangian's, all above zero if any is."""
        sizes = np.abs(state.outputs.join(1.0, state.multipliers) @ self.bends)
        return np.maximum(sizes, 1e-12 * sizes.max())


def look_around(state: State) -> Search[Surroundings]:
    region, axes = state.region, np.arange(state.region.n)
    widths = probe_widths(state, max(abs(state.centre.fun), state.drop, 1e-300) / region.n, Scheme.CENTRAL)
    found, base = yield from probe_variables(state, axes, widths, Scheme.CENTRAL)
    if np.isnan(found.curvatures).any() and (inside := (yield from _step_inside(state, base, found))):
        found, base = yield from probe_variables(state, axes, widths, Scheme.CENTRAL, base=inside)
    errors = state.noise.levels + EPS * (np.abs(base.values) + np.abs(base.z) @ np.abs(np.nan_to_num(found.slopes)))
    tries, is_still = np.ones(region.n), ~np.add(*found.rises).any(axis=1) & (found.offsets > 0)
    while True:
        is_seen = (sum(found.rises) > SEEN * errors).any(axis=1)
        has_failed = np.isnan(found.curvatures) & (found.offsets > 0)
        can_widen = ~is_seen & (widths < WIDEST) & (found.offsets > widths / 4)
        again = np.flatnonzero(np.where(has_failed, tries < TRIES, can_widen))
        if not again.size:
            break
        widths[again] = np.minimum(widths[again] * np.where(has_failed[again], 0.7, WIDEN), WIDEST)
        tries += has_failed
        found.put(again, (yield from probe_variables(state, again, widths[again], Scheme.CENTRAL, base=base))[0])

    slopes = found.slopes
    if (shift := base.z - state.centre.z) @ shift > ASIDE**2:
        # Room for the probes was found so far off that the slopes differ there. Twice as far off, they do so twice.
        (beyond,) = yield from state.evaluator.step(base.z, [shift])
        if not beyond.failed and norm(beyond.z - base.z - shift) < 0.01 * norm(shift):
            slopes = (
                2 * slopes - (yield from probe_variables(state, axes, widths, Scheme.CENTRAL, base=beyond))[0].slopes
            )
    is_plateau = 2 * np.count_nonzero(is_still & is_seen) > np.count_nonzero(is_seen)
    is_stepped = is_plateau and (yield from _ends_in_a_step(state, base, found))
    is_kinked = not (state.noise.is_random or is_plateau) and (yield from _is_kinked(state, base, found, errors))
    suspects = np.union1d(find_suspects(state, axes, found, is_final=True), axes[~is_seen])
    floors = 2 * errors / np.maximum(found.offsets, EPS)[:, None] ** 2
    bends = np.where(np.abs(found.bends) > floors, found.bends, floors)
    slopes = region.hull.tangent(np.nan_to_num(slopes).T)
    return Surroundings(
        slopes, bends.T, suspects, is_kinked, bool(is_plateau), bool(is_stepped), bool(has_failed.any())
    )


def _step_inside(state: State, base: Point, found: Differences) -> Search[Point | None]:
    """A point just inside the active inequalities, for a function that fails where they are violated."""
    jacobian = state.region.hull.tangent(np.nan_to_num(found.slopes).T[CONSTRAINTS])
    depths = CLEARANCE * found.offsets.max() * np.linalg.norm(jacobian, axis=1)
    is_active = state.outputs.is_inequality & (base.constraints > -depths)
    if not is_active.any():
        return None
    step = np.linalg.lstsq(jacobian[is_active], -(depths + base.constraints)[is_active])[0]
    (point,) = yield from state.evaluator.step(base.z, [step])
    return None if point.failed else point


def _is_kinked(state: State, base: Point, found: Differences, errors: Array) -> Search[bool]:
    odd, even = found.rises
    shares = np.where(even > SEEN * errors, even / (odd + even).max(axis=0), 0.0)
    shares[shares < SHARP] = 0.0
    bent = np.argsort(-shares.max(axis=1), kind="stable")[: min(WITNESSES, np.count_nonzero(shares.any(axis=1)))]
    if not bent.size:
        return False
    wide, _ = yield from probe_variables(state, bent, WIDER * found.offsets[bent], Scheme.CENTRAL, base=base)
    return bool(((np.abs(wide.bends) < np.abs(found.bends[bent]) * 2 / WIDER) & (shares[bent] > 0)).any())


def _ends_in_a_step(state: State, base: Point, found: Differences) -> Search[bool]:
    rises = np.add(*found.rises)[:, OBJECTIVE]
    axis = int(rises.argmax())
    step = np.copysign(found.offsets[axis], found.gradient[axis]) * axis_directions(state.region, np.array([axis]))(0)
    level, raised, rise = 0.0, 1.0, rises[axis]
    for _ in range(HALVINGS):
        middle = (level + raised) / 2
        (point,) = yield from state.evaluator.step(base.z, [middle * step])
        level, raised, rise = (middle, raised, rise) if point.fun == base.fun else (level, middle, point.fun - base.fun)
    return not 0 <= rise <= SHARP * rises[axis]
