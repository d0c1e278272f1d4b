"""Surrogates for many variables: a probe for each variable gives the gradient, and past gradients the curvature."""

import math

import numpy as np

from rtrdfo._types import Array, Indices, Mask
from rtrdfo.search.local.derivatives.differences import Scheme, probe_widths
from rtrdfo.search.local.derivatives.noise import measure_noise, refresh
from rtrdfo.search.local.derivatives.scale_search import value_size
from rtrdfo.search.local.derivatives.stationarity import is_stationary
from rtrdfo.search.local.model import Advice, Evidence
from rtrdfo.search.local.models.quasi_newton.curvature import LimitedMemoryBFGS
from rtrdfo.search.local.models.quasi_newton.multigrid import Multigrid
from rtrdfo.search.local.state import State, norm
from rtrdfo.search.local.surrogate import Outcome, Proposal, QuasiNewtonSurrogate, Surrogate
from rtrdfo.search.problem.outputs import OBJECTIVE
from rtrdfo.search.protocol import Search

STEP_BUDGET_SHARE = 0.03  # of the last evaluations go to the step, and not to probes
MAX_SKIPPED_PROBES = 3  # iterations for which a variable that its bound holds goes unprobed
MIN_FORWARD_REDUCTION = 1e3  # times n errors: forward differences are good for reductions above this
DIRECTIONS_FACTOR = 0.42  # times the square root of n: a quadratic in that many directions costs a tenth of a gradient
MAX_DIRECTIONS = 12  # a quadratic in that many takes 90 evaluations
SUSPECT_DERIVATIVE_RATIO = 1e4  # to the median, or its inverse; a Hessian of condition 1e6 spreads the derivatives less
MAX_REDRAWS = 20  # of a blind projection, before its failure says something about the function
TOLERANCE_FACTOR = 100.0  # a reduction or a step within this factor of the tolerances may fail without fault
MIN_RETRY_RADIUS = 1e-3  # for a model that has been repaired, which the failures before it must not hold back


class QuasiNewton:
    """Takes a gradient by finite differences in each iteration, and the Hessian from limited-memory BFGS."""

    def __init__(self, state: State, typical: float, uneven: bool = False, is_central: bool = False) -> None:
        n = state.region.n
        self.curvature = LimitedMemoryBFGS(typical, n)
        self._wants_diagonal = uneven
        self._is_central = is_central  # one-sided probes have proved too coarse
        self._last: tuple[Array, Surrogate] | None = None  # a centre and its surrogate
        self._age = np.full(n, MAX_SKIPPED_PROBES)  # iterations since each derivative was measured
        self._gradients = 0
        self._coarse = Multigrid()
        self._has_guessed = False
        self._suspects = self._faint = np.empty(0, np.intp)
        self._reuse = False
        self._failed_steps = 0
        self._noise_at = state.centre.fun
        self._reduction = math.inf

    def build(self, state: State) -> Search[Surrogate]:
        if self._reuse and self._last is not None and self._last[0] is state.centre.z:
            gradients = self._last[1].gradients
        else:
            gradients = yield from self._measure(state)
        self._reuse = False
        surrogate = Surrogate(gradients, None)
        if state.options.model == "quadratic":
            diagonals = self.curvature.diagonals()
            surrogate.Q = self.curvature.model(diagonals[0])
            if directions := self._directions(state, gradients[OBJECTIVE], diagonals):
                surrogate = QuasiNewtonSurrogate(gradients, surrogate.Q, directions, np.sqrt(diagonals[0]))
        surrogate.min_visible_reduction = 3 * state.noise.level if state.noise.is_random else 0.0
        surrogate.suspects = self._suspects
        self._suspects = self._suspects[:0]
        self._last = state.centre.z, surrogate
        return surrogate

    def update(self, state: State, proposal: Proposal, outcome: Outcome) -> Search[Advice | Evidence]:
        assert self._last is not None
        z, surrogate = self._last
        self._reduction = outcome.reduction
        has_advanced = outcome.reduction > state.negligible and norm(state.centre.z - z) > state.resolution
        if state.noise.is_random or has_advanced:
            self._failed_steps = 0
            return Advice(self)
        self._failed_steps += 1
        if self._age.any() or self._has_guessed:  # some derivatives were only predicted
            self._age[:] = MAX_SKIPPED_PROBES
            return Advice(self)
        if is_stationary(state, surrogate.gradients):
            return Evidence.NO_PREDICTED_REDUCTION
        return (yield from self._find_fault(state, proposal))

    def _find_fault(self, state: State, proposal: Proposal) -> Search[Advice | Evidence]:
        """Suspect in turn the projection, the curvature and the probes, in the order of what their repair costs."""
        reduction_was_missed = -proposal.slope + proposal.bound > state.negligible
        if not state.options.guided and self._failed_steps < MAX_REDRAWS and reduction_was_missed:
            self._reuse = True
            return Advice(self)
        is_small = (
            proposal.reduction < TOLERANCE_FACTOR * state.negligible
            or norm(proposal.step) < TOLERANCE_FACTOR * state.resolution
        )
        if len(self.curvature.steps) and self._failed_steps == 1 and not is_small:
            self.curvature.forget()
            self._reuse = True
        elif self._is_central:
            is_hidden = proposal.reduction < 10 * state.region.n * state.error
            return Evidence.NO_PREDICTED_REDUCTION if is_small or is_hidden else Evidence.REDUCTION_NOT_ACHIEVED
        else:
            self._is_central = True
            if not is_small:
                yield from measure_noise(state)
        return Advice(self, MIN_RETRY_RADIUS)

    def _measure(self, state: State) -> Search[Array]:
        region = state.region
        if state.noise.is_random:
            yield from refresh(state)
        elif state.noise.level and abs(state.centre.fun) < abs(self._noise_at) / 30:
            self._noise_at = state.centre.fun
            yield from measure_noise(state)
        # Curvatures at the start say little about the rest of the way.
        measures_diagonal = self._wants_diagonal and self._last is not None
        coarse = (
            state.noise.level
            and min(self._reduction, abs(state.centre.fun)) < MIN_FORWARD_REDUCTION * region.n * state.noise.level
        )
        two_sided = bool(self._is_central or measures_diagonal or coarse)
        two_sided = two_sided and state.evaluator.remaining > 2.2 * region.dimension
        scheme = Scheme.CENTRAL if two_sided else Scheme.FORWARD
        diagonal = self.curvature.shapes.measured
        diagonal = self.curvature.diagonals()[0] if diagonal is None else diagonal
        widths = probe_widths(state, diagonal, scheme)
        if measures_diagonal and two_sided:
            widths = np.maximum(widths, 1e-4)

        z = state.centre.z
        gradients = self._predict(state)
        is_complete = two_sided or self._failed_steps > 0 or not self._coarse.may_serve(state)
        axes, complete = self._choose(state, gradients[OBJECTIVE], two_sided, is_complete)
        found, base, self._has_guessed = yield from self._coarse.probe(
            state, axes, widths, scheme, diagonal, is_complete
        )
        if self._gradients < 2 and not (state.incumbent or state.has_checked_scales or state.noise.is_random):
            is_steep = np.abs(found.gradient) > SUSPECT_DERIVATIVE_RATIO * value_size(state)
            is_trusted = state.has_stated_scale[axes] & ~is_steep
            self._suspects = np.setdiff1d(self._find_outliers(axes, found.gradient), axes[is_trusted])
        self._gradients += 1
        is_valid = np.isfinite(found.gradient)
        predicted = gradients
        gradients = gradients.copy()
        gradients[:, axes[is_valid]] = found.derivatives[is_valid].T
        was_fresh = self._age == 0
        self._age += 1
        self._age[axes] = 0
        if complete:
            gradients = region.hull.complete(gradients)
            self._age[region.hull.dependent] = 0
        gradients = region.hull.tangent(gradients)
        if base.z is not z and self._last is not None and self._last[1].Q is not None:
            gradients[OBJECTIVE] -= region.hull.tangent(2 * (self._last[1].Q @ (base.z - z)))
        if measures_diagonal and two_sided:
            curvatures = np.full(region.n, np.nan)
            curvatures[axes] = found.curvatures
            self.curvature.shapes.measure(curvatures)
        self._wants_diagonal &= not measures_diagonal
        self._learn(state, gradients, predicted, was_fresh & (self._age == 0))
        return gradients

    def _find_outliers(self, axes: Indices, gradients: Array) -> Indices:
        """Variables whose scales look wrong. One derivative may be tiny by chance, so it must be so twice."""
        sizes = np.abs(gradients)
        usual = np.median(sizes[sizes > 0]) if (sizes > 0).any() else 0.0
        if self._gradients:
            return np.intersect1d(self._faint, axes[sizes < usual / SUSPECT_DERIVATIVE_RATIO])
        self._faint = axes[sizes < usual / SUSPECT_DERIVATIVE_RATIO]
        return axes[~(sizes <= SUSPECT_DERIVATIVE_RATIO * usual)]

    def _predict(self, state: State) -> Array:
        """The derivatives at the centre, as the last surrogate has them."""
        if self._last is None:
            return np.zeros((state.outputs.size, state.region.n))
        z, surrogate = self._last
        gradients = surrogate.gradients.copy()
        if surrogate.Q is not None:
            gradients[OBJECTIVE] += state.region.hull.tangent(2 * (surrogate.Q @ (state.centre.z - z)))
        return gradients

    def _choose(self, state: State, gradient: Array, two_sided: bool, is_complete: bool) -> tuple[Indices, bool]:
        """The variables to probe, and whether the derivatives of the dependent ones are to be derived from theirs."""
        region = state.region
        z = state.centre.z
        wanted = np.ones(region.n, bool)
        if region.has_bounds and self._last is not None and not state.outputs.constraints and not region.limits.size:
            wanted = ~(self._is_blocked(state, gradient) & self._is_blocked(state, self._last[1].gradients[OBJECTIVE]))
            wanted |= (self._age >= MAX_SKIPPED_PROBES) | (z != self._last[0])
        complete = bool(np.count_nonzero(~wanted) < region.hull.dependent.size)
        if complete or not wanted.any():
            wanted[:] = True
            wanted[region.hull.dependent] = not complete
        axes = np.flatnonzero(wanted)
        left = state.evaluator.remaining
        affordable = int((left - 2 - min(STEP_BUDGET_SHARE * left, 40)) / (1 + two_sided))
        if 0 < affordable < axes.size and (is_complete or not (self._has_guessed or self._last is None)):
            return np.sort(state.rng.permutation(axes)[:affordable]), False
        return axes, complete

    @staticmethod
    def _is_blocked(state: State, gradient: Array) -> Mask:
        region = state.region
        z = state.centre.z
        if (
            region.hull.count
            and (free := (region.lower < z) & (z < region.upper)).any()
            and isinstance(region.hull.rows, np.ndarray)
        ):
            gradient = gradient - np.linalg.lstsq(region.hull.rows[:, free].T, gradient[free])[0] @ region.hull.rows
        return region.is_blocked(z, gradient)

    def _learn(self, state: State, gradients: Array, predicted: Array, known: Mask) -> None:
        if self._last is None or self._last[1].Q is None:
            return
        z, last = self._last
        step = state.centre.z - z
        expected = predicted[OBJECTIVE] - last.gradients[OBJECTIVE]
        change = np.where(known, state.outputs.join(1.0, state.multipliers) @ (gradients - last.gradients), expected)
        if step @ expected > 3 * state.noise.level and norm(step) > state.resolution:
            self.curvature.add(step, change, expected, damped=bool(state.outputs.constraints or state.noise.level))

    def _directions(self, state: State, gradient: Array, diagonals: list[Array]) -> list[Array]:
        """As many as the cost of a gradient justifies."""
        count = int(DIRECTIONS_FACTOR * math.sqrt(np.count_nonzero(self._age == 0) + 4 * state.width)) - 1
        if count < 1 or state.outputs.constraints or not state.options.guided:
            return []
        if state.region.has_bounds:
            gradient = np.where(self._is_blocked(state, gradient), 0.0, gradient)
        steps = self.curvature.steps[::-1]
        others = list(self.curvature.newton(np.array(diagonals[1:]), gradient)) if len(diagonals) > 1 else []
        gradients = [-gradient / diagonal for diagonal in diagonals[::-1]] if len(steps) else []
        return [*others, *steps[:1], *gradients, *steps[1:]][: min(count, MAX_DIRECTIONS)]
