"""Surrogates for kinked functions: cutting planes from both sides of each kink, plus a quadratic.

The step follows the point of the gradients' convex hull that is nearest to zero, and so runs along the kinks. Nonlinear
constraints enter through the merit, to which each adds one more kink.
"""

import math
from collections import deque

import numpy as np

from rtrdfo._types import Array
from rtrdfo.search.local.bfgs import updated
from rtrdfo.search.local.derivatives.differences import Scheme, probe_variables
from rtrdfo.search.local.derivatives.noise import measure_noise
from rtrdfo.search.local.model import Advice, Evidence
from rtrdfo.search.local.state import EPS, State, norm
from rtrdfo.search.local.surrogate import BundleSurrogate, Outcome, Proposal, Surrogate
from rtrdfo.search.problem.outputs import CONSTRAINTS, OBJECTIVE, Point
from rtrdfo.search.protocol import Search

PLANES_PER_DIMENSION = 3  # a vertex needs one for each, and old ones are seldom active
PROBE_WIDTH_SHARE = 1e-5  # of the last step, so that the probes seldom cross a kink
MIN_SIGNAL_TO_NOISE = 1e3  # of a probe, for a derivative of three digits
BASE_SHIFT = 30.0  # widths by which each variable of the probes' base is moved at random, since steps end on kinks
GRADIENT_TOLERANCE = 0.02  # a probe in a random direction that is off by more shows that the others crossed a kink
# Where planes cut into the function, each is lowered by this share of its distance in the metric.
NONCONVEX_DOWNSHIFT = 0.01
MIN_PROXIMAL_WEIGHT = 1e-3  # of the gradient over a unit: if a metric this flat predicts no reduction, there is none
PROXIMAL_RELAXATION = 100.0  # the metric is divided by it after each step that predicts no reduction
MAX_NULL_STEPS = 20  # in a row, beyond two for each dimension


class BundleModel:
    """Runs a proximal bundle method, whose metric is learned by BFGS.

    See Kiwiel, *Proximity control in bundle methods for convex nondifferentiable minimization*.
    """

    def __init__(self, state: State) -> None:
        self._planes: deque[tuple[Point, Array]] = deque(maxlen=PLANES_PER_DIMENSION * state.region.dimension + 10)
        self._metric = np.empty((0, 0))
        self._cap = math.inf  # on its eigenvalues
        self._is_convex = True  # as far as the planes show
        self._next: Array | None = state.centre.z  # where the next plane is wanted
        self._origin = state.centre.z
        self._length = 0.01  # of the last step
        self._gradient_norm = 0.0
        state.merit.ceiling = math.inf
        self._noise_at = 0.0
        self._spoiled = 2  # the value where the error was measured, and failed planes since
        self._idle = 0
        self._best = math.inf

    def build(self, state: State) -> Search[Surrogate]:
        if self._next is not None:
            yield from self._add_plane(state, self._next)
        self._origin = state.centre.z
        if not self._planes:
            return Surrogate(np.zeros((state.outputs.size, state.region.n)), None)
        gradients = np.array([state.merit.gradient(point.values, gradients) for point, gradients in self._planes])
        steps = state.centre.z - np.array([point.z for point, _ in self._planes])
        rises = np.array([state.merit(point.values) for point, _ in self._planes]) - state.merit(state.centre.values)
        offsets = rises + np.einsum("ij,ij->i", gradients, steps)
        errors = GRADIENT_TOLERANCE * np.linalg.norm(gradients, axis=1) * np.linalg.norm(steps, axis=1)
        self._is_convex &= bool((offsets <= errors + 10 * state.error).all())
        values, vectors = np.linalg.eigh(self._metric)
        metric = (vectors * np.clip(values, 1e-13 * min(values[-1], self._cap), self._cap)) @ vectors.T
        lowered = 0.0 if self._is_convex else NONCONVEX_DOWNSHIFT * np.einsum("ij,ij->i", steps @ self._metric, steps)
        return BundleSurrogate(self._planes[-1][1], metric / 2, gradients, -np.maximum(np.abs(offsets), lowered))

    def update(self, state: State, proposal: Proposal, outcome: Outcome) -> Search[Advice | Evidence]:
        tolerance = self._tolerance(state)
        step = proposal.step
        if self._planes and proposal.reduction + proposal.bound <= tolerance:
            if self._cap <= MIN_PROXIMAL_WEIGHT * self._gradient_norm:
                if not state.feasible:
                    return self._raise_penalty(state)
                return Evidence.ZERO_SUBGRADIENT if self._planes[-1][1].any() else Evidence.NO_PREDICTED_REDUCTION
            self._cap = max(
                min(self._cap, float(np.trace(self._metric))) / PROXIMAL_RELAXATION,
                MIN_PROXIMAL_WEIGHT * self._gradient_norm,
            )
            self._next = None
            return Advice(self)
        merit = state.merit(state.centre.values)
        self._idle, self._best = (0, merit) if merit < self._best - tolerance else (self._idle + 1, self._best)
        if self._idle > 2 * state.region.dimension + MAX_NULL_STEPS or (not self._planes and self._idle > 3):
            return Evidence.REDUCTION_NOT_ACHIEVED if state.feasible else self._raise_penalty(state)
        if outcome.failure is not None:
            self._metric = 4 * self._metric
            self._next = None
        else:
            # A step that did as predicted has met no new kink, and a plane there would repeat a known one.
            for _ in range(10 if outcome.ratio > 0.5 else 0):
                step = 2 * step
                if not state.adopt((yield from state.evaluator.step(self._origin, [step]))[0]):
                    break
            self._next = state.region.move(self._origin, step)
            self._length = norm(step) or self._length
        self._cap = math.inf
        return Advice(self)

    def _tolerance(self, state: State) -> float:
        scale = min(self._gradient_norm, max(abs(state.first_value - state.centre.fun), 1e-3 * self._gradient_norm))
        return max(100 * state.options.xtol * scale, state.negligible, 10 * state.error)

    def _raise_penalty(self, state: State) -> Advice | Evidence:
        if state.merit.penalty > 1e4 * self._gradient_norm:
            return Evidence.REDUCTION_NOT_ACHIEVED
        state.merit.penalty *= 4
        self._cap = math.inf
        self._next = state.centre.z
        self._idle = 0
        self._best = math.inf
        return Advice(self)

    def _add_plane(self, state: State, z: Array) -> Search[None]:
        region = state.region
        n = state.region.n
        if self._spoiled > 1 or (state.noise.level and abs(state.centre.fun) < self._noise_at / 4):
            self._noise_at = abs(state.centre.fun)
            self._spoiled = 0
            yield from measure_noise(state)
        self._spoiled += 1
        least = MIN_SIGNAL_TO_NOISE * max(
            state.error / (self._gradient_norm or math.inf) * math.sqrt(n), 100 * EPS * float(np.abs(z).max() + 1)
        )
        width = (
            min(max(PROBE_WIDTH_SHARE * self._length, least), 0.01)
            if self._gradient_norm or not state.noise.level
            else 1e-3
        )
        direction = region.hull.tangent(state.rng.standard_normal(n))
        (base,) = yield from state.evaluator.step(z, [BASE_SHIFT * width * direction])
        if base.failed:
            return
        state.adopt(base)
        found, base = yield from probe_variables(state, np.arange(n), np.full(n, width), Scheme.FORWARD, base=base)
        gradients = region.hull.tangent(found.derivatives.T)
        (check,) = yield from state.evaluator.step(base.z, [-width * direction])
        step = check.z - base.z
        misses = np.abs(check.values - base.values - gradients @ step)
        if not (
            misses
            <= GRADIENT_TOLERANCE * np.linalg.norm(gradients, axis=1) * norm(step) / math.sqrt(n)
            + 10 * EPS * np.abs(base.values)
            + 3 * math.sqrt(n) * state.noise.levels
        ).all():
            return
        if not self._planes:
            self._gradient_norm = norm(gradients[OBJECTIVE]) or 1.0
            if state.outputs.constraints:
                state.merit.reweigh(gradients[CONSTRAINTS])
                state.merit.penalty = 2 * self._gradient_norm
            self._metric = 10 * self._gradient_norm * np.eye(n)
        else:
            last, last_gradients = self._planes[-1]
            step = base.z - last.z
            change = state.merit.gradient(base.values, gradients) - state.merit.gradient(last.values, last_gradients)
            if step @ change > 1e-6 * norm(step) * norm(change) and norm(change) > 10 * state.error / width:
                self._metric = updated(self._metric, step, change)
        self._planes.append((base, gradients))
        self._spoiled = 0
