"""The first point that gives a value, and a check of the units that were guessed from the start."""

import numpy as np

from rtrdfo.search.noise import measure_noise
from rtrdfo.search.oracle import Oracle, Point
from rtrdfo.search.probes import probe_axes
from rtrdfo.search.protocol import Options, Reason, Search, Stop
from rtrdfo.search.state import State

SPREADS = (1e-3, 0.1, 1.0, 0.3, 3.0, 10.0)  # of the tries around a start that fails
ROUNDS = 20
DOUBTS = 20  # variables whose units are checked; beyond that many, small starts are no accident
WITNESSES = 2  # other variables that they are compared with
DOUBTED = 8.0  # a unit that is too short by less than this factor does no harm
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
    """Lengthen a doubtful unit until the function bends along it as it does along the others."""
    region = state.region
    doubtful, trusted = np.flatnonzero(region.doubtful), np.flatnonzero(~region.doubtful)[:WITNESSES]
    if state.options.noisy:
        yield from measure_noise(state)
    axes = np.append(doubtful, trusted)
    found = yield from probe_axes(state, axes, np.full(axes.size, 0.5), True)
    bends, slopes = np.abs(found.curvatures), np.abs(found.slopes[: doubtful.size, 0])
    bends, usual = bends[: doubtful.size], np.nan_to_num(bends[doubtful.size :]).min() if trusted.size else 0.0
    factors = np.ones(region.n)
    factors[doubtful] = np.where(
        bends <= np.maximum(STRAIGHT * slopes, 100 * state.error), np.inf, np.sqrt(usual / bends)
    )
    if (factors > DOUBTED).any():
        before = region.unit
        region.lengthen_units(np.where(factors > DOUBTED, factors, 1.0))
        state.oracle.change_coordinates(before / region.unit)
        state.centre = Point(state.centre.z * before / region.unit, state.centre.values)
