"""Surrogates from far fewer probes than variables: a few fresh random directions, and the ones kept from before."""

import math

import numpy as np

from rtrdfo._types import Array
from rtrdfo.membership import in_subspace
from rtrdfo.search.local.derivatives.differences import Scheme, make_room, probe_lines, probe_widths
from rtrdfo.search.local.derivatives.noise import measure_noise, refresh
from rtrdfo.search.local.model import Advice, Evidence, switch_to
from rtrdfo.search.local.models.quasi_newton.model import MIN_RETRY_RADIUS, QuasiNewton
from rtrdfo.search.local.models.subspace.basis import SubspaceQuadratic
from rtrdfo.search.local.models.subspace.count_sketch import CountSketch
from rtrdfo.search.local.models.subspace.rank import StagnationTest, has_high_rank
from rtrdfo.search.local.state import State, norm
from rtrdfo.search.local.surrogate import Outcome, Proposal, SubspaceSurrogate, Surrogate
from rtrdfo.search.problem.outputs import OBJECTIVE, Point
from rtrdfo.search.protocol import Search

MAX_UNDONE_COST = 0.2  # of a gradient's: the steps of a subspace that is outgrown so soon are undone
INITIAL_DIRECTIONS = 8  # new ones in an iteration
MIN_DIRECTIONS = 3  # fewer say too little of the rest of the gradient
MAX_DIRECTIONS = 64  # a subspace that wants this many new ones gives way to full gradients, if the budget allows one
EXTENSION_RATIO = 0.7  # the derivative along a new direction over that along a kept one, from which the basis grows
DOUBLING_RATIO = 4.0  # and from which the number of new directions doubles


class SubspaceModel:
    """Estimates the gradient in a random subspace, which keeps the directions that have proved steep.

    Cartis and Roberts, *Scalable subspace methods for derivative-free nonlinear least-squares optimization*, describes
    the family.
    """

    def __init__(self, state: State, typical: float, uneven: bool) -> None:
        """`typical` is the curvature along an axis, and `uneven` whether it differs much between axes."""
        self._span = SubspaceQuadratic(state.region.n)
        self._watch = StagnationTest(state.region.dimension)
        self._typical = typical
        self._uneven = uneven
        self._curvature = typical  # along the newest direction
        self._fresh = INITIAL_DIRECTIONS
        self._last: tuple[Array, Array] | None = None  # a centre, and the derivatives there along the basis
        self._first: tuple[CountSketch, Array] | None = (
            None  # the first directions and their derivatives, to be probed again
        )
        self._is_outgrown = False
        self._failed_steps = 0
        self._start = state.centre
        self._since = state.evaluator.nfev

    def build(self, state: State) -> Search[Surrogate]:
        span = self._span
        kept = len(self._span)
        if state.noise.is_random:
            yield from refresh(state)
        base, buckets, derivatives = yield from self._probe(state)
        along = derivatives[:kept]
        across = derivatives[kept:]
        if self._last is not None:
            span.learn(
                span.basis @ (state.centre.z - self._last[0]), along[:, OBJECTIVE] - self._last[1], state.noise.level
            )
        leak = norm(across[:, OBJECTIVE]) / math.sqrt(len(across))
        held = norm(along[:, OBJECTIVE]) / math.sqrt(max(kept, 1))
        self._judge_rank(state, buckets, across[:, OBJECTIVE], leak)
        if kept:
            fresh = 2 * self._fresh if leak > DOUBLING_RATIO * held else self._fresh // 2
            self._fresh = min(max(fresh, MIN_DIRECTIONS), max(INITIAL_DIRECTIONS, state.archive.budget.maxfev // 8))
        if leak > EXTENSION_RATIO * held:
            along = yield from self._widen(state, base, buckets, along, across)
        self._last = state.centre.z, along[:, OBJECTIVE]
        if not len(span):
            return Surrogate(np.zeros((along.shape[1], state.region.n)), None)
        Q = span.hessian / 2 if state.options.model == "quadratic" else None
        return SubspaceSurrogate(
            along.T @ span.basis, Q, span.basis, min_visible_reduction=3 * state.noise.level * state.noise.is_random
        )

    def update(self, state: State, proposal: Proposal, outcome: Outcome) -> Search[Advice | Evidence]:
        region = state.region
        self._failed_steps = (
            0 if outcome.reduction > state.negligible or state.noise.is_random else self._failed_steps + 1
        )
        wants_more = self._is_outgrown or self._fresh >= min(MAX_DIRECTIONS, region.dimension) or self._failed_steps > 1
        if wants_more and state.evaluator.remaining > 1.1 * region.dimension:
            if self._is_outgrown and state.evaluator.nfev - self._since < MAX_UNDONE_COST * region.dimension:
                # A step along random directions is far longer than it need be, and flat directions keep the excess.
                state.resume(self._start, state.radius)
            return switch_to(QuasiNewton(state, self._typical, self._uneven), state)
        if self._failed_steps == 2:
            yield from measure_noise(state)
        if self._failed_steps == 3:
            self._span = SubspaceQuadratic(region.n)
            self._last = None
            self._fresh = 4 * INITIAL_DIRECTIONS
        if self._failed_steps > 5:
            if proposal.reduction < 100 * max(state.negligible, state.error) or norm(proposal.step) < state.resolution:
                return Evidence.NO_PREDICTED_REDUCTION
            return Evidence.REDUCTION_NOT_ACHIEVED
        return Advice(self, MIN_RETRY_RADIUS if self._failed_steps else 0.0)

    def _probe(self, state: State) -> Search[tuple[Point, CountSketch, Array]]:
        """Where the probes began, the fresh directions, and the derivatives along the kept ones and then those."""
        basis = self._span.basis
        kept = len(self._span)
        two_sided = bool(state.noise.level) or self._failed_steps > 1
        scheme = Scheme.CENTRAL if two_sided else Scheme.FORWARD
        count = min(self._fresh, max(1, (state.evaluator.remaining - 6) // (1 + two_sided) - kept))
        count += -(count + kept) % min(state.width, state.region.n)
        buckets = self._first[0] if self._first else CountSketch(state, min(count, state.region.n))
        width = 3 * float(np.sqrt(np.mean(probe_widths(state, self._curvature, scheme) ** 2)))
        base = yield from make_room(state, state.centre, width)

        def direction(i: int) -> Array:
            return basis[i] if i < kept else buckets.direction(i - kept)

        curvatures = np.append(self._span.hessian.diagonal(), np.full(buckets.count, self._curvature))
        widths = np.full(curvatures.size, width)
        if state.noise.level:
            widths *= np.sqrt(np.minimum(1.0, self._curvature / curvatures))
        found = yield from probe_lines(state, base, direction, widths, scheme, curvatures)
        return base, buckets, np.nan_to_num(found.derivatives)

    def _judge_rank(self, state: State, buckets: CountSketch, derivatives: Array, leak: float) -> None:
        self._is_outgrown |= self._watch.has_stagnated(leak, state.evaluator.nfev)
        if self._first:
            # One dominant direction passes for many, but it gives the steepest mixture more curvature than an axis.
            self._is_outgrown |= has_high_rank(self._first[1], derivatives) and self._curvature < 4 * self._typical
            self._first = None
        elif self._last is None and state.evaluator.remaining > 3 * state.region.dimension:
            self._first = buckets, derivatives

    def _widen(self, state: State, base: Point, buckets: CountSketch, along: Array, across: Array) -> Search[Array]:
        """Keep the steepest mixture of the fresh directions, unless the basis spans it already."""
        mixture = across[:, OBJECTIVE] / norm(across[:, OBJECTIVE])
        steepest = buckets.mix(mixture)
        derivatives = mixture @ across
        if len(self._span):
            verdict = in_subspace(steepest, self._span.basis, tol=0.1, sketch=False)
            if verdict.member:
                return along
            steepest = verdict.residual
            derivatives = derivatives - verdict.weights @ along
        length = norm(steepest)
        steepest = steepest / length
        derivatives = derivatives / length
        # One more probe, a tenth of the way to where the minimum is expected, tells the curvature.
        reach = min(0.1 * abs(derivatives[OBJECTIVE]) / self._curvature, state.radius)
        found = yield from probe_lines(state, base, lambda _: steepest, np.array([reach]), Scheme.FORWARD)
        curvature = 2 * abs(found.gradient[0] - derivatives[OBJECTIVE]) / found.offsets[0]
        if curvature * found.offsets[0] ** 2 > 30 * state.error:
            self._curvature = max(float(curvature), self._curvature / 100)
        self._span.add(steepest, self._curvature)
        return np.concatenate([along, derivatives[None]])[-len(self._span) :]
