"""Surrogates for kinked functions: tangent planes from both sides of each kink, plus a quadratic.

The step then follows the point of the slopes' hull that is nearest to zero, and so runs along the kinks. This is a
proximal bundle method, whose metric is learned by BFGS from successive slopes. Nonlinear constraints enter through the
merit, to which each adds one more kink.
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

MEMORY = 3  # planes for each dimension
WIDTH = 1e-5  # of the probes, as a share of the last step
CLEAR = 1e3  # errors by which a probe must change the value, for a slope of three digits
ASIDE = 30.0  # widths a variable by which the probes' base is moved at random, since steps end on kinks
AGREE = 0.02  # of the slope: a probe in a random direction that misses by more shows that the others crossed a kink
LOCAL = 0.01  # where planes cut into the function, each counts as lower by this share of its distance in the metric
FLATTEST = 1e-3  # of the slope over a unit: under a metric as flat as this, no gain in sight means none at all
RELAX = 100.0  # the metric is flattened by this factor after each step that promises nothing
PATIENCE = 20  # planes, beyond two for each dimension, that may bring no gain


class Bundle:
    def __init__(self, state: State) -> None:
        self._planes: deque[tuple[Point, Array]] = deque(maxlen=MEMORY * state.region.dimension + 10)
        self._metric = np.empty((0, 0))
        self._cap = math.inf  # on its eigenvalues
        self._is_convex = True  # as far as the planes show
        self._next: Array | None = state.centre.z  # where the next plane is wanted
        self._origin, self._length = state.centre.z, 0.01  # of the last step
        self._steepness = 0.0
        state.merit.ceiling = math.inf
        self._noise_at, self._spoiled = 0.0, 2  # the value where the error was measured, and failed planes since
        self._idle, self._best = 0, math.inf

    def fit(self, state: State) -> Search[Surrogate]:
        if self._next is not None:
            yield from self._add_plane(state, self._next)
        self._origin = state.centre.z
        if not self._planes:
            return Surrogate(np.zeros((state.outputs.size, state.region.n)), None)
        slopes = np.array([state.merit.slope(point.values, slopes) for point, slopes in self._planes])
        steps = state.centre.z - np.array([point.z for point, _ in self._planes])
        rises = np.array([state.merit(point.values) for point, _ in self._planes]) - state.merit(state.centre.values)
        offsets = rises + np.einsum("ij,ij->i", slopes, steps)
        doubts = AGREE * np.linalg.norm(slopes, axis=1) * np.linalg.norm(steps, axis=1)
        self._is_convex &= bool((offsets <= doubts + 10 * state.error).all())
        values, vectors = np.linalg.eigh(self._metric)
        metric = (vectors * np.clip(values, 1e-13 * min(values[-1], self._cap), self._cap)) @ vectors.T
        lowered = 0.0 if self._is_convex else LOCAL * np.einsum("ij,ij->i", steps @ self._metric, steps)
        return BundleSurrogate(self._planes[-1][1], metric / 2, slopes, -np.maximum(np.abs(offsets), lowered))

    def review(self, state: State, proposal: Proposal, outcome: Outcome) -> Search[Advice | Evidence]:
        tolerance, step = self._tolerance(state), proposal.step
        if self._planes and proposal.gain + proposal.bound <= tolerance:
            if self._cap <= FLATTEST * self._steepness:
                if not state.feasible:
                    return self._press_harder(state)
                return Evidence.PLANES_MEET if self._planes[-1][1].any() else Evidence.NO_GAIN_IN_SIGHT
            self._cap = max(min(self._cap, float(np.trace(self._metric))) / RELAX, FLATTEST * self._steepness)
            self._next = None
            return Advice(self)
        merit = state.merit(state.centre.values)
        self._idle, self._best = (0, merit) if merit < self._best - tolerance else (self._idle + 1, self._best)
        if self._idle > 2 * state.region.dimension + PATIENCE or (not self._planes and self._idle > 3):
            return Evidence.GAIN_NOT_DELIVERED if state.feasible else self._press_harder(state)
        if outcome.failure is not None:
            self._metric, self._next = 4 * self._metric, None
        else:
            # A step that kept its promise has met no new kink, and a plane there would repeat a known one.
            for _ in range(10 if outcome.ratio > 0.5 else 0):
                step = 2 * step
                if not state.adopt((yield from state.evaluator.step(self._origin, [step]))[0]):
                    break
            self._next, self._length = state.region.move(self._origin, step), norm(step) or self._length
        self._cap = math.inf
        return Advice(self)

    def _tolerance(self, state: State) -> float:
        scale = min(self._steepness, max(abs(state.first_value - state.centre.fun), 1e-3 * self._steepness))
        return max(100 * state.options.xtol * scale, state.negligible, 10 * state.error)

    def _press_harder(self, state: State) -> Advice | Evidence:
        if state.merit.penalty > 1e4 * self._steepness:
            return Evidence.GAIN_NOT_DELIVERED
        state.merit.penalty *= 4
        self._cap, self._next, self._idle, self._best = math.inf, state.centre.z, 0, math.inf
        return Advice(self)

    def _add_plane(self, state: State, z: Array) -> Search[None]:
        region, n = state.region, state.region.n
        if self._spoiled > 1 or (state.noise.level and abs(state.centre.fun) < self._noise_at / 4):
            self._noise_at, self._spoiled = abs(state.centre.fun), 0
            yield from measure_noise(state)
        self._spoiled += 1
        least = CLEAR * max(
            state.error / (self._steepness or math.inf) * math.sqrt(n), 100 * EPS * float(np.abs(z).max() + 1)
        )
        width = min(max(WIDTH * self._length, least), 0.01) if self._steepness or not state.noise.level else 1e-3
        direction = region.hull.tangent(state.rng.standard_normal(n))
        (base,) = yield from state.evaluator.step(z, [ASIDE * width * direction])
        if base.failed:
            return
        state.adopt(base)
        found, base = yield from probe_variables(state, np.arange(n), np.full(n, width), Scheme.FORWARD, base=base)
        slopes = region.hull.tangent(found.slopes.T)
        (check,) = yield from state.evaluator.step(base.z, [-width * direction])
        step = check.z - base.z
        misses = np.abs(check.values - base.values - slopes @ step)
        if not (
            misses
            <= AGREE * np.linalg.norm(slopes, axis=1) * norm(step) / math.sqrt(n)
            + 10 * EPS * np.abs(base.values)
            + 3 * math.sqrt(n) * state.noise.levels
        ).all():
            return
        if not self._planes:
            self._steepness = norm(slopes[OBJECTIVE]) or 1.0
            if state.outputs.constraints:
                state.merit.reweigh(slopes[CONSTRAINTS])
                state.merit.penalty = 2 * self._steepness
            self._metric = 10 * self._steepness * np.eye(n)
        else:
            last, last_slopes = self._planes[-1]
            step = base.z - last.z
            change = state.merit.slope(base.values, slopes) - state.merit.slope(last.values, last_slopes)
            if step @ change > 1e-6 * norm(step) * norm(change) and norm(change) > 10 * state.error / width:
                self._metric = updated(self._metric, step, change)
        self._planes.append((base, slopes))
        self._spoiled = 0
