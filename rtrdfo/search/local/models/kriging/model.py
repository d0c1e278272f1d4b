"""Surrogates from a model of each output, to which every evaluation adds, so that a step costs one evaluation."""

import math
from functools import partial

import numpy as np

from rtrdfo._types import Array, Indices
from rtrdfo.search.local.derivatives.digits import last_digits
from rtrdfo.search.local.derivatives.stationarity import is_stationary
from rtrdfo.search.local.model import Advice, Evidence
from rtrdfo.search.local.models.interpolation.model import take_geometry_steps
from rtrdfo.search.local.models.kriging.interpolant import Data, Interpolant, Prior
from rtrdfo.search.local.noise_level import DIGIT_DEVIATION
from rtrdfo.search.local.state import EPS, State, norm
from rtrdfo.search.local.surrogate import KrigingSurrogate, Outcome, Proposal, Surrogate
from rtrdfo.search.local.trust_region import INITIAL_RADIUS, POOR_RATIO
from rtrdfo.search.problem.outputs import CONSTRAINTS, OBJECTIVE, Point
from rtrdfo.search.protocol import Search

POINTS_PER_DIMENSION = 3  # in a fit; more predict no better
EXTRA_POINTS = 6  # beside those, so that a small problem has some for the curvature
DIGIT_POINTS = 12  # the nearest, whose outputs are likely to share their exponent with the centre's
MAX_OWN_KERNELS = 6  # outputs that have one, since each costs a factorization
ACTIVE_REACH = 3.0  # radii within which a constraint may become active
MIN_DIGITS = 2.0  # units of the last printed digit by which a step must be able to change the outputs that decide it
MAX_INVISIBLE_STEP = 0.1  # units; an output that a longer step leaves as it is must not end the descent for the others
MIN_RADIUS_SHARE = 0.25  # of the distance between the points, since the model knows nothing of far shorter steps
SLOWEST_SHRINKAGE = 0.93  # of the radius after a poor step, which ends a descent even where they never do
CALIBRATION_RATE = 0.2  # the weight of the latest error of a prediction
MAX_LOG_ERROR_RATIO = 2.0  # of an error to its prediction; a larger one is an outlier
RADIUS_POWER = 0.15  # the trust region is shaped by this power of the Hessian's diagonal
MIN_METRIC_CURVATURE = 1e-4  # of its largest entry, so that a flat variable keeps a finite length
FINAL_RADIUS = 1e-4  # below it, a model that keeps predicting no reduction is trusted


class KrigingModel:
    """Fits an `Interpolant` to the past points nearest the centre, and adds points where steps bring none."""

    def __init__(self, state: State) -> None:
        self._prior = Prior.vague(state.outputs.size, state.region.n)
        self._corrections = np.zeros(state.outputs.size)  # logarithms of the factors on the predicted errors
        self._geometry_steps: list[Array] = []
        self._last: tuple[Point, Interpolant] | None = None
        self._radius = state.radius  # at the last fit
        self._idle_steps = 0

    def build(self, state: State) -> Search[Surrogate]:
        if self._geometry_steps:
            yield from take_geometry_steps(state, self._geometry_steps)
            self._geometry_steps = []
        self._radius = state.radius
        if self._last is None:
            self._interpolate(state, state.centre)  # its derivatives tell which outputs lead, and in which variables
        if (model := self._interpolate(state, state.centre)) is None:
            return Surrogate(np.zeros_like(self._prior.gradients), None)
        self._last = state.centre, model
        hessian = model.hessian(state.outputs.join(1.0, state.multipliers))
        sizes = np.log(hessian.diagonal() / (hessian.diagonal().max() or 1.0) + MIN_METRIC_CURVATURE)
        metric = np.exp(-RADIUS_POWER * (sizes - sizes.mean()))
        refit = partial(self._interpolate, state)
        return KrigingSurrogate(model.gradients, hessian / 2, model, np.exp(self._corrections), refit, metric=metric)

    def update(self, state: State, proposal: Proposal, outcome: Outcome) -> Search[Advice | Evidence]:
        yield from ()
        self._calibrate(proposal.step, outcome)
        has_improved = outcome.ratio > POOR_RATIO and outcome.reduction > state.negligible
        if self._last and outcome.trials and outcome.failure is None:
            state.trust.keep_between(min(SLOWEST_SHRINKAGE * self._radius, MIN_RADIUS_SHARE * self._last[1].spacing))
        if state.radius <= self._shortest_visible_step(state):
            return Evidence.REDUCTION_WITHIN_ERROR
        if state.radius <= state.resolution:
            return Evidence.NO_PREDICTED_REDUCTION
        if has_improved:
            self._idle_steps = 0
            return Advice(self)
        predicts_nothing = proposal.reduction <= state.negligible
        is_stopped = outcome.failure is not None and state.unrelaxable.any()  # a failed step teaches the model nothing
        if predicts_nothing or is_stopped:
            self._geometry_steps = self._improve_geometry(state)
        if predicts_nothing and state.radius < 10 * FINAL_RADIUS and is_stationary(state, self._prior.gradients):
            return Evidence.NO_PREDICTED_REDUCTION
        self._idle_steps += predicts_nothing and not self._geometry_steps
        if self._idle_steps > 2 and state.radius < FINAL_RADIUS:
            return Evidence.NO_PREDICTED_REDUCTION
        return Advice(self)

    def _interpolate(self, state: State, centre: Point) -> Interpolant | None:
        """None if no other point has given values."""
        dimension = state.region.dimension
        steps, changes = state.evaluator.neighbours(centre, INITIAL_RADIUS)
        if not len(steps):
            return None
        near = np.einsum("ij,ij->i", steps, steps).argsort()[: POINTS_PER_DIMENSION * dimension + EXTRA_POINTS]
        steps = steps[near]
        changes = changes[near]
        values = centre.values + state.outputs.join(0.0, state.limits)
        # The first points lie on the axes, often at round distances, where an exact function has round values too.
        is_general = np.count_nonzero(steps, axis=1) >= min(2, centre.z.size)
        if (nearest := changes[is_general][:DIGIT_POINTS]).size:
            state.noise.read(last_digits(np.abs(values) + np.abs(centre.values), nearest, state.noise.digits))
        rounding = EPS * (np.abs(values) + np.abs(centre.values) + np.abs(self._prior.gradients) @ np.abs(centre.z))
        data = Data(steps, changes, values, np.maximum(state.noise.levels, rounding), dimension)
        model = Interpolant(data, self._prior, self._leading(state, centre))
        if not all(np.isfinite(part).all() for part in model.posterior):
            self._prior = Prior.vague(*model.gradients.shape)
            return None
        self._prior = model.posterior
        return model

    def _leading(self, state: State, centre: Point) -> Indices:
        """The objective, then the active constraints by their multipliers, then the nearest of the others."""
        gradient_norm = np.linalg.norm(self._prior.gradients[CONSTRAINTS], axis=1)
        gaps = np.where(state.outputs.is_inequality, -centre.constraints, -np.abs(centre.constraints)) / gradient_norm
        weighted_multipliers = np.abs(state.multipliers) * gradient_norm
        order = np.lexsort((gaps, -weighted_multipliers))
        order = order[((gaps < ACTIVE_REACH * state.radius) | (weighted_multipliers > 0))[order]]
        return np.append(OBJECTIVE, 1 + order[: MAX_OWN_KERNELS - 1])

    def _calibrate(self, step: Array, outcome: Outcome) -> None:
        """Scale the predicted errors toward the error that the last trial showed."""
        if self._last is None or not outcome.trials or (trial := outcome.trials[0]).failed:
            return
        centre, model = self._last
        if norm(trial.z - centre.z - step) > 1e-6 * norm(step):  # it is one of several lengths, or was moved
            step = trial.z - centre.z
        errors = np.abs(model.transformed(trial.values - centre.values) - model.predict(step)[0])
        # The geometric mean of a normal error's size is about two thirds of its standard deviation.
        log_ratios = np.log(1.5 * errors / model.deviations(step))
        changes = CALIBRATION_RATE * (
            np.clip(log_ratios, -MAX_LOG_ERROR_RATIO, MAX_LOG_ERROR_RATIO) - self._corrections
        )
        self._corrections += np.where(np.isfinite(log_ratios), changes, 0.0)

    def _shortest_visible_step(self, state: State) -> float:
        """Below this length a step changes no printed digit of the objective or of an active constraint."""
        lengths = state.noise.levels / DIGIT_DEVIATION / np.linalg.norm(self._prior.gradients, axis=1)
        decides = np.append(state.feasible, (state.multipliers != 0) | (state.centre.constraints > 0))
        return min(MIN_DIGITS * float(lengths[decides & np.isfinite(lengths)].max(initial=0.0)), MAX_INVISIBLE_STEP)

    def _improve_geometry(self, state: State) -> list[Array]:
        """Feasible points at the radius, in the directions along which the gradient is poorly known."""
        region = state.region
        z = state.centre.z
        radius = state.radius
        if (model := self._interpolate(state, state.centre)) is None:
            direction = region.hull.tangent(state.rng.standard_normal(z.size))
            return [region.move(z, radius * direction / math.sqrt(z.size))]
        covariance = region.hull.tangent(region.hull.tangent(model.gradient_covariance()).T)
        variances, directions = np.linalg.eigh(np.nan_to_num(covariance, posinf=0.0, neginf=0.0))
        gradient = state.outputs.join(1.0, state.multipliers) @ model.gradients
        inward = -region.hull.tangent(model.gradients[CONSTRAINTS][state.unrelaxable].sum(axis=0))
        inward *= radius / (norm(inward) or 1.0)
        ends = []
        for variance, direction in zip(variances[::-1][: state.width], directions.T[::-1], strict=False):
            if not variance > radius**2:
                break
            step = -np.copysign(radius, gradient @ direction) * direction
            if inward.any():
                step = (np.copysign(1.0, step @ inward) * step + inward) / 2
            end = region.move(z, step)
            if norm(end - z) < 0.9 * norm(step):
                end = max(end, region.move(z, -step), key=lambda end: (end - z) @ covariance @ (end - z))
            if (end - z) @ covariance @ (end - z) > 0.1 * radius**4:
                ends.append(end)
        return ends
