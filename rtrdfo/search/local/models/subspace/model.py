"""Surrogates from far fewer probes than variables: a few fresh random directions, and the ones kept from before."""

import math

import numpy as np

from rtrdfo._types import Array
from rtrdfo.membership import in_subspace
from rtrdfo.search.local.derivatives.differences import Scheme, make_room, probe_lines, probe_widths
from rtrdfo.search.local.derivatives.noise import measure_noise, refresh
from rtrdfo.search.local.model import Advice, Evidence, hand_over
from rtrdfo.search.local.models.quasi_newton.model import RETRY, Secant
from rtrdfo.search.local.models.subspace.basis import Span
from rtrdfo.search.local.models.subspace.buckets import Buckets
from rtrdfo.search.local.models.subspace.rank import Watch, has_high_rank
from rtrdfo.search.local.state import State, norm
from rtrdfo.search.local.surrogate import Outcome, Proposal, SubspaceSurrogate, Surrogate
from rtrdfo.search.problem.outputs import OBJECTIVE, Point
from rtrdfo.search.protocol import Search

BRIEF = 0.2  # of a gradient's cost: a sketch that is outgrown so soon is undone
FIRST, FEWEST = 8, 3  # fresh directions in an iteration
WHOLE = 64  # a sketch that wants this many gives way to whole gradients, if the budget has room for one
# The slope of a fresh direction over that of a kept one, from which their mixture is kept, and their number doubled.
ADD, LEAK = 0.7, 4.0


class Sketch:
    def __init__(self, state: State, typical: float, uneven: bool) -> None:
        """`typical` is the curvature along an axis, and `uneven` whether it differs much between axes."""
        self._span, self._watch = Span(state.region.n), Watch(state.region.dimension)
        self._typical, self._uneven = typical, uneven
        self._curvature = typical  # along the newest direction
        self._fresh = FIRST
        self._last: tuple[Array, Array] | None = None  # a centre, and the slopes there along the basis
        self._first: tuple[Buckets, Array] | None = None  # the first directions and their slopes, to be probed again
        self._is_outgrown = False
        self._setbacks = 0
        self._start, self._since = state.centre, state.evaluator.nfev

    def fit(self, state: State) -> Search[Surrogate]:
        span, kept = self._span, len(self._span)
        if state.noise.is_random:
            yield from refresh(state)
        base, buckets, slopes = yield from self._probe(state)
        along, across = slopes[:kept], slopes[kept:]
        if self._last is not None:
            span.learn(
                span.basis @ (state.centre.z - self._last[0]), along[:, OBJECTIVE] - self._last[1], state.noise.level
            )
        leak, held = (
            norm(across[:, OBJECTIVE]) / math.sqrt(len(across)),
            norm(along[:, OBJECTIVE]) / math.sqrt(max(kept, 1)),
        )
        self._judge_rank(state, buckets, across[:, OBJECTIVE], leak)
        if kept:
            fresh = 2 * self._fresh if leak > LEAK * held else self._fresh // 2
            self._fresh = min(max(fresh, FEWEST), max(FIRST, state.archive.budget.maxfev // 8))
        if leak > ADD * held:
            along = yield from self._widen(state, base, buckets, along, across)
        self._last = state.centre.z, along[:, OBJECTIVE]
        if not len(span):
            return Surrogate(np.zeros((along.shape[1], state.region.n)), None)
        Q = span.hessian / 2 if state.options.model == "quadratic" else None
        return SubspaceSurrogate(
            along.T @ span.basis, Q, span.basis, least_visible_gain=3 * state.noise.level * state.noise.is_random
        )

    def review(self, state: State, proposal: Proposal, outcome: Outcome) -> Search[Advice | Evidence]:
        region = state.region
        self._setbacks = 0 if outcome.gain > state.negligible or state.noise.is_random else self._setbacks + 1
        wants_more = self._is_outgrown or self._fresh >= min(WHOLE, region.dimension) or self._setbacks > 1
        if wants_more and state.evaluator.remaining > 1.1 * region.dimension:
            if self._is_outgrown and state.evaluator.nfev - self._since < BRIEF * region.dimension:
                # A step along random directions is far longer than it need be, and flat directions keep the excess.
                state.resume(self._start, state.radius)
            return hand_over(Secant(state, self._typical, self._uneven), state)
        if self._setbacks == 2:
            yield from measure_noise(state)
        if self._setbacks == 3:
            self._span, self._last, self._fresh = Span(region.n), None, 4 * FIRST
        if self._setbacks > 5:
            if proposal.gain < 100 * max(state.negligible, state.error) or norm(proposal.step) < state.resolution:
                return Evidence.NO_GAIN_IN_SIGHT
            return Evidence.GAIN_NOT_DELIVERED
        return Advice(self, RETRY if self._setbacks else 0.0)

    def _probe(self, state: State) -> Search[tuple[Point, Buckets, Array]]:
        """Where the probes began, the fresh directions, and the slopes along the kept ones and then those."""
        basis, kept = self._span.basis, len(self._span)
        two_sided = bool(state.noise.level) or self._setbacks > 1
        scheme = Scheme.CENTRAL if two_sided else Scheme.FORWARD
        count = min(self._fresh, max(1, (state.evaluator.remaining - 6) // (1 + two_sided) - kept))
        count += -(count + kept) % min(state.width, state.region.n)
        buckets = self._first[0] if self._first else Buckets(state, min(count, state.region.n))
        width = 3 * float(np.sqrt(np.mean(probe_widths(state, self._curvature, scheme) ** 2)))
        base = yield from make_room(state, state.centre, width)

        def direction(i: int) -> Array:
            return basis[i] if i < kept else buckets.direction(i - kept)

        curvatures = np.append(self._span.hessian.diagonal(), np.full(buckets.count, self._curvature))
        widths = np.full(curvatures.size, width)
        if state.noise.level:
            widths *= np.sqrt(np.minimum(1.0, self._curvature / curvatures))
        found = yield from probe_lines(state, base, direction, widths, scheme, curvatures)
        return base, buckets, np.nan_to_num(found.slopes)

    def _judge_rank(self, state: State, buckets: Buckets, slopes: Array, leak: float) -> None:
        self._is_outgrown |= self._watch.has_stagnated(leak, state.evaluator.nfev)
        if self._first:
            # One dominant direction passes for many, but it makes the steepest mixture bend more than an axis.
            self._is_outgrown |= has_high_rank(self._first[1], slopes) and self._curvature < 4 * self._typical
            self._first = None
        elif self._last is None and state.evaluator.remaining > 3 * state.region.dimension:
            self._first = buckets, slopes

    def _widen(self, state: State, base: Point, buckets: Buckets, along: Array, across: Array) -> Search[Array]:
        """Keep the steepest mixture of the fresh directions, unless the basis spans it already."""
        mixture = across[:, OBJECTIVE] / norm(across[:, OBJECTIVE])
        steepest, slopes = buckets.mix(mixture), mixture @ across
        if len(self._span):
            verdict = in_subspace(steepest, self._span.basis, tol=0.1, sketch=False)
            if verdict.member:
                return along
            steepest, slopes = verdict.residual, slopes - verdict.weights @ along
        length = norm(steepest)
        steepest, slopes = steepest / length, slopes / length
        # One more probe, a tenth of the way to where the minimum is expected, tells the curvature.
        reach = min(0.1 * abs(slopes[OBJECTIVE]) / self._curvature, state.radius)
        found = yield from probe_lines(state, base, lambda _: steepest, np.array([reach]), Scheme.FORWARD)
        curvature = 2 * abs(found.gradient[0] - slopes[OBJECTIVE]) / found.offsets[0]
        if curvature * found.offsets[0] ** 2 > 30 * state.error:
            self._curvature = max(float(curvature), self._curvature / 100)
        self._span.add(steepest, self._curvature)
        return np.concatenate([along, slopes[None]])[-len(self._span) :]
