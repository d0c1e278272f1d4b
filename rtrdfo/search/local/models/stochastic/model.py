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
from rtrdfo.search.local.model import Advice, Evidence, hand_over
from rtrdfo.search.local.models.quasi_newton.model import Secant
from rtrdfo.search.local.models.stochastic.constraint_filter import Tracks
from rtrdfo.search.local.models.stochastic.directions import lay_frame
from rtrdfo.search.local.models.stochastic.gradient_filter import Belief
from rtrdfo.search.local.models.stochastic.width import Width
from rtrdfo.search.local.state import EPS, State, norm
from rtrdfo.search.local.surrogate import Outcome, Proposal, Surrogate
from rtrdfo.search.problem.outputs import CONSTRAINTS, OBJECTIVE, Outputs
from rtrdfo.search.protocol import Search

LEAST_FIT = 8  # evaluations; fewer are better spent on repeats
CHECKED = 4  # directions that are probed again at half the width, to see how rough the function is
SHRINK = 0.6  # of the spread, after a step that stays within it
AGREE = 0.3  # wide and narrow slopes that differ by less than this share show that the ripples have ended
MIRRORED, ONE_SIDED = 0.5, 20.0  # the variance of a slope times the probe's length, over that of a value
POLISH = 0.3  # of the budget is kept for narrow probes
BLUR = 2.0  # a step is refuted if it raises the value by this many errors
BROKEN, WHOLE = 10.0, 0.7  # an idle step proves nothing if it promised so many errors, or had so few of the slopes
LEAST_RADIUS = 0.1  # of a probe's length, so that steps which luck refuted cannot make every gain look small
PATIENCE = 40  # iterations under noise with no gain that stands above it


class WideProbes:
    def __init__(self, state: State, typical: float, spread: float = 0.0) -> None:
        """`spread` is how far the first probes move each variable, on a rugged function; else the noise sets it."""
        n = state.region.n
        self._belief, self._spread = Belief(state.centre.z, typical), spread
        self._fits = self._idle = self._doubtful = 0
        self._was_whole, self._reach = True, 0.0  # of the last probes
        self._reserve = min(POLISH * state.evaluator.remaining, 20 * n)
        self._is_smooth = False
        self._width = Width(state)
        self._ripple = 0.0
        self._level = state.centre.fun
        self._tracks, self._multipliers = Tracks(state.centre), np.zeros(state.outputs.constraints)
        state.evaluator.reserve = closing_repeats(state)

    def fit(self, state: State) -> Search[Surrogate]:
        belief, tracks = self._belief, self._tracks
        if state.noise.is_random:
            yield from self._update_estimate(state)
        elif state.noise.measured and abs(state.centre.fun) < abs(self._level) / 30:
            yield from measure_noise(state)
            self._level = state.centre.fun
        belief.gradient = belief.gradient + (state.multipliers - self._multipliers) @ tracks.jacobian
        self._multipliers = state.multipliers
        is_turned = bool(self._fits or self._spread)
        frame = lay_frame(state, belief.hessian, self._choose_rise(state), self._width.longest, is_turned)
        count = int(np.clip((state.evaluator.remaining - 4) // 2, 1, len(frame)))
        lengths = np.linalg.norm(frame, axis=1)
        expected = np.einsum("ij,jk,ik->i", frame, belief.hessian, frame, optimize=True) / lengths**2
        units = np.concatenate([frame / lengths[:, None], dense(state.region.hull.rows)])[: state.region.n]
        each = yield from probe_lines(
            state, state.centre, units.__getitem__, lengths[:count], Scheme.CENTRAL, expected[:count]
        )
        weights = Outputs.join(1.0, self._multipliers)
        found = each._replace(slopes=each.slopes @ weights[:, None], bends=each.bends @ weights[:, None])
        if self._spread:
            yield from self._check(state, units, found)
        bias = 0.0 if self._spread else (yield from self._width.measure_bias(state, units, each, weights))
        state.noise.pass_over(self._ripple)
        error = max(state.error, EPS * float(np.max(expected * lengths**2)), 1e-150)
        belief.rescale(units, found, expected[:count], error)
        sound, shares = np.isfinite(found.gradient), np.where(found.is_mirrored, MIRRORED, ONE_SIDED)
        variances = (shares + bias) * (error / found.offsets) ** 2
        belief.pool(state.centre.z, units[:count][sound], found.gradient[sound], variances[sound])
        tracks.pool_slopes(units, each, shares, state.noise.levels[CONSTRAINTS])
        self._fits, self._was_whole = self._fits + 1, int(sound.sum()) > WHOLE * len(frame)
        self._reach = float(np.median(lengths))
        slopes = np.concatenate([self._gradient[None], tracks.jacobian])
        return Surrogate(slopes, belief.hessian / 2, least_visible_gain=BLUR * error)

    def review(self, state: State, proposal: Proposal, outcome: Outcome) -> Search[Advice | Evidence]:
        n = state.region.n
        self._idle = 0 if min(outcome.gain, proposal.gain) > state.error else self._idle + 1
        is_doubtful = proposal.gain > BROKEN * max(state.error, state.negligible) or not self._was_whole
        self._doubtful = self._idle and self._doubtful + is_doubtful
        self._width.note_step(max(norm(proposal.step), state.resolution))
        if state.noise.is_random:
            self._tracks.move(state.centre.z, self._gradient, self._belief.hessian)
            if not state.outputs.constraints:
                state.publish(float(self._tracks.values[OBJECTIVE]))
        if self._spread:
            if norm(state.centre.z - self._belief.z) < self._spread * math.sqrt(n):
                self._spread *= SHRINK
            if self._is_smooth or self._spread < 1e-4 or state.evaluator.remaining < self._reserve + 2 * n:
                self._spread = self._ripple = 0.0
                state.noise.pass_over(0.0)
                if not state.noise.measured:
                    if (best := state.evaluator.best) and not state.rival:
                        state.adopt(best)
                    return hand_over(Secant(state, float(np.trace(self._belief.hessian)) / n), state)
        elif not (state.noise.measured or state.noise.is_random):
            return hand_over(Secant(state, float(np.trace(self._belief.hessian)) / n), state)
        elif self._idle > (PATIENCE if state.noise.is_random else 3):
            if not state.noise.is_random:
                return Evidence.GAIN_WITHIN_ERROR
            yield from self._update_estimate(state, is_last=True)
            return Evidence.GAIN_NOT_DELIVERED if 2 * self._doubtful > self._idle else Evidence.GAIN_WITHIN_ERROR
        return Advice(self, LEAST_RADIUS * self._reach * state.noise.is_random)

    @property
    def _gradient(self) -> Array:
        """Of the objective, where the last probes were made."""
        return self._belief.gradient - self._multipliers @ self._tracks.jacobian

    def _update_estimate(self, state: State, is_last: bool = False) -> Search[None]:
        evaluator, noise, tracks = state.evaluator, state.noise, self._tracks
        count = (2 + state.region.n // 10) * (1 + bool(noise.levels[CONSTRAINTS].any()))
        if is_last or evaluator.remaining < count + LEAST_FIT:
            count = max(evaluator.reserve + (0 if is_last else evaluator.remaining), count)
        if repeats := (yield from resample(state, count)):
            mean = state.centre.fun
            # Where the value has hardly changed, so has the noise, be it additive or relative.
            if abs(mean - self._level) < 0.3 * abs(mean) + 3 * noise.levels[OBJECTIVE]:
                noise.blend(repeats.variances, kept=0.7)
            else:
                noise.blend(repeats.variances, kept=0.2, fall=min(1.0, abs(mean / (self._level or mean or 1.0))))
            self._level = mean
            tracks.pool_values(state.centre.values, noise.levels**2 / repeats.size)
            state.revalue(Outputs.join(mean, tracks.values[CONSTRAINTS]))
            state.allow_for(np.sqrt(tracks.variances))
            state.publish(float(tracks.values[OBJECTIVE]))

    def _choose_rise(self, state: State) -> float:
        hessian = self._belief.hessian
        if not self._spread:
            return self._width.rise(state, hessian, self._tracks.jacobian if self._fits else None)
        values = np.maximum(np.linalg.eigvalsh(hessian), 1e-300)
        return self._spread**2 * state.region.n * math.exp(np.log(values).mean()) / 2

    def _check(self, state: State, units: Array, found: Differences) -> Search[None]:
        """Probe a few directions at half the width and very narrowly, to measure the ripples and to see them end."""
        chosen = np.flatnonzero(np.isfinite(found.curvatures))[:CHECKED]
        if not chosen.size:
            return
        offsets, slopes = found.offsets[chosen], found.gradient[chosen]
        half = yield from probe_lines(state, state.centre, units[chosen].__getitem__, offsets / 2, Scheme.CENTRAL)
        narrow = yield from probe_lines(
            state, state.centre, units[chosen].__getitem__, np.full(chosen.size, 1e-7), Scheme.FORWARD
        )
        # For independent errors of variance 1, this difference has variance 2.5.
        ripple = math.sqrt(np.nanmean(((half.gradient - slopes) * offsets) ** 2) / 2.5)
        if math.isfinite(ripple):
            self._ripple = math.sqrt(ripple * self._ripple * SHRINK) if self._ripple else ripple
        self._is_smooth = np.nanmean((narrow.gradient - slopes) ** 2) < AGREE**2 * np.nanmean(found.slopes**2)
