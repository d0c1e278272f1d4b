"""A few evaluations at each end of a descent, which decide how surrogates are bought."""

import numpy as np

from rtrdfo._types import Array, Indices
from rtrdfo.search.core.state import Fitter, State
from rtrdfo.search.measure.gradient import probe_variables, probe_widths
from rtrdfo.search.measure.noise import measure_noise
from rtrdfo.search.measure.unit_checks import shorten_units
from rtrdfo.search.models.interpolation.fitter import Interpolation
from rtrdfo.search.models.secant.fitter import Secant
from rtrdfo.search.models.sketch.fitter import Sketch
from rtrdfo.search.models.wide.fitter import Smoothing
from rtrdfo.search.protocol import Search, Stop

FEW = 10  # dimensions up to which interpolation needs no more evaluations than gradients do
DENSE = 200  # variables up to which a full Hessian is cheap
MANY = 200  # dimensions beyond which a gradient is dear enough to try a sketch first
SAMPLED = 8  # axes
UNEVEN = 8.0  # sampled curvatures that differ by this factor justify measuring all of them
ROUGH = 6.0  # a function that bends this much more up close than over a unit has ripples
SPREAD = 0.7  # units by which the first wide probes move each variable


def survey(state: State) -> Search[Fitter]:
    region, options = state.region, state.options
    is_small = region.dimension <= FEW and region.n <= DENSE and _has_full_quadratics(state)
    if options.noisy or state.noise or not is_small:
        yield from measure_noise(state)
    if is_small and not state.random:
        return Interpolation(state)
    return (yield from _by_probes(state))


def second_look(state: State, stop: Stop) -> Search[Fitter | Stop]:
    """A descent is not over if a wall, a wrong unit, a better point or unnoticed noise may have ended it."""
    best, fun = state.oracle.best, state.centre.fun
    drop, gained, state.looked = abs(state.first - fun), state.looked - fun, fun
    if not gained > max(1e-5 * abs(fun), 1e-9 * drop, 5 * state.error):
        return stop
    if state.walls:
        state.walls, state.radius = [], 1e-2
        return (yield from survey(state))
    if (yield from shorten_units(state)):
        return (yield from survey(state))
    if state.random or (state.rival and state.rival.fun < fun):
        return stop
    if best and best.fun < fun - 1e-7 * abs(state.first - best.fun) - 5 * state.error - state.leeway:
        state.centre, state.radius = best, 1e-2
        return (yield from survey(state))
    if not state.probed:
        yield from measure_noise(state)
        if state.random or state.noise > 100 * state.negligible + 1e-9 * drop:
            return (yield from _by_probes(state))
        state.noise = 0.0
    return stop


def _has_full_quadratics(state: State) -> bool:
    return state.options.model == "quadratic" and state.options.guided


def _by_probes(state: State) -> Search[Fitter]:
    region, oracle = state.region, state.oracle
    state.probed = True
    axes = state.rng.permutation(region.n)[: min(SAMPLED, 2 + region.n // 10)]
    guess = (abs(state.centre.fun) or 1.0) / region.n
    if oracle.remaining < 10 * axes.size:
        return Sketch(state, guess, False) if oracle.remaining < 2 * region.dimension else Secant(state, guess)
    near, _ = yield from probe_variables(state, axes, np.maximum(probe_widths(state, guess, True), 1e-3)[axes], True)
    sizes = _sizes(near.curvatures)
    typical = float(max(sizes.mean(), 0.3 * _sizes(near.slopes[:, 0]).mean())) or guess
    if _can_smooth(state):
        if _is_noisy(state):
            return Smoothing(state, typical)
        if not state.noise and (trend := (yield from _find_trend(state, axes, near.curvatures))):
            return Smoothing(state, trend, SPREAD)
    uneven = bool(sizes.max() > UNEVEN * sizes.min())
    if region.dimension > MANY or oracle.remaining < 2 * region.dimension:
        return Sketch(state, typical, uneven)
    return Secant(state, typical, uneven)


def _can_smooth(state: State) -> bool:
    region = state.region
    is_affordable = region.n <= DENSE and state.oracle.remaining > 8 * region.n
    return is_affordable and region.is_box and not state.constraints and _has_full_quadratics(state)


def _is_noisy(state: State) -> bool:
    """Whether the error of the values is too large for wider differences alone to cope with."""
    fun = state.centre.fun
    matters = state.noise > 1e-3 * abs(state.first - fun) / state.region.n
    return matters and (state.random or state.noise > 1e-5 * abs(fun))


def _find_trend(state: State, axes: Indices, near: Array) -> Search[float]:
    """The curvature over a whole unit, if narrow probes would lead into the nearest of many minima; else 0."""
    if (near > 0).all():  # ripples bend both ways, and steps not at all
        return 0.0
    wide, _ = yield from probe_variables(state, axes, np.ones(axes.size), True)
    trend, ratio = _sizes(wide.curvatures), np.median(_sizes(near / wide.curvatures))
    # In a box the unit is known to be meaningful, and bending both ways is reason enough.
    is_boxed = np.isfinite(state.region.upper - state.region.lower).all()
    return float(trend.mean()) if trend.all() and (ratio == 0 or ratio > (0.5 if is_boxed else ROUGH)) else 0.0


def _sizes(values: Array) -> Array:
    sizes = np.abs(values[np.isfinite(values)])
    return sizes if sizes.size else np.zeros(1)
