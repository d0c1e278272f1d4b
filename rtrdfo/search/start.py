"""The first point that gives a value, and a check of the units that were guessed from the start."""

import numpy as np

from rtrdfo.search.oracle import Oracle, Point
from rtrdfo.search.probes import probe_axes
from rtrdfo.search.protocol import Options, Reason, Search, Stop
from rtrdfo.search.state import State

SPREADS = (1e-3, 0.1, 1.0, 0.3, 3.0, 10.0)  # of the tries around a start that fails
ROUNDS = 20
DOUBTS = 20  # variables whose units are checked; beyond that many, small starts are no accident
STRAIGHT = 1e-3  # a function that bends less than this over a unit has its minimum thousands of units away


def begin(oracle: Oracle, options: Options, rng: np.random.Generator) -> Search[State | Stop]:
    region = oracle.region
    points = oracle.take_offered()
    points += [point for point in (yield from oracle.evaluate([region.origin])) if not point.failed]
    if not region.dimension:
        return Stop(Reason.CONVERGED, "no variable is free to move") if points else Stop(Reason.ALL_FAILED)
    if not points and not (points := (yield from _find_value(oracle, rng))):
        return Stop(Reason.ALL_FAILED)
    state = State(oracle, options, rng, oracle.best or min(points, key=lambda point: oracle.maxcv(point.values)))
    if region.is_box and 0 < np.count_nonzero(region.doubtful) <= DOUBTS:
        yield from _check_units(state)
    return state


def _find_value(oracle: Oracle, rng: np.random.Generator) -> Search[list[Point]]:
    region = oracle.region
    for spread in SPREADS * ROUNDS:
        steps = region.hull.tangent(spread * rng.standard_normal((min(oracle.link.width, 64), region.n)))
        tried = yield from oracle.step(region.origin, steps)
        if points := [point for point in tried if not point.failed] + oracle.take_offered():
            return points
    return []


def _check_units(state: State) -> Search[None]:
    region, doubtful = state.region, np.flatnonzero(state.region.doubtful)
    found = yield from probe_axes(state, doubtful, np.full(doubtful.size, 0.5), True)
    too_small = np.zeros(region.n, bool)
    too_small[doubtful] = np.abs(found.curvatures) <= np.maximum(
        STRAIGHT * np.abs(found.slopes[:, 0]), 100 * state.error
    )
    if too_small.any():
        before = region.unit
        region.reset_units(too_small)
        state.oracle.change_coordinates(before / region.unit)
        state.centre = Point(state.centre.z * before / region.unit, state.centre.values)
