"""Second thoughts on the units that were guessed from the start, once the function has been seen."""

import numpy as np

from rtrdfo._types import Array, Indices, Mask
from rtrdfo.search.core.outputs import CONSTRAINTS
from rtrdfo.search.core.state import EPS, State
from rtrdfo.search.measure.gradient import probe_variables
from rtrdfo.search.measure.noise import measure_noise
from rtrdfo.search.protocol import Search

SAMPLE = 12  # doubtful units that are checked first; if they are sound, so are the rest
AFFORDABLE = 0.05  # of the budget: the most variables that are checked one by one
WITNESSES = 2  # other variables that they are compared with
HARMLESS = 8.0  # a unit may be too short by this factor
FAR_SHORTER = HARMLESS**-2  # than the longest unit: enough to stay in doubt
STRAIGHT = 1e-3  # a function that bends less than this over a unit has its minimum thousands of units away
MINUTE = 1e-3  # units


def lengthen_units(state: State) -> Search[None]:
    """Before the search: lengthen a doubtful unit until some function bends along it as along the others."""
    doubtful, longest = state.region.doubtful, np.inf
    if not doubtful.any():
        return
    if state.options.noisy:
        yield from measure_noise(state)
    if doubtful.all():
        if (yield from _lengthen(state, doubtful, longest)):
            return
        # The problem is small throughout, and its longer units can vouch for the rest.
        longest = state.region.unit.max()
        doubtful = state.region.unit < FAR_SHORTER * longest
    for _ in range(2):  # over a very short unit, rounding can pass for a bend
        before = state.region.unit
        if not doubtful.any() or not (yield from _lengthen(state, doubtful, longest)):
            return
        unit = state.region.unit
        doubtful = (before < unit) & (unit < FAR_SHORTER * min(unit.max(), 1.0))


def _lengthen(state: State, doubtful: Mask, longest: float) -> Search[bool]:
    """Whether a sample of the doubtful units called for a change."""
    sample, rest = np.split(state.rng.permutation(np.flatnonzero(doubtful)), [SAMPLE])
    witnesses = np.flatnonzero(~doubtful)[:WITNESSES]
    factors = np.ones(doubtful.size)
    factors[sample] = yield from _shortfalls(state, sample, witnesses)
    short = factors[sample] > 1
    # With no variable to compare it with, one straight variable among others may just matter little.
    if not (short.any() if witnesses.size else short.all()):
        return False
    if 0 < rest.size < AFFORDABLE * state.oracle.remaining:
        factors[rest] = yield from _shortfalls(state, rest, witnesses)
    else:
        factors[rest] = np.quantile(factors[sample], 0.5, method="lower")
    state.change_units(np.minimum(factors, longest / state.region.unit))
    return True


def _shortfalls(state: State, axes: Indices, witnesses: Indices) -> Search[Array]:
    """The factor by which each of these units is too short, or 1 if that does no harm."""
    probed = np.append(axes, witnesses)
    found, _ = yield from probe_variables(state, probed, np.full(probed.size, 0.5), True)
    slopes, other_slopes = np.split(np.abs(found.slopes), [axes.size])
    bends, other_bends = np.split(np.abs(found.bends), [axes.size])
    usual = np.nan_to_num(other_bends).min(axis=0) if other_bends.size else 0.0
    sizes = np.abs(state.centre.values) + np.nan_to_num(other_slopes + other_bends).max(axis=0, initial=0.0)
    errors = state.outputs.join(state.error, EPS * sizes[CONSTRAINTS])
    is_straight = bends <= np.maximum(STRAIGHT * slopes, 100 * errors)
    # Along a straight variable, a unit should change the value about as much as the others do.
    reach = np.where(slopes > 100 * errors, np.maximum(sizes / slopes, 1 / STRAIGHT), np.inf)
    factors = np.where(is_straight, reach, np.sqrt(usual / bends)).min(axis=1)
    return np.where(factors > HARMLESS, factors, 1.0)


def shorten_units(state: State) -> Search[bool]:
    """After a descent: give its own size as a unit to each variable that ended minute, and yet matters."""
    z, fun = state.centre.z, state.centre.fun
    largest = float(np.abs(z).max())
    is_minute = np.abs(z) < MINUTE * (largest if MINUTE < largest < 1 else 1.0)
    minute = np.flatnonzero(is_minute & (z != 0))
    if not minute.size or state.rival or state.walls:
        return False
    matters = max(1e-6 * abs(state.first_value - fun), 100 * state.error)
    (doubled,) = yield from state.oracle.step(z, [np.where(is_minute, z, 0.0)])
    if not abs(doubled.fun - fun) > matters or state.oracle.remaining < 4 * z.size:
        return False
    found, _ = yield from probe_variables(state, minute, np.abs(z[minute]), False)
    effects = np.nan_to_num(np.abs(found.gradient) * found.offsets)
    # Minute steps leave ordinary variables minute as well, but then their effect is minute too.
    minute = minute[effects > max(matters, MINUTE * effects.max())]
    if not minute.size:
        return False
    factors = np.ones(z.size)
    factors[minute] = np.abs(z[minute])
    state.change_units(factors)
    state.resume(state.centre, 0.1)
    state.noise.forget()
    state.allows_for_noise = False
    return True
