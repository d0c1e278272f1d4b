"""Surrogates for noisy and rugged functions: wide mirrored probes, pooled over iterations.

Flat directions get the long probes that they need. Under nonlinear constraints, the function that is modelled in full
is the Lagrangian.
"""

import math

import numpy as np

from rtrdfo._matrices import dense
from rtrdfo._types import Array
from rtrdfo.search.local.derivatives.differences import Differences, Scheme, probe_lines
from rtrdfo.search.local.derivatives.noise import closing_repeats, measure_noise, resample
from rtrdfo.search.local.model import Advice, Evidence, switch_to
from rtrdfo.search.local.models.quasi_newton.model import QuasiNewton
from rtrdfo.search.local.models.stochastic.constraint_filter import ConstraintFilter
from rtrdfo.search.local.models.stochastic.directions import conjugate_directions
from rtrdfo.search.local.models.stochastic.gradient_filter import GradientFilter
from rtrdfo.search.local.models.stochastic.width import ProbeWidth
from rtrdfo.search.local.state import EPS, State, norm
from rtrdfo.search.local.surrogate import Outcome, Proposal, Surrogate
from rtrdfo.search.problem.outputs import CONSTRAINTS, OBJECTIVE, Outputs
from rtrdfo.search.protocol import Search

MIN_MODEL_BUDGET = 8  # evaluations; fewer are better spent on repeats
CHECKED_DIRECTIONS = 4  # that are probed again at half the width, to see how rugged the function is
SMOOTHING_SHRINKAGE = 0.6  # after a step that stays within the probes
# Wide and narrow derivatives that differ by less than this share show that the ripples have ended.
SMOOTH_TOLERANCE = 0.3
CENTRAL_VARIANCE = 0.5  # of a derivative times the probe's length, over that of a value
ONE_SIDED_VARIANCE = 20.0  # likewise, from two points on one side
NARROW_BUDGET_SHARE = 0.3  # is kept for narrow probes, on a rugged function
REFUTING_ERRORS = 2.0  # by which a step must raise the value to be rejected
MAX_IDLE_PREDICTION = 10.0  # errors; an idle step that predicted more is no evidence of a minimum
MIN_PROBED_SHARE = 0.7  # of the derivatives; nor is one that had fewer
MIN_RADIUS_SHARE = 0.1  # of a probe's length, so that steps which noise refuted cannot hide every reduction
MAX_IDLE_STEPS = 40  # under noise, in a row with no reduction that stands above it


class StochasticModel:
    """Takes central differences that are wide enough to stand above the noise, or to smooth over ripples."""

    def __init__(self, state: State, typical: float, spread: float = 0.0) -> None:
        """`spread` is how far the first probes move each variable, on a rugged function; else the noise sets it."""
        n = state.region.n
        self._gradient_filter = GradientFilter(state.centre.z, typical)
        self._spread = spread
        self._fits = self._idle = self._doubtful = 0
        self._was_complete = True
        self._reach = 0.0  # of the last probes
        self._reserve = min(NARROW_BUDGET_SHARE * state.evaluator.remaining, 20 * n)
        self._is_smooth = False
        self._width = ProbeWidth(state)
        self._ripple = 0.0
        self._level = state.centre.fun
        self._constraint_filter = ConstraintFilter(state.centre)
        self._multipliers = np.zeros(state.outputs.constraints)
        state.evaluator.reserve = closing_repeats(state)

    def build(self, state: State) -> Search[Surrogate]:
        gradient_filter = self._gradient_filter
        constraint_filter = self._constraint_filter
        if state.noise.is_random:
            yield from self._update_estimate(state)
        elif state.noise.measured and abs(state.centre.fun) < abs(self._level) / 30:
            yield from measure_noise(state)
            self._level = state.centre.fun
        gradient_filter.gradient = (
            gradient_filter.gradient + (state.multipliers - self._multipliers) @ constraint_filter.jacobian
        )
        self._multipliers = state.multipliers
        is_turned = bool(self._fits or self._spread)
        frame = conjugate_directions(
            state, gradient_filter.hessian, self._choose_rise(state), self._width.longest, is_turned
        )
        count = int(np.clip((state.evaluator.remaining - 4) // 2, 1, len(frame)))
        lengths = np.linalg.norm(frame, axis=1)
        expected = np.einsum("ij,jk,ik->i", frame, gradient_filter.hessian, frame, optimize=True) / lengths**2
        directions = np.concatenate([frame / lengths[:, None], dense(state.region.hull.rows)])[: state.region.n]
        each = yield from probe_lines(
            state, state.centre, directions.__getitem__, lengths[:count], Scheme.CENTRAL, expected[:count]
        )
        weights = Outputs.join(1.0, self._multipliers)
        found = each._replace(
            derivatives=each.derivatives @ weights[:, None],
            second_derivatives=each.second_derivatives @ weights[:, None],
        )
        if self._spread:
            yield from self._check(state, directions, found)
        bias = 0.0 if self._spread else (yield from self._width.measure_bias(state, directions, each, weights))
        state.noise.pass_over(self._ripple)
        error = max(state.error, EPS * float(np.max(expected * lengths**2)), 1e-150)
        gradient_filter.rescale(directions, found, expected[:count], error)
        is_valid = np.isfinite(found.gradient)
        shares = np.where(found.is_mirrored, CENTRAL_VARIANCE, ONE_SIDED_VARIANCE)
        variances = (shares + bias) * (error / found.offsets) ** 2
        gradient_filter.pool(
            state.centre.z, directions[:count][is_valid], found.gradient[is_valid], variances[is_valid]
        )
        constraint_filter.pool_gradients(directions, each, shares, state.noise.levels[CONSTRAINTS])
        self._fits = self._fits + 1
        self._was_complete = int(is_valid.sum()) > MIN_PROBED_SHARE * len(frame)
        self._reach = float(np.median(lengths))
        derivatives = np.concatenate([self._gradient[None], constraint_filter.jacobian])
        return Surrogate(derivatives, gradient_filter.hessian / 2, min_visible_reduction=REFUTING_ERRORS * error)

    def update(self, state: State, proposal: Proposal, outcome: Outcome) -> Search[Advice | Evidence]:
        n = state.region.n
        self._idle = 0 if min(outcome.reduction, proposal.reduction) > state.error else self._idle + 1
        is_doubtful = (
            proposal.reduction > MAX_IDLE_PREDICTION * max(state.error, state.negligible) or not self._was_complete
        )
        self._doubtful = self._idle and self._doubtful + is_doubtful
        self._width.note_step(max(norm(proposal.step), state.resolution))
        if state.noise.is_random:
            self._constraint_filter.move(state.centre.z, self._gradient, self._gradient_filter.hessian)
            if not state.outputs.constraints:
                state.publish(float(self._constraint_filter.values[OBJECTIVE]))
        if self._spread:
            if norm(state.centre.z - self._gradient_filter.z) < self._spread * math.sqrt(n):
                self._spread *= SMOOTHING_SHRINKAGE
            if self._is_smooth or self._spread < 1e-4 or state.evaluator.remaining < self._reserve + 2 * n:
                self._spread = self._ripple = 0.0
                state.noise.pass_over(0.0)
                if not state.noise.measured:
                    if (best := state.evaluator.best) and not state.incumbent:
                        state.adopt(best)
                    return switch_to(QuasiNewton(state, float(np.trace(self._gradient_filter.hessian)) / n), state)
        elif not (state.noise.measured or state.noise.is_random):
            return switch_to(QuasiNewton(state, float(np.trace(self._gradient_filter.hessian)) / n), state)
        elif self._idle > (MAX_IDLE_STEPS if state.noise.is_random else 3):
            if not state.noise.is_random:
                return Evidence.REDUCTION_WITHIN_ERROR
            yield from self._update_estimate(state, is_last=True)
            return (
                Evidence.REDUCTION_NOT_ACHIEVED if 2 * self._doubtful > self._idle else Evidence.REDUCTION_WITHIN_ERROR
            )
        return Advice(self, MIN_RADIUS_SHARE * self._reach * state.noise.is_random)

    @property
    def _gradient(self) -> Array:
        """Of the objective, where the last probes were made."""
        return self._gradient_filter.gradient - self._multipliers @ self._constraint_filter.jacobian

    def _update_estimate(self, state: State, is_last: bool = False) -> Search[None]:
        evaluator = state.evaluator
        noise = state.noise
        constraint_filter = self._constraint_filter
        count = (2 + state.region.n // 10) * (1 + bool(noise.levels[CONSTRAINTS].any()))
        if is_last or evaluator.remaining < count + MIN_MODEL_BUDGET:
            count = max(evaluator.reserve + (0 if is_last else evaluator.remaining), count)
        if repeats := (yield from resample(state, count)):
            mean = state.centre.fun
            # Where the value has hardly changed, so has the noise, be it additive or relative.
            if abs(mean - self._level) < 0.3 * abs(mean) + 3 * noise.levels[OBJECTIVE]:
                noise.blend(repeats.variances, kept=0.7)
            else:
                noise.blend(repeats.variances, kept=0.2, fall=min(1.0, abs(mean / (self._level or mean or 1.0))))
            self._level = mean
            constraint_filter.pool_values(state.centre.values, noise.levels**2 / repeats.size)
            state.revalue(Outputs.join(mean, constraint_filter.values[CONSTRAINTS]))
            state.allow_for(np.sqrt(constraint_filter.variances))
            state.publish(float(constraint_filter.values[OBJECTIVE]))

    def _choose_rise(self, state: State) -> float:
        hessian = self._gradient_filter.hessian
        if not self._spread:
            return self._width.rise(state, hessian, self._constraint_filter.jacobian if self._fits else None)
        values = np.maximum(np.linalg.eigvalsh(hessian), 1e-300)
        return self._spread**2 * state.region.n * math.exp(np.log(values).mean()) / 2

    def _check(self, state: State, directions: Array, found: Differences) -> Search[None]:
        """Probe a few directions at half the width and very narrowly, to measure the ripples and to see them end."""
        chosen = np.flatnonzero(np.isfinite(found.curvatures))[:CHECKED_DIRECTIONS]
        if not chosen.size:
            return
        offsets = found.offsets[chosen]
        derivatives = found.gradient[chosen]
        half = yield from probe_lines(state, state.centre, directions[chosen].__getitem__, offsets / 2, Scheme.CENTRAL)
        narrow = yield from probe_lines(
            state, state.centre, directions[chosen].__getitem__, np.full(chosen.size, 1e-7), Scheme.FORWARD
        )
        # For independent errors of variance 1, this difference has variance 2.5.
        ripple = math.sqrt(np.nanmean(((half.gradient - derivatives) * offsets) ** 2) / 2.5)
        if math.isfinite(ripple):
            self._ripple = math.sqrt(ripple * self._ripple * SMOOTHING_SHRINKAGE) if self._ripple else ripple
        self._is_smooth = np.nanmean((narrow.gradient - derivatives) ** 2) < SMOOTH_TOLERANCE**2 * np.nanmean(
            found.derivatives**2
        )
