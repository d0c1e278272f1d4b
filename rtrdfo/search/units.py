"""Second thoughts on the units that were guessed from the start, once the function has been seen."""

import numpy as np

from rtrdfo._types import Array
from rtrdfo.search.noise import measure_noise
from rtrdfo.search.oracle import Point
from rtrdfo.search.probes import probe_axes
from rtrdfo.search.protocol import Search
from rtrdfo.search.state import State

DOUBTS = 20  # variables whose units are checked; beyond that many, small starts are no accident
WITNESSES = 2  # other variables that they are compared with
HARMLESS = 8.0  # a unit may be too short by this factor
STRAIGHT = 1e-3  # a function that bends less than this over a unit has its minimum thousands of units away
MINUTE = 1e-3  # units


def lengthen_units(state: State) -> Search[None]:
    """Before the search: lengthen a doubtful unit until the function bends along it as it does along the others."""
    region = state.region
    doubtful, trusted = np.flatnonzero(region.doubtful), np.flatnonzero(~region.doubtful)[:WITNESSES]
    if not region.is_box or not 0 < doubtful.size <= DOUBTS:
        return
    if state.options.noisy:
        yield from measure_noise(state)
    axes = np.append(doubtful, trusted)
    found = yield from probe_axes(state, axes, np.full(axes.size, 0.5), True)
    bends, others = np.split(np.abs(found.curvatures), [doubtful.size])
    usual = np.nan_to_num(others).min() if trusted.size else 0.0
    is_straight = bends <= np.maximum(STRAIGHT * np.abs(found.slopes[: doubtful.size, 0]), 100 * state.error)
    factors = np.ones(region.n)
    factors[doubtful] = np.where(is_straight, np.inf, np.sqrt(usual / bends))
    if (factors > HARMLESS).any():
        _rescale(state, np.where(factors > HARMLESS, factors, 1.0))


def shorten_units(state: State) -> Search[bool]:
    """After a descent: give its own size as a unit to each variable that ended minute, and yet matters."""
    z, fun = state.centre.z, state.centre.fun
    minute = np.flatnonzero((np.abs(z) < MINUTE) & (z != 0))
    if not minute.size or not state.region.is_box or state.rival or state.walls:
        return False
    matters = max(1e-6 * abs(state.first - fun), 100 * state.error)
    (doubled,) = yield from state.oracle.step(z, [np.where(np.abs(z) < MINUTE, z, 0.0)])
    if not abs(doubled.fun - fun) > matters or state.oracle.remaining < 4 * z.size:
        return False
    found = yield from probe_axes(state, minute, np.abs(z[minute]), False)
    minute = minute[np.abs(found.slopes[:, 0]) * found.offsets > matters]
    if not minute.size:
        return False
    factors = np.ones(z.size)
    factors[minute] = np.abs(z[minute])
    _rescale(state, factors)
    state.radius, state.noise, state.probed = 0.1, 0.0, False
    return True


def _rescale(state: State, factors: Array) -> None:
    before = state.region.unit
    state.region.rescale_units(factors)
    state.oracle.change_coordinates(before / state.region.unit)
    state.centre = Point(state.centre.z * before / state.region.unit, state.centre.values)
