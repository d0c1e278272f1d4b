"""A few evaluations at each end of a descent, which decide how surrogates are bought."""

import numpy as np

from rtrdfo._types import Array
from rtrdfo.search.gradient import probe_variables, probe_widths
from rtrdfo.search.interpolation import Interpolation
from rtrdfo.search.noise import measure_noise
from rtrdfo.search.protocol import Search, Stop
from rtrdfo.search.secant import Secant
from rtrdfo.search.sketch import Sketch
from rtrdfo.search.smoothing import Smoothing
from rtrdfo.search.state import Fitter, State

FEW = 10  # dimensions up to which interpolation needs fewer evaluations than gradients do
DENSE = 200  # variables up to which a full Hessian is cheap
MANY = 500  # dimensions from which a gradient is dear enough to try a sketch first
SAMPLED = 8
UNEVEN = 8.0  # sampled curvatures that differ by this factor justify measuring all of them
ROUGH = 6.0
BOX = 1
SPREAD = 0.7
WIDE = 1.0


def survey(state: State) -> Search[Fitter]:
    region, options = state.region, state.options
    is_small = region.dimension <= FEW and region.n <= DENSE and _has_full_quadratics(state)
    if options.noisy or state.noise or not is_small:
        yield from measure_noise(state)
    if is_small and not state.random:
        return Interpolation(state)
    return (yield from _by_probes(state))


def second_look(state: State, stop: Stop) -> Search[Fitter | Stop]:
    """A descent is not over if a wall, a better point or unnoticed noise may have ended it."""
    best, gained = state.oracle.best, state.looked - state.centre.fun
    worthwhile = gained > max(1e-5 * abs(state.centre.fun), 1e-9 * abs(state.first - state.centre.fun), 5 * state.error)
    state.looked = state.centre.fun
    if state.walls and worthwhile:
        state.walls, state.radius = [], 1e-2
        return (yield from survey(state))
    if state.random or (state.rival and state.rival.fun < state.centre.fun):
        return stop
    if (
        best
        and best.fun < state.centre.fun - 1e-7 * abs(state.first - best.fun) - 5 * state.error - state.leeway
        and worthwhile
    ):
        state.centre, state.radius = best, 1e-2
        return (yield from survey(state))
    if worthwhile and not state.probed:
        yield from measure_noise(state)
        if state.random or state.noise > 100 * state.negligible + 1e-9 * abs(state.first - state.centre.fun):
            return (yield from _by_probes(state))
        state.noise = 0.0
    return stop


def _has_full_quadratics(state: State) -> bool:
    return state.options.model == "quadratic" and state.options.guided


def _by_probes(state: State) -> Search[Fitter]:
    region, oracle = state.region, state.oracle
    state.probed = True
    can_smooth = region.is_box and region.n <= DENSE and not state.constraints and _has_full_quadratics(state)
    can_smooth = can_smooth and oracle.remaining > 8 * region.n
    axes = state.rng.permutation(region.n)[: min(SAMPLED, 2 + region.n // 10)]
    guess = (abs(state.centre.fun) or 1.0) / region.n
    if oracle.remaining < 10 * axes.size:
        return Sketch(state, guess, False) if oracle.remaining < 2 * region.dimension else Secant(state, guess)
    widths = np.maximum(probe_widths(state, guess, True), 1e-3)[axes]
    near, _ = yield from probe_variables(state, axes, widths, True)
    sizes = _sizes(near.curvatures)
    typical = float(max(sizes.mean(), 0.3 * _sizes(near.slopes[:, 0]).mean())) or guess
    uneven = bool(sizes.max() > UNEVEN * sizes.min())
    # Ripples bend both ways, and steps not at all.
    if can_smooth and not state.noise and not (near.curvatures > 0).all():
        wide, _ = yield from probe_variables(state, axes, np.full(axes.size, WIDE), True)
        trend = _sizes(wide.curvatures)
        ratio = np.median(_sizes(near.curvatures / wide.curvatures))
        if trend.all() and (ratio > ROUGH or ratio == 0 or (BOX and np.isfinite(region.upper - region.lower).all() and ratio > 0.5)):
            return Smoothing(state, float(trend.mean()), SPREAD)
    if (
        can_smooth
        and state.noise > 1e-3 * abs(state.first - state.centre.fun) / region.n
        and (state.random or state.noise > 1e-5 * abs(state.centre.fun))
    ):
        return Smoothing(state, typical)
    if region.dimension >= MANY or oracle.remaining < 2 * region.dimension:
        return Sketch(state, typical, uneven)
    return Secant(state, typical, uneven)


def _sizes(values: Array) -> Array:
    sizes = np.abs(values[np.isfinite(values)])
    return sizes if sizes.size else np.zeros(1)
