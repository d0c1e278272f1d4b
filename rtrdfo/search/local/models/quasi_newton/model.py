"""Surrogates for many variables: a probe for each variable gives the gradient, and past gradients the curvature."""

import math

import numpy as np

from rtrdfo._types import Array, Indices, Mask
from rtrdfo.search.local.derivatives.differences import Scheme, probe_widths
from rtrdfo.search.local.derivatives.lengths import height
from rtrdfo.search.local.derivatives.noise import measure_noise, refresh
from rtrdfo.search.local.derivatives.stationarity import is_stationary
from rtrdfo.search.local.model import Advice, Evidence
from rtrdfo.search.local.models.quasi_newton.curvature import Curvature
from rtrdfo.search.local.models.quasi_newton.multigrid import Coarse
from rtrdfo.search.local.state import State, norm
from rtrdfo.search.local.surrogate import Outcome, Proposal, QuasiNewtonSurrogate, Surrogate
from rtrdfo.search.problem.outputs import OBJECTIVE
from rtrdfo.search.protocol import Search

RESERVE = 0.03  # of the last evaluations go to the step, not to probes
REST = 3  # iterations for which a variable that is pressed against its bound goes unprobed
ONE_SIDED_GAIN = 1e3  # times n errors: one-sided slopes are good for gains above this
SUBSPACE = 0.42  # times the root of n: measuring a quadratic in that many directions costs a tenth of a gradient
MOST_DIRECTIONS = 12  # a quadratic in that many takes 90 evaluations
OUTLIER = 1e4  # times the median slope, or its share; a Hessian of condition 1e6 spreads the slopes less
REDRAWS = 20  # of a blind projection, before its failure says something about the function
SMALL = 100.0  # a gain or a step within this factor of the tolerances is no promise that was broken
RETRY = 1e-3  # the least radius for a mended model, which the failures before it must not hold back


class Secant:
    def __init__(self, state: State, typical: float, uneven: bool = False, careful: bool = False) -> None:
        n = state.region.n
        self.curvature = Curvature(typical, n)
        self._wants_diagonal = uneven
        self._careful = careful  # one-sided probes have proved too coarse
        self._last: tuple[Array, Surrogate] | None = None  # a centre and its surrogate
        self._age = np.full(n, REST)  # iterations since each slope was measured
        self._gradients = 0
        self._coarse, self._has_guessed = Coarse(), False
        self._suspects = self._faint = np.empty(0, np.intp)
        self._reuse = False
        self._setbacks = 0
        self._noise_at = state.centre.fun
        self._gain = math.inf

    def fit(self, state: State) -> Search[Surrogate]:
        if self._reuse and self._last is not None and self._last[0] is state.centre.z:
            slopes = self._last[1].slopes
        else:
            slopes = yield from self._measure(state)
        self._reuse = False
        surrogate = Surrogate(slopes, None)
        if state.options.model == "quadratic":
            diagonals = self.curvature.diagonals()
            surrogate.Q = self.curvature.model(diagonals[0])
            if directions := self._directions(state, slopes[OBJECTIVE], diagonals):
                surrogate = QuasiNewtonSurrogate(slopes, surrogate.Q, directions, np.sqrt(diagonals[0]))
        surrogate.least_visible_gain = 3 * state.noise.level if state.noise.is_random else 0.0
        surrogate.suspects, self._suspects = self._suspects, self._suspects[:0]
        self._last = state.centre.z, surrogate
        return surrogate

    def review(self, state: State, proposal: Proposal, outcome: Outcome) -> Search[Advice | Evidence]:
        assert self._last is not None
        z, surrogate = self._last
        self._gain = outcome.gain
        has_advanced = outcome.gain > state.negligible and norm(state.centre.z - z) > state.resolution
        if state.noise.is_random or has_advanced:
            self._setbacks = 0
            return Advice(self)
        self._setbacks += 1
        if self._age.any() or self._has_guessed:  # some slopes were only predicted
            self._age[:] = REST
            return Advice(self)
        if is_stationary(state, surrogate.slopes):
            return Evidence.NO_GAIN_IN_SIGHT
        return (yield from self._find_fault(state, proposal))

    def _find_fault(self, state: State, proposal: Proposal) -> Search[Advice | Evidence]:
        """Suspect in turn the projection, the curvature and the probes, in the order of what it costs to mend them."""
        gain_was_missed = -proposal.slope + proposal.bound > state.negligible
        if not state.options.guided and self._setbacks < REDRAWS and gain_was_missed:
            self._reuse = True
            return Advice(self)
        is_small = proposal.gain < SMALL * state.negligible or norm(proposal.step) < SMALL * state.resolution
        if len(self.curvature.steps) and self._setbacks == 1 and not is_small:
            self.curvature.forget()
            self._reuse = True
        elif self._careful:
            is_hidden = proposal.gain < 10 * state.region.n * state.error
            return Evidence.NO_GAIN_IN_SIGHT if is_small or is_hidden else Evidence.GAIN_NOT_DELIVERED
        else:
            self._careful = True
            if not is_small:
                yield from measure_noise(state)
        return Advice(self, RETRY)

    def _measure(self, state: State) -> Search[Array]:
        region = state.region
        if state.noise.is_random:
            yield from refresh(state)
        elif state.noise.level and abs(state.centre.fun) < abs(self._noise_at) / 30:
            self._noise_at = state.centre.fun
            yield from measure_noise(state)
        # Curvatures at the start say little about the rest of the way.
        buy = self._wants_diagonal and self._last is not None
        coarse = (
            state.noise.level and min(self._gain, abs(state.centre.fun)) < ONE_SIDED_GAIN * region.n * state.noise.level
        )
        two_sided = bool(self._careful or buy or coarse)
        two_sided = two_sided and state.evaluator.remaining > 2.2 * region.dimension
        scheme = Scheme.CENTRAL if two_sided else Scheme.FORWARD
        diagonal = self.curvature.shapes.measured
        diagonal = self.curvature.diagonals()[0] if diagonal is None else diagonal
        widths = probe_widths(state, diagonal, scheme)
        if buy and two_sided:
            widths = np.maximum(widths, 1e-4)

        z, slopes = state.centre.z, self._predict(state)
        is_whole = two_sided or self._setbacks > 0 or not self._coarse.may_serve(state)
        axes, complete = self._choose(state, slopes[OBJECTIVE], two_sided, is_whole)
        found, base, self._has_guessed = yield from self._coarse.probe(state, axes, widths, scheme, diagonal, is_whole)
        if self._gradients < 2 and not (state.rival or state.has_checked_units or state.noise.is_random):
            is_steep = np.abs(found.gradient) > OUTLIER * height(state)
            is_trusted = state.has_stated_unit[axes] & ~is_steep
            self._suspects = np.setdiff1d(self._find_outliers(axes, found.gradient), axes[is_trusted])
        self._gradients += 1
        sound = np.isfinite(found.gradient)
        predicted, slopes = slopes, slopes.copy()
        slopes[:, axes[sound]] = found.slopes[sound].T
        was_fresh = self._age == 0
        self._age += 1
        self._age[axes] = 0
        if complete:
            slopes = region.hull.complete(slopes)
            self._age[region.hull.dependent] = 0
        slopes = region.hull.tangent(slopes)
        if base.z is not z and self._last is not None and self._last[1].Q is not None:
            slopes[OBJECTIVE] -= region.hull.tangent(2 * (self._last[1].Q @ (base.z - z)))
        if buy and two_sided:
            curvatures = np.full(region.n, np.nan)
            curvatures[axes] = found.curvatures
            self.curvature.shapes.measure(curvatures)
        self._wants_diagonal &= not buy
        self._learn(state, slopes, predicted, was_fresh & (self._age == 0))
        return slopes

    def _find_outliers(self, axes: Indices, slopes: Array) -> Indices:
        """Variables whose units look wrong. One slope may be tiny by chance, so it must be so twice."""
        sizes = np.abs(slopes)
        usual = np.median(sizes[sizes > 0]) if (sizes > 0).any() else 0.0
        if self._gradients:
            return np.intersect1d(self._faint, axes[sizes < usual / OUTLIER])
        self._faint = axes[sizes < usual / OUTLIER]
        return axes[~(sizes <= OUTLIER * usual)]

    def _predict(self, state: State) -> Array:
        """The slopes at the centre, as the last surrogate has them."""
        if self._last is None:
            return np.zeros((state.outputs.size, state.region.n))
        z, surrogate = self._last
        slopes = surrogate.slopes.copy()
        if surrogate.Q is not None:
            slopes[OBJECTIVE] += state.region.hull.tangent(2 * (surrogate.Q @ (state.centre.z - z)))
        return slopes

    def _choose(self, state: State, gradient: Array, two_sided: bool, is_whole: bool) -> tuple[Indices, bool]:
        """The variables to probe, and whether the slopes of the dependent ones are to be derived from theirs."""
        region, z = state.region, state.centre.z
        wanted = np.ones(region.n, bool)
        if region.has_bounds and self._last is not None and not state.outputs.constraints and not region.limits.size:
            wanted = ~(self._is_pressed(state, gradient) & self._is_pressed(state, self._last[1].slopes[OBJECTIVE]))
            wanted |= (self._age >= REST) | (z != self._last[0])
        complete = bool(np.count_nonzero(~wanted) < region.hull.dependent.size)
        if complete or not wanted.any():
            wanted[:] = True
            wanted[region.hull.dependent] = not complete
        axes, left = np.flatnonzero(wanted), state.evaluator.remaining
        affordable = int((left - 2 - min(RESERVE * left, 40)) / (1 + two_sided))
        if 0 < affordable < axes.size and (is_whole or not (self._has_guessed or self._last is None)):
            return np.sort(state.rng.permutation(axes)[:affordable]), False
        return axes, complete

    @staticmethod
    def _is_pressed(state: State, gradient: Array) -> Mask:
        region, z = state.region, state.centre.z
        if (
            region.hull.count
            and (free := (region.lower < z) & (z < region.upper)).any()
            and isinstance(region.hull.rows, np.ndarray)
        ):
            gradient = gradient - np.linalg.lstsq(region.hull.rows[:, free].T, gradient[free])[0] @ region.hull.rows
        return region.is_blocked(z, gradient)

    def _learn(self, state: State, slopes: Array, predicted: Array, known: Mask) -> None:
        if self._last is None or self._last[1].Q is None:
            return
        z, last = self._last
        step = state.centre.z - z
        expected = predicted[OBJECTIVE] - last.slopes[OBJECTIVE]
        change = np.where(known, state.outputs.join(1.0, state.multipliers) @ (slopes - last.slopes), expected)
        if step @ expected > 3 * state.noise.level and norm(step) > state.resolution:
            self.curvature.add(step, change, expected, damped=bool(state.outputs.constraints or state.noise.level))

    def _directions(self, state: State, gradient: Array, diagonals: list[Array]) -> list[Array]:
        """As many as the cost of a gradient justifies."""
        count = int(SUBSPACE * math.sqrt(np.count_nonzero(self._age == 0) + 4 * state.width)) - 1
        if count < 1 or state.outputs.constraints or not state.options.guided:
            return []
        if state.region.has_bounds:
            gradient = np.where(self._is_pressed(state, gradient), 0.0, gradient)
        steps = self.curvature.steps[::-1]
        others = list(self.curvature.newton(np.array(diagonals[1:]), gradient)) if len(diagonals) > 1 else []
        slopes = [-gradient / diagonal for diagonal in diagonals[::-1]] if len(steps) else []
        return [*others, *steps[:1], *slopes, *steps[1:]][: min(count, MOST_DIRECTIONS)]
