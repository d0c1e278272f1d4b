"""Surrogates for noisy and rugged functions: wide mirrored probes, pooled over iterations.

The probes are conjugate under the model's Hessian and all rise by the same amount, so that flat directions get the
long probes that they need.
"""

import math

import numpy as np

from rtrdfo._types import Array
from rtrdfo.search.core.fitter import Advice, Evidence, hand_over
from rtrdfo.search.core.state import State, norm
from rtrdfo.search.core.surrogate import Outcome, Proposal, Surrogate
from rtrdfo.search.measure.differences import Differences, probe_lines
from rtrdfo.search.measure.noise import measure_noise, resample
from rtrdfo.search.models.secant.fitter import Secant
from rtrdfo.search.models.wide.belief import Belief
from rtrdfo.search.protocol import Search

RISE, RISES = 30.0, (3.0, 300.0)  # of a probe at first, and its range, in standard deviations of the noise
BIAS = 0.15  # the squared error from cubic terms that probes may have, over that from noise
LONGEST = 1.0  # a probe moves each variable by about this many units at most
CHECKED = 4  # directions that are probed again at half the width, to see how rough the function is
SHRINK = 0.6  # of the spread, after a step that stays within it
AGREE = 0.3  # wide and narrow slopes that differ by less than this share show that the ripples have ended
POLISH = 0.3  # of the budget is kept for narrow probes
BLUR = 2.0  # a step is refuted if it raises the value by this many errors
PATIENCE = 40  # iterations under noise with no gain that stands above it


class WideProbes:
    def __init__(self, state: State, typical: float, spread: float = 0.0) -> None:
        """`spread` is how far the first probes move each variable, on a rugged function; else the noise sets it."""
        n = state.region.n
        self._belief, self._spread = Belief(state.centre.z, typical), spread
        self._fits = self._idle = 0
        self._reserve = min(POLISH * state.oracle.remaining, 20 * n)
        self._is_smooth = False
        self._rise = RISE
        self._ripple = 0.0
        self._level = state.centre.fun
        self._estimate = state.centre.fun, math.inf  # of the true value at the centre, and its variance

    def fit(self, state: State) -> Search[Surrogate]:
        if state.noise.is_random:
            yield from self._update_estimate(state)
        elif state.noise.measured and abs(state.centre.fun) < abs(self._level) / 30:
            yield from measure_noise(state)
            self._level = state.centre.fun
        frame = self._frame(state)
        count = int(np.clip((state.oracle.remaining - 4) // 2, 1, len(frame)))
        lengths = np.linalg.norm(frame, axis=1)
        expected = np.einsum("ij,jk,ik->i", frame, self._belief.hessian, frame, optimize=True) / lengths**2
        units = frame / lengths[:, None]
        found = yield from probe_lines(state, state.centre, units.__getitem__, lengths[:count], True, expected[:count])
        if self._spread:
            yield from self._check(state, units, found)
        bias = (
            (yield from self._measure_bias(state, units, found)) if state.noise.measured and not self._spread else 0.0
        )
        state.noise.pass_over(self._ripple)
        error = max(state.error, 1e-150)
        self._belief.rescale(units, found, expected[:count], error)
        sound = np.isfinite(found.gradient)
        variances = (np.where(np.isfinite(found.curvatures), 0.5, 10.0) + bias) * (error / found.offsets) ** 2
        self._belief.pool(state.centre.z, units[:count][sound], found.gradient[sound], variances[sound])
        self._fits += 1
        return Surrogate(self._belief.gradient[None], self._belief.hessian / 2, least_visible_gain=BLUR * error)

    def review(self, state: State, proposal: Proposal, outcome: Outcome) -> Search[Advice | Evidence]:
        n = state.region.n
        self._idle = 0 if min(outcome.gain, proposal.gain) > state.error else self._idle + 1
        if state.noise.is_random:
            value, variance = self._estimate
            self._estimate = value - proposal.gain, variance + proposal.gain**2
            state.link.estimate = state.region.to_user(state.centre.z), self._estimate[0]
        if self._spread:
            if norm(state.centre.z - self._belief.z) < self._spread * math.sqrt(n):
                self._spread *= SHRINK
            if self._is_smooth or self._spread < 1e-4 or state.oracle.remaining < self._reserve + 2 * n:
                self._spread = self._ripple = 0.0
                state.noise.pass_over(0.0)
                if not state.noise.measured:
                    if state.oracle.best and not state.rival:
                        state.adopt(state.oracle.best)
                    return hand_over(Secant(state, float(np.trace(self._belief.hessian)) / n), state)
        elif not state.noise.measured:
            return hand_over(Secant(state, float(np.trace(self._belief.hessian)) / n), state)
        elif self._idle > (PATIENCE if state.noise.is_random else 3):
            return Evidence.GAIN_WITHIN_ERROR
        yield from ()
        return Advice(self)

    def _update_estimate(self, state: State) -> Search[None]:
        if (values := (yield from resample(state, 2 + state.region.n // 10))) is not None:
            mean, noise = state.centre.fun, state.noise
            # Where the value has hardly changed, so has the noise, be it additive or relative.
            if abs(mean - self._level) < 0.3 * abs(mean) + 3 * noise.measured:
                noise.blend(values.var(axis=0, ddof=1), kept=0.7)
            else:
                noise.blend(
                    values.var(axis=0, ddof=1), kept=0.2, fall=min(1.0, abs(mean / (self._level or mean or 1.0)))
                )
            self._level = mean
            self._blend_estimate(mean, noise.measured**2 / len(values))

    def _blend_estimate(self, mean: float, variance: float) -> None:
        """Weigh the mean of fresh values against what the earlier ones and the steps since then suggest."""
        value, doubt = self._estimate
        doubt = max(doubt, (mean - value) ** 2 - 4 * variance)
        trust = doubt / (doubt + variance) if 0 < doubt < math.inf else 1.0
        self._estimate = value + trust * (mean - value), trust * variance

    def _frame(self, state: State) -> Array:
        """One probe for each variable. Those near a bound are probed alone, since they can go only one way."""
        region, z, n = state.region, state.centre.z, state.region.n
        values = np.maximum(np.linalg.eigvalsh(self._belief.hessian), 1e-300)
        rise = max(self._rise * state.noise.measured, self._spread**2 * n * math.exp(np.log(values).mean()) / 2)
        longest = LONGEST * math.sqrt(n) * max(1.0, 0.1 * float(np.abs(z - region.origin).max()))
        frame = np.diag(np.minimum(np.sqrt(2 * rise / self._belief.hessian.diagonal()), longest))
        room = np.minimum(z - region.lower, region.upper - z)
        inner = np.flatnonzero(room > 0.3 * frame.diagonal() / math.sqrt(n))
        if inner.size > 1 and (self._fits or self._spread):
            values, vectors = np.linalg.eigh(self._belief.hessian[np.ix_(inner, inner)])
            block = (vectors * np.minimum(np.sqrt(2 * rise / np.maximum(values, 1e-300)), longest)).T
            block = np.linalg.qr(state.rng.standard_normal(block.shape))[0] @ block
            frame[np.ix_(inner, inner)] = np.clip(block, -room[inner], room[inner])
        return frame

    def _check(self, state: State, units: Array, found: Differences) -> Search[None]:
        """Probe a few directions at half the width and very narrowly, to measure the ripples and to see them end."""
        chosen = np.flatnonzero(np.isfinite(found.curvatures))[:CHECKED]
        if not chosen.size:
            return
        offsets, slopes = found.offsets[chosen], found.gradient[chosen]
        half = yield from probe_lines(state, state.centre, units[chosen].__getitem__, offsets / 2, True)
        narrow = yield from probe_lines(
            state, state.centre, units[chosen].__getitem__, np.full(chosen.size, 1e-7), False
        )
        # For independent errors of variance 1, this difference has variance 2.5.
        ripple = math.sqrt(np.nanmean(((half.gradient - slopes) * offsets) ** 2) / 2.5)
        if math.isfinite(ripple):
            self._ripple = math.sqrt(ripple * self._ripple * SHRINK) if self._ripple else ripple
        self._is_smooth = np.nanmean((narrow.gradient - slopes) ** 2) < AGREE**2 * np.nanmean(found.slopes**2)

    def _measure_bias(self, state: State, units: Array, found: Differences) -> Search[float]:
        """The squared error that cubic terms put in a probe, over the noise's. It sets the next probes' width."""
        chosen = np.flatnonzero(np.isfinite(found.curvatures))[: 2 + len(units) // 20]
        if not chosen.size:
            return 0.0
        offsets = found.offsets[chosen]
        double = yield from probe_lines(state, state.centre, units[chosen].__getitem__, 2 * offsets, True)
        # The error of a slope grows as the square of the width. Noise alone gives this difference a variance of 5/8.
        differences = (double.gradient - found.gradient[chosen]) * offsets / state.noise.measured
        differences = differences[np.isfinite(differences) & (double.offsets > 1.5 * offsets)]
        if not differences.size:
            return 0.0
        bias = max(float(np.mean(differences**2)) - 5 / 8, 0.0) / 9
        self._rise = float(np.clip(self._rise * (2 * BIAS / (bias + BIAS)) ** 0.2, *RISES))
        return bias
