"""A few evaluations at the start of a descent, which select its model."""

import math

import numpy as np

from rtrdfo._types import Array, Indices
from rtrdfo.search.local.derivatives.differences import Differences, Scheme, probe_variables, probe_widths
from rtrdfo.search.local.derivatives.noise import measure_noise
from rtrdfo.search.local.derivatives.scaling import check_scales, find_suspects
from rtrdfo.search.local.model import Advice, Model, switch_to
from rtrdfo.search.local.models.bundle import BundleModel
from rtrdfo.search.local.models.gauss_newton.model import GaussNewton
from rtrdfo.search.local.models.interpolation.design import has_enough_neighbours, sample_pairs, sample_simplex
from rtrdfo.search.local.models.interpolation.model import InterpolationModel
from rtrdfo.search.local.models.quasi_newton.model import QuasiNewton
from rtrdfo.search.local.models.quasi_newton.multigrid import lie_on_a_curve
from rtrdfo.search.local.models.selection import ModelSelection
from rtrdfo.search.local.models.stochastic.model import StochasticModel
from rtrdfo.search.local.models.subspace.model import SubspaceModel
from rtrdfo.search.local.state import MAX_DENSE_SIZE, State
from rtrdfo.search.problem.objective import FitObjective
from rtrdfo.search.problem.outputs import CONSTRAINTS
from rtrdfo.search.protocol import Search

INITIAL_FIT_RADIUS = 0.3  # units in each variable; a whole one throws rates out of their basin
MAX_INTERPOLATION_DIMENSION = 10  # up to it, interpolation needs no more evaluations than finite differences do
MAX_KRIGING_DIMENSION = 50  # beyond it, a model of each output takes tens of milliseconds for each evaluation
RESUMED_RADIUS = 0.3  # of a descent that has followed the error of the values down to steps that show nothing
MAX_STOCHASTIC_SIZE = 2000  # variables up to which a full Hessian is worth its cost under random noise
MAX_GRADIENT_DIMENSION = 200  # beyond it a gradient costs enough to try a random subspace first
MIN_BUNDLE_BUDGET = 15  # gradients that the budget must have left for the bundle method
MAX_PILOT_VARIABLES = 8  # whose curvatures are taken for those of all
UNEVEN_CURVATURE_RATIO = 8.0  # pilot curvatures that differ by this factor justify measuring all of them
RUGGED_CURVATURE_RATIO = 6.0  # a function that curves this much more up close than over a scale is rugged
INITIAL_SMOOTHING = 0.7  # units by which the first probes of a rugged function move each variable


def select_model(state: State) -> Search[Advice]:
    region = state.region
    options = state.options
    if isinstance(state.objective, FitObjective):
        first = INITIAL_FIT_RADIUS * math.sqrt(region.dimension)
        return Advice(GaussNewton(state, state.objective), first, first)
    if state.is_kinked:
        return Advice(BundleModel(state))
    is_small = (
        region.dimension <= MAX_INTERPOLATION_DIMENSION and region.n <= MAX_DENSE_SIZE and not state.outputs.constraints
    )
    is_small = is_small and _has_full_quadratics(state)
    is_design = _is_design(state)
    has_error = state.noise.level and not state.noise.digits.any()
    if options.noisy or has_error or not (is_small or is_design):
        yield from measure_noise(state)
    if state.noise.is_random:
        return (yield from select_difference_model(state))
    if is_design:
        return (yield from start_kriging(state))
    if is_small and has_enough_neighbours(state):
        return Advice(InterpolationModel(state))
    if is_small:
        radius = yield from sample_pairs(state)
        return (
            (yield from select_model(state))
            if radius is None
            else Advice(InterpolationModel(state), most_radius=radius)
        )
    return (yield from select_difference_model(state))


def start_kriging(state: State) -> Search[Advice]:
    """Scales that the user did not state, or that do not hold, are checked by a second point along each axis."""
    if (state.has_stated_scale.all() or state.has_checked_scales) and (yield from sample_simplex(state)):
        return Advice(ModelSelection(state, select_difference_model))
    radius = yield from sample_pairs(state)
    return (
        (yield from select_model(state))
        if radius is None
        else Advice(ModelSelection(state, select_difference_model), most_radius=radius)
    )


def start_central_differences(state: State, curvature: float) -> Advice:
    """For a descent whose model has missed a reduction. Interpolation gets another turn once these slow down."""
    differences = QuasiNewton(state, curvature, is_central=True)
    return switch_to(
        ModelSelection(state, select_difference_model, differences) if _is_design(state) else differences, state
    )


def allow_for_error(state: State) -> Search[Advice]:
    """For a descent that has just found error in the values."""
    if state.noise.is_random or not _is_design(state):
        return (yield from select_difference_model(state))
    state.allows_for_noise = True
    state.resume(state.centre, RESUMED_RADIUS)
    return (yield from start_kriging(state))


def _is_design(state: State) -> bool:
    """Whether there are nonlinear constraints, and few enough variables to model each."""
    region = state.region
    is_few = region.dimension <= MAX_KRIGING_DIMENSION and region.n <= MAX_DENSE_SIZE
    return bool(state.outputs.constraints) and is_few and _has_full_quadratics(state)


def can_use_bundle(state: State) -> bool:
    region = state.region
    return (
        region.n <= MAX_DENSE_SIZE
        and state.evaluator.remaining > MIN_BUNDLE_BUDGET * region.n
        and not state.noise.is_random
    )


def switch_to_bundle(state: State) -> Search[Advice]:
    """A bundle cannot learn a scale as quickly as a quadratic does, so the scales are checked first."""
    yield from check_scales(state, np.arange(state.region.n), is_final=True)
    return Advice(BundleModel(state))


def _has_full_quadratics(state: State) -> bool:
    return state.options.model == "quadratic" and state.options.guided


def select_difference_model(state: State) -> Search[Advice]:
    """A model that allows for the error of the values."""
    region = state.region
    evaluator = state.evaluator
    state.allows_for_noise = True
    axes = state.rng.permutation(region.n)[: min(MAX_PILOT_VARIABLES, 2 + region.n // 10)]
    if region.scale.min() < region.scale[axes].min():  # a tiny start may be just a way to write zero
        axes[0] = region.scale.argmin()
    guess = (abs(state.centre.fun) or 1.0) / region.n
    if evaluator.remaining < 10 * axes.size:
        return switch_to(
            SubspaceModel(state, guess, False)
            if evaluator.remaining < 2 * region.dimension
            else QuasiNewton(state, guess),
            state,
        )
    near, _ = yield from probe_variables(
        state, axes, np.maximum(probe_widths(state, guess, Scheme.CENTRAL), 1e-3)[axes], Scheme.CENTRAL
    )
    if not (state.incumbent or state.has_checked_scales) and (
        yield from check_scales(state, find_suspects(state, axes, near))
    ):
        return (yield from select_model(state))
    return switch_to((yield from _choose(state, axes, near, guess)), state)


def _choose(state: State, axes: Indices, near: Differences, guess: float) -> Search[Model]:
    region = state.region
    evaluator = state.evaluator
    sizes = _sizes(near.curvatures)
    typical = float(max(sizes.mean(), 0.3 * _sizes(near.gradient).mean())) or guess
    if _can_smooth(state):
        if _is_noisy(state):
            return StochasticModel(state, typical)
        if not state.noise.level and (trend := (yield from _find_trend(state, axes, near))):
            return StochasticModel(state, trend, INITIAL_SMOOTHING)
    uneven = bool(sizes.max() > UNEVEN_CURVATURE_RATIO * sizes.min())
    is_costly = region.dimension > MAX_GRADIENT_DIMENSION or evaluator.remaining < 2 * region.dimension
    if is_costly and (state.noise.is_random or not (yield from lie_on_a_curve(state, axes, near.gradient, typical))):
        return SubspaceModel(state, typical, uneven)
    return QuasiNewton(state, typical, uneven)


def _can_smooth(state: State) -> bool:
    region = state.region
    suits = region.n <= (MAX_STOCHASTIC_SIZE if state.noise.is_random else MAX_DENSE_SIZE)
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
    if (near.curvatures > 0).all():  # ripples curve both ways, and steps not at all
        return 0.0
    wide, _ = yield from probe_variables(state, axes, np.ones(axes.size), Scheme.CENTRAL)
    if np.median(_sizes(near.gradient)) == 0:  # a plateau
        return float(max(_sizes(wide.curvatures).mean(), 0.3 * _sizes(wide.gradient).mean()))
    trend = _sizes(wide.curvatures)
    ratio = np.median(_sizes(near.curvatures / wide.curvatures))
    # In a box the scale is known to be meaningful, and curving both ways is reason enough.
    is_boxed = np.isfinite(state.region.upper - state.region.lower).all()
    return float(trend.mean()) if trend.all() and ratio > (0.5 if is_boxed else RUGGED_CURVATURE_RATIO) else 0.0


def _sizes(values: Array) -> Array:
    sizes = np.abs(values[np.isfinite(values)])
    return sizes if sizes.size else np.zeros(1)
