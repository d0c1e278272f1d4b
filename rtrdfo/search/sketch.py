"""Surrogates from far fewer probes than variables: a few fresh random directions, and the ones kept from before."""

import math

import numpy as np

from rtrdfo._types import Array
from rtrdfo.membership import in_subspace
from rtrdfo.search.gradient import probe_widths
from rtrdfo.search.noise import measure_noise, resample
from rtrdfo.search.oracle import Point
from rtrdfo.search.probes import make_room, probe_lines
from rtrdfo.search.protocol import Reason, Search, Stop
from rtrdfo.search.secant import Secant
from rtrdfo.search.state import Fitter, Outcome, Proposal, State, Surrogate, norm

FIRST, FEWEST = 8, 2  # fresh directions in an iteration
KEPT = 40
LEAK = 1.0
ADD = 0.3
WHOLE = 64
GROW = 2.0


class Sketch:
    def __init__(self, state: State, typical: float, uneven: bool) -> None:
        self._basis = np.empty((0, state.region.n))
        self._hessian = np.empty((0, 0))
        self._typical, self._uneven = typical, uneven
        self._fresh = FIRST
        self._last: tuple[Array, Array] | None = None  # a centre, and the slopes there along the basis
        self._setbacks = 0
        self._leaks: list[float] = []
        state.radius = max(state.radius, math.sqrt(state.region.dimension))

    def fit(self, state: State) -> Search[Surrogate]:
        region, kept = state.region, len(self._basis)
        if state.random:
            yield from resample(state)
        two_sided = bool(state.noise) or self._setbacks > 1
        count = min(self._fresh, region.n, max(1, (state.oracle.remaining - 6) // (1 + two_sided) - kept))
        count += -(count + kept) % state.link.width
        buckets = Buckets(state, min(count, region.n))
        width = float(np.sqrt(np.mean(probe_widths(state, self._typical, two_sided) ** 2))) * 3
        base = yield from make_room(state, width)
        basis = self._basis

        def direction(i: int) -> Array:
            return basis[i] if i < kept else buckets.direction(i - kept)

        curvatures = np.append(self._hessian.diagonal(), np.full(buckets.count, self._typical))
        widths = (
            width * np.sqrt(np.minimum(1.0, self._typical / curvatures))
            if state.noise
            else np.full(curvatures.size, width)
        )
        found = yield from probe_lines(state, base, direction, widths, two_sided, curvatures)
        slopes = np.nan_to_num(found.slopes)
        along, across = slopes[:kept], slopes[kept:]
        self._learn(state, along[:, 0])
        # The root mean square slope of a random direction, against that of a kept one.
        leak, held = norm(across[:, 0]) / math.sqrt(len(across)), norm(along[:, 0]) / math.sqrt(max(kept, 1))
        if kept:
            self._fresh = int(GROW * self._fresh) if leak > LEAK * held else max(FEWEST, self._fresh // 2)
            self._fresh = min(self._fresh, max(FIRST, state.link.maxfev // 8))
        if leak > ADD * held:
            along = yield from self._widen(state, base, buckets, along, across)
        self._last = state.centre.z, along[:, 0]
        Q = self._hessian / 2 if state.options.model == "quadratic" else None
        if not len(self._basis):
            return Surrogate(np.zeros((along.shape[1], region.n)), None)
        return Surrogate(along.T @ self._basis, Q, basis=self._basis, blur=3 * state.noise * state.random)

    def review(self, state: State, proposal: Proposal, outcome: Outcome) -> Search[Fitter | Stop]:
        region = state.region
        affordable = state.oracle.remaining > 1.1 * region.dimension
        self._setbacks = 0 if outcome.gain > state.negligible or state.random else self._setbacks + 1
        if self._setbacks:
            state.radius = max(state.radius, 1e-3)
        if affordable and (self._fresh >= min(WHOLE, region.dimension) or self._setbacks > 1):
            return Secant(state, self._typical, self._uneven)
        if self._setbacks == 2:
            yield from measure_noise(state)
        if self._setbacks == 3:
            self._basis, self._hessian, self._last = self._basis[:0], self._hessian[:0, :0], None
            self._fresh = 4 * FIRST
        if self._setbacks > 5:
            if proposal.gain < 100 * max(state.negligible, state.error) or norm(proposal.step) < state.resolution:
                return Stop(Reason.CONVERGED, "no random direction descends")
            return Stop(Reason.STALLED)
        return self

    def _learn(self, state: State, slopes: Array) -> None:
        if self._last is None:
            return
        step, change = self._basis @ (state.centre.z - self._last[0]), slopes - self._last[1]
        expected = self._hessian @ step
        modelled, seen = step @ expected, step @ change
        if modelled > 3 * state.noise and modelled > 0:
            if seen < 1e-3 * modelled:
                share = 0.8 * modelled / (modelled - seen)
                change, seen = share * change + (1 - share) * expected, 0.2 * modelled
            self._hessian = self._hessian + np.outer(change, change / seen) - np.outer(expected, expected / modelled)

    def _widen(self, state: State, base: Point, buckets: "Buckets", along: Array, across: Array) -> Search[Array]:
        """Keep the steepest mixture of the fresh directions, unless the basis spans it already."""
        mixture = across[:, 0] / norm(across[:, 0])
        steepest, slopes = buckets.mix(mixture), mixture @ across
        if len(self._basis):
            span = in_subspace(steepest, self._basis, tol=0.1, sketch=False)
            if span.member:
                return along
            steepest, slopes = span.residual, slopes - span.weights @ along
        length = norm(steepest)
        steepest, slopes = steepest / length, slopes / length
        # One more probe, a tenth of the way to where the minimum is expected, tells the curvature.
        reach = min(0.1 * abs(slopes[0]) / self._typical, state.radius)
        found = yield from probe_lines(state, base, lambda _: steepest, np.array([reach]), False)
        curvature = 2 * abs(found.slopes[0, 0] - slopes[0]) / found.offsets[0]
        if curvature * found.offsets[0] ** 2 > 30 * state.error:
            self._typical = max(float(curvature), self._typical / 100)
        if len(self._basis) == KEPT:
            along = self._drop_least_used(along)
        self._basis = np.concatenate([self._basis, steepest[None]])
        self._hessian = np.pad(self._hessian, (0, 1))
        self._hessian[-1, -1] = self._typical
        return np.concatenate([along, slopes[None]])

    def _drop_least_used(self, along: Array) -> Array:
        self._basis, self._hessian = self._basis[1:], self._hessian[1:, 1:]
        return along[1:]


class Buckets:
    """Orthonormal random directions with no variable in common, which together cost O(n) to hold."""

    def __init__(self, state: State, count: int) -> None:
        region, z = state.region, state.centre.z
        self.count, self._hull = count, region.hull
        self._order = state.rng.permutation(region.n)
        self._signs = np.where(state.rng.random(region.n) < 0.5, -1.0, 1.0)
        if region.has_bounds:
            # Variables on a bound share buckets, and all point inward, so that they do not block the others.
            inward = 1.0 * (z == region.lower) - (z == region.upper)
            self._order = self._order[np.argsort(inward[self._order] != 0, kind="stable")]
            self._signs = np.where(inward[self._order] != 0, inward[self._order], self._signs)
        self._edges = np.arange(count + 1) * region.n // count
        self._signs /= np.repeat(np.sqrt(np.diff(self._edges)), np.diff(self._edges))

    def direction(self, i: int) -> Array:
        members, vector = slice(*self._edges[i : i + 2]), np.zeros(self._order.size)
        vector[self._order[members]] = self._signs[members]
        return self._hull.tangent(vector)

    def mix(self, weights: Array) -> Array:
        vector = np.empty(self._order.size)
        vector[self._order] = self._signs * np.repeat(weights, np.diff(self._edges))
        return self._hull.tangent(vector)
