"""Surrogates from a model of each output, to which every evaluation adds, so that a step costs one evaluation."""

import math
from functools import partial

import numpy as np

from rtrdfo._types import Array, Indices
from rtrdfo.search.local.derivatives.digits import last_digits
from rtrdfo.search.local.derivatives.stationarity import is_stationary
from rtrdfo.search.local.model import Advice, Evidence
from rtrdfo.search.local.models.interpolation.model import AWAITED
from rtrdfo.search.local.models.kriging.interpolant import Data, Interpolant, Prior
from rtrdfo.search.local.noise_level import ROUNDING
from rtrdfo.search.local.state import EPS, State, norm
from rtrdfo.search.local.surrogate import KrigingSurrogate, Outcome, Proposal, Surrogate
from rtrdfo.search.local.trust_region import FIRST, POOR
from rtrdfo.search.problem.outputs import CONSTRAINTS, OBJECTIVE, Point
from rtrdfo.search.protocol import Search

POINTS, EXTRA_POINTS = 3, 6  # in a fit: for each dimension, and beside those. More predict no better
DIGIT_POINTS = 12  # the nearest, whose outputs are likely to share their exponent with the centre's
MAX_LEADING = 6  # outputs with a kernel of their own, each of which costs a factorization
REACH = 3.0  # radii within which a constraint may become active
MIN_DIGITS = 2.0  # units of the last printed digit by which a step must be able to change the outputs that decide it
MAX_INVISIBLE_STEP = 0.1  # units; an output that a longer step leaves as it is must not end the descent for the others
# A model knows nothing of distances far below those between its points, so the radius waits for them to close in.
MIN_RADIUS_SHARE = 0.25  # of that distance
SLOWEST_SHRINKAGE = 0.93  # of the radius after a poor step, which ends a descent even where they never do
CALIBRATION_RATE = 0.2  # the weight of the latest error of a prediction
MAX_SURPRISE = 2.0  # the largest logarithm of an error over its prediction that is believed
METRIC_POWER = 0.15  # the trust region is shaped by this power of the diagonal of the Hessian
METRIC_FLOOR = 1e-4  # of its largest entry
END_RADIUS = 1e-4  # below it, a model that keeps seeing no gain is believed


class OutputKriging:
    """Fits an `Interpolant` to the past points nearest the centre, and adds points where steps bring none."""

    def __init__(self, state: State) -> None:
        self._prior = Prior.vague(state.outputs.size, state.region.n)
        self._corrections = np.zeros(state.outputs.size)  # logarithms of the factors on the predicted errors
        self._geometry_steps: list[Array] = []
        self._last: tuple[Point, Interpolant] | None = None
        self._radius = state.radius  # at the last fit
        self._idle_steps = 0

    def fit(self, state: State) -> Search[Surrogate]:
        if self._geometry_steps:
            state.adopt_within_walls((yield from state.evaluator.evaluate(self._geometry_steps, AWAITED)).values())
            self._geometry_steps = []
        self._radius = state.radius
        if self._last is None:
            self._interpolate(state, state.centre)  # its slopes tell which outputs lead, and in which variables
        if (model := self._interpolate(state, state.centre)) is None:
            return Surrogate(np.zeros_like(self._prior.slopes), None)
        self._last = state.centre, model
        hessian = model.hessian(state.outputs.join(1.0, state.multipliers))
        sizes = np.log(hessian.diagonal() / (hessian.diagonal().max() or 1.0) + METRIC_FLOOR)
        metric = np.exp(-METRIC_POWER * (sizes - sizes.mean()))
        refit = partial(self._interpolate, state)
        return KrigingSurrogate(model.slopes, hessian / 2, model, np.exp(self._corrections), refit, metric=metric)

    def review(self, state: State, proposal: Proposal, outcome: Outcome) -> Search[Advice | Evidence]:
        yield from ()
        self._calibrate(proposal.step, outcome)
        has_gained = outcome.ratio > POOR and outcome.gain > state.negligible
        if self._last and outcome.trials and outcome.failure is None:
            state.trust.keep_between(min(SLOWEST_SHRINKAGE * self._radius, MIN_RADIUS_SHARE * self._last[1].unit))
        if state.radius <= self._shortest_visible_step(state):
            return Evidence.GAIN_WITHIN_ERROR
        if state.radius <= state.resolution:
            return Evidence.NO_GAIN_IN_SIGHT
        if has_gained:
            self._idle_steps = 0
            return Advice(self)
        sees_no_gain = proposal.gain <= state.negligible
        is_barred = outcome.failure is not None and state.barriers.any()  # a failed step teaches the model nothing
        if sees_no_gain or is_barred:
            self._geometry_steps = self._improve_geometry(state)
        if sees_no_gain and state.radius < 10 * END_RADIUS and is_stationary(state, self._prior.slopes):
            return Evidence.NO_GAIN_IN_SIGHT
        self._idle_steps += sees_no_gain and not self._geometry_steps
        if self._idle_steps > 2 and state.radius < END_RADIUS:
            return Evidence.NO_GAIN_IN_SIGHT
        return Advice(self)

    def _interpolate(self, state: State, centre: Point) -> Interpolant | None:
        """None if no other point has given values."""
        dimension = state.region.dimension
        steps, changes = state.evaluator.neighbours(centre, FIRST)
        if not len(steps):
            return None
        near = np.einsum("ij,ij->i", steps, steps).argsort()[: POINTS * dimension + EXTRA_POINTS]
        steps, changes = steps[near], changes[near]
        values = centre.values + state.outputs.join(0.0, state.limits)
        # The first points lie on the axes, often at round distances, where an exact function has round values too.
        is_general = np.count_nonzero(steps, axis=1) >= min(2, centre.z.size)
        if (nearest := changes[is_general][:DIGIT_POINTS]).size:
            state.noise.read(last_digits(np.abs(values) + np.abs(centre.values), nearest, state.noise.digits))
        rounding = EPS * (np.abs(values) + np.abs(centre.values) + np.abs(self._prior.slopes) @ np.abs(centre.z))
        data = Data(steps, changes, values, np.maximum(state.noise.levels, rounding), dimension)
        model = Interpolant(data, self._prior, self._leading(state, centre))
        if not all(np.isfinite(part).all() for part in model.posterior):
            self._prior = Prior.vague(*model.slopes.shape)
            return None
        self._prior = model.posterior
        return model

    def _leading(self, state: State, centre: Point) -> Indices:
        """The objective, then the active constraints by their multipliers, then the nearest of the others."""
        steepness = np.linalg.norm(self._prior.slopes[CONSTRAINTS], axis=1)
        gaps = np.where(state.outputs.is_inequality, -centre.constraints, -np.abs(centre.constraints)) / steepness
        forces = np.abs(state.multipliers) * steepness
        order = np.lexsort((gaps, -forces))
        order = order[((gaps < REACH * state.radius) | (forces > 0))[order]]
        return np.append(OBJECTIVE, 1 + order[: MAX_LEADING - 1])

    def _calibrate(self, step: Array, outcome: Outcome) -> None:
        """Scale the predicted errors toward the error that the last trial showed."""
        if self._last is None or not outcome.trials or (trial := outcome.trials[0]).failed:
            return
        centre, model = self._last
        if norm(trial.z - centre.z - step) > 1e-6 * norm(step):  # it is one of several lengths, or was moved
            step = trial.z - centre.z
        errors = np.abs(model.transformed(trial.values - centre.values) - model.predict(step)[0])
        # The geometric mean of a normal error's size is about two thirds of its standard deviation.
        surprises = np.log(1.5 * errors / model.deviations(step))
        changes = CALIBRATION_RATE * (np.clip(surprises, -MAX_SURPRISE, MAX_SURPRISE) - self._corrections)
        self._corrections += np.where(np.isfinite(surprises), changes, 0.0)

    def _shortest_visible_step(self, state: State) -> float:
        """Below this length a step changes no printed digit of the objective or of an active constraint."""
        lengths = state.noise.levels / ROUNDING / np.linalg.norm(self._prior.slopes, axis=1)
        decides = np.append(state.feasible, (state.multipliers != 0) | (state.centre.constraints > 0))
        return min(MIN_DIGITS * float(lengths[decides & np.isfinite(lengths)].max(initial=0.0)), MAX_INVISIBLE_STEP)

    def _improve_geometry(self, state: State) -> list[Array]:
        """Feasible points at the radius, in the directions along which the gradient is poorly known."""
        region, z, radius = state.region, state.centre.z, state.radius
        if (model := self._interpolate(state, state.centre)) is None:
            direction = region.hull.tangent(state.rng.standard_normal(z.size))
            return [region.move(z, radius * direction / math.sqrt(z.size))]
        covariance = region.hull.tangent(region.hull.tangent(model.gradient_covariance()).T)
        variances, directions = np.linalg.eigh(np.nan_to_num(covariance, posinf=0.0, neginf=0.0))
        gradient = state.outputs.join(1.0, state.multipliers) @ model.slopes
        inward = -region.hull.tangent(model.slopes[CONSTRAINTS][state.barriers].sum(axis=0))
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
