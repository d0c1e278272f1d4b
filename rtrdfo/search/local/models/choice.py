"""A few evaluations at the start of a descent, which decide how surrogates are bought."""

import math

import numpy as np

from rtrdfo._types import Array, Indices
from rtrdfo.search.local.derivatives.differences import Differences, Scheme, probe_variables, probe_widths
from rtrdfo.search.local.derivatives.noise import measure_noise
from rtrdfo.search.local.derivatives.scaling import check_units, find_suspects
from rtrdfo.search.local.model import Advice, Fitter, hand_over
from rtrdfo.search.local.models.bundle import Bundle
from rtrdfo.search.local.models.gauss_newton.model import GaussNewton
from rtrdfo.search.local.models.interpolation.design import has_enough_neighbours, lay_design, lay_simplex
from rtrdfo.search.local.models.interpolation.model import Interpolation
from rtrdfo.search.local.models.quasi_newton.model import Secant
from rtrdfo.search.local.models.quasi_newton.multigrid import lie_on_a_curve
from rtrdfo.search.local.models.selection import ModelSelection
from rtrdfo.search.local.models.stochastic.model import WideProbes
from rtrdfo.search.local.models.subspace.model import Sketch
from rtrdfo.search.local.state import MAX_DENSE_SIZE, State
from rtrdfo.search.problem.objective import FitObjective
from rtrdfo.search.problem.outputs import CONSTRAINTS
from rtrdfo.search.protocol import Search

FIRST_FIT = 0.3  # units by which a fit's first step may move each variable; a whole one throws rates out of their basin
FEW = 10  # dimensions up to which interpolation needs no more evaluations than gradients do
MAX_KRIGING_DIMENSION = 50  # beyond it, a model of each output takes tens of milliseconds for each evaluation
RESUMED_RADIUS = 0.3  # of a descent that has followed the error of the values down to steps that show nothing
POOLED = 2000  # variables up to which a full Hessian is worth its cost under random noise
MANY = 200  # dimensions beyond which a gradient is dear enough to try a sketch first
PLANES = 15  # gradients that the budget must have left for kinks to be followed
SAMPLED = 8  # axes
UNEVEN = 8.0  # sampled curvatures that differ by this factor justify measuring all of them
ROUGH = 6.0  # a function that bends this much more up close than over a unit has ripples
SPREAD = 0.7  # units by which the first wide probes move each variable


def survey(state: State) -> Search[Advice]:
    region, options = state.region, state.options
    if isinstance(state.objective, FitObjective):
        first = FIRST_FIT * math.sqrt(region.dimension)
        return Advice(GaussNewton(state, state.objective), first, first)
    if state.is_kinked:
        return Advice(Bundle(state))
    is_small = region.dimension <= FEW and region.n <= MAX_DENSE_SIZE and not state.outputs.constraints
    is_small = is_small and _has_full_quadratics(state)
    is_design = _is_design(state)
    has_error = state.noise.level and not state.noise.digits.any()
    if options.noisy or has_error or not (is_small or is_design):
        yield from measure_noise(state)
    if state.noise.is_random:
        return (yield from by_probes(state))
    if is_design:
        return (yield from by_output_models(state))
    if is_small and has_enough_neighbours(state):
        return Advice(Interpolation(state))
    if is_small:
        radius = yield from lay_design(state)
        return (yield from survey(state)) if radius is None else Advice(Interpolation(state), most_radius=radius)
    return (yield from by_probes(state))


def by_output_models(state: State) -> Search[Advice]:
    """Units that the user did not state, or that do not hold, are checked by a second point along each axis."""
    if (state.has_stated_unit.all() or state.has_checked_units) and (yield from lay_simplex(state)):
        return Advice(ModelSelection(state, by_probes))
    radius = yield from lay_design(state)
    return (
        (yield from survey(state)) if radius is None else Advice(ModelSelection(state, by_probes), most_radius=radius)
    )


def by_central_differences(state: State, curvature: float) -> Advice:
    """For a descent whose fitter has missed a gain. Interpolation gets another turn once these slow down."""
    differences = Secant(state, curvature, careful=True)
    return hand_over(ModelSelection(state, by_probes, differences) if _is_design(state) else differences, state)


def allow_for_error(state: State) -> Search[Advice]:
    """For a descent that has just found error in the values."""
    if state.noise.is_random or not _is_design(state):
        return (yield from by_probes(state))
    state.allows_for_noise = True
    state.resume(state.centre, RESUMED_RADIUS)
    return (yield from by_output_models(state))


def _is_design(state: State) -> bool:
    """Whether there are nonlinear constraints, and few enough variables to model each."""
    region = state.region
    is_few = region.dimension <= MAX_KRIGING_DIMENSION and region.n <= MAX_DENSE_SIZE
    return bool(state.outputs.constraints) and is_few and _has_full_quadratics(state)


def can_follow_kinks(state: State) -> bool:
    region = state.region
    return region.n <= MAX_DENSE_SIZE and state.evaluator.remaining > PLANES * region.n and not state.noise.is_random


def follow_kinks(state: State) -> Search[Advice]:
    """Planes cannot learn a scale as quickly as a quadratic does, so the units are checked first."""
    yield from check_units(state, np.arange(state.region.n), is_final=True)
    return Advice(Bundle(state))


def _has_full_quadratics(state: State) -> bool:
    return state.options.model == "quadratic" and state.options.guided


def by_probes(state: State) -> Search[Advice]:
    """A fitter that allows for the error of the values."""
    region, evaluator = state.region, state.evaluator
    state.allows_for_noise = True
    axes = state.rng.permutation(region.n)[: min(SAMPLED, 2 + region.n // 10)]
    if region.unit.min() < region.unit[axes].min():  # a tiny start may be just a way to write zero
        axes[0] = region.unit.argmin()
    guess = (abs(state.centre.fun) or 1.0) / region.n
    if evaluator.remaining < 10 * axes.size:
        return hand_over(
            Sketch(state, guess, False) if evaluator.remaining < 2 * region.dimension else Secant(state, guess), state
        )
    near, _ = yield from probe_variables(
        state, axes, np.maximum(probe_widths(state, guess, Scheme.CENTRAL), 1e-3)[axes], Scheme.CENTRAL
    )
    if not (state.rival or state.has_checked_units) and (
        yield from check_units(state, find_suspects(state, axes, near))
    ):
        return (yield from survey(state))
    return hand_over((yield from _choose(state, axes, near, guess)), state)


def _choose(state: State, axes: Indices, near: Differences, guess: float) -> Search[Fitter]:
    region, evaluator = state.region, state.evaluator
    sizes = _sizes(near.curvatures)
    typical = float(max(sizes.mean(), 0.3 * _sizes(near.gradient).mean())) or guess
    if _can_smooth(state):
        if _is_noisy(state):
            return WideProbes(state, typical)
        if not state.noise.level and (trend := (yield from _find_trend(state, axes, near))):
            return WideProbes(state, trend, SPREAD)
    uneven = bool(sizes.max() > UNEVEN * sizes.min())
    is_dear = region.dimension > MANY or evaluator.remaining < 2 * region.dimension
    if is_dear and (state.noise.is_random or not (yield from lie_on_a_curve(state, axes, near.gradient, typical))):
        return Sketch(state, typical, uneven)
    return Secant(state, typical, uneven)


def _can_smooth(state: State) -> bool:
    region = state.region
    suits = region.n <= (POOLED if state.noise.is_random else MAX_DENSE_SIZE)
    return suits and state.evaluator.remaining > 8 * region.dimension and _has_full_quadratics(state)


def _is_noisy(state: State) -> bool:
    """Whether the error of the values is too large for wider differences alone to cope with."""
    fun = state.centre.fun
    matters = state.noise.level > 1e-3 * abs(state.first_value - fun) / state.region.n
    if state.noise.is_random:
        return matters or bool(state.noise.levels[CONSTRAINTS].any())
    return matters and state.noise.level > 1e-5 * abs(fun)


def _find_trend(state: State, axes: Indices, near: Differences) -> Search[float]:
    """The curvature over a whole unit, if narrow probes would lead into the nearest of many minima; else 0."""
    if (near.curvatures > 0).all():  # ripples bend both ways, and steps not at all
        return 0.0
    wide, _ = yield from probe_variables(state, axes, np.ones(axes.size), Scheme.CENTRAL)
    if np.median(_sizes(near.gradient)) == 0:  # a plateau
        return float(max(_sizes(wide.curvatures).mean(), 0.3 * _sizes(wide.gradient).mean()))
    trend, ratio = _sizes(wide.curvatures), np.median(_sizes(near.curvatures / wide.curvatures))
    # In a box the unit is known to be meaningful, and bending both ways is reason enough.
    is_boxed = np.isfinite(state.region.upper - state.region.lower).all()
    return float(trend.mean()) if trend.all() and ratio > (0.5 if is_boxed else ROUGH) else 0.0


def _sizes(values: Array) -> Array:
    sizes = np.abs(values[np.isfinite(values)])
    return sizes if sizes.size else np.zeros(1)
