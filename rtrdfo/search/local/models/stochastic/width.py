"""How wide the probes are under noise: enough to stand above it, and not so much that cubic terms spoil them."""

import math

import numpy as np

from rtrdfo._types import Array
from rtrdfo.search.local.derivatives.differences import Differences, Scheme, probe_lines
from rtrdfo.search.local.state import State
from rtrdfo.search.problem.outputs import CONSTRAINTS
from rtrdfo.search.protocol import Search

RISE, RISES = 30.0, (3.0, 300.0)  # of a probe at first, and its range, in standard deviations of the noise
BIAS = 0.15  # the squared error from cubic terms that probes may have, over that from noise
FIRST = 0.5  # units; the length of the first probes under constraints, and the most that their noise may ask for
CLEAR = 20.0  # deviations of its noise by which a probe should change a constraint
WARP = 0.03  # of a constraint's slopes: the error from cubic terms that they may have, whatever its multiplier
GROWTH = 1.5  # of the longest probe in one iteration


class Width:
    def __init__(self, state: State) -> None:
        self._rise = RISE
        self._step = 1.0  # the length of the recent steps
        self.longest = FIRST * max(1.0, math.sqrt(state.region.n) / 3) if state.outputs.constraints else math.inf

    def note_step(self, length: float) -> None:
        self._step = max(length, self._step / 2)

    def rise(self, state: State, hessian: Array, jacobian: Array | None) -> float:
        """Each constraint's noise must be small beside its slope, or over a step beside its slack."""
        levels, slack = state.noise.levels[CONSTRAINTS], -state.centre.constraints * state.outputs.is_inequality
        lengths = np.full(levels.size, FIRST)
        if jacobian is not None:
            steepness = np.linalg.norm(jacobian, axis=1) + np.maximum(slack, 0.0) / self._step
            lengths = np.fmin(CLEAR * levels / steepness, FIRST)
        least = float(lengths[levels > 0].max(initial=0.0)) ** 2 / 2 / float(np.mean(1 / hessian.diagonal()))
        return max(self._rise * max(state.error, 1e-150), min(self._rise / RISE, 1.0) * least)

    def measure_bias(self, state: State, units: Array, found: Differences, weights: Array) -> Search[float]:
        """The squared error that cubic terms put in a probe of the outputs' weighted sum, over that from noise."""
        chosen = np.flatnonzero(found.is_mirrored)[: 2 + len(units) // 20]
        if not chosen.size:
            return 0.0
        offsets = found.offsets[chosen]
        rooms = np.array([min(state.region.room(state.centre.z, unit)) for unit in units[chosen]])
        widths = np.where(rooms > 1.5 * offsets, 2.0, 0.5) * offsets
        other = yield from probe_lines(state, state.centre, units[chosen].__getitem__, widths, Scheme.CENTRAL)
        if not (sound := other.is_mirrored).any():
            return 0.0
        # The error of a slope grows as the square of the width.
        ratios, rises = (
            (other.offsets / offsets)[sound],
            ((other.slopes - found.slopes[chosen]) * offsets[:, None])[sound],
        )
        luck, gain = float(np.mean(1 + ratios**-2)) / 2, float(np.mean((1 - ratios**2) ** 2))
        if state.outputs.constraints:
            warps = (np.mean(rises**2, axis=0) - 4 * luck * state.noise.levels**2) / gain
            shares = np.nan_to_num(warps / np.mean(found.rises[0] ** 2, axis=0))[CONSTRAINTS]
            factor = np.clip((WARP**2 / max(shares.max(), 1e-300)) ** 0.25, 1 / GROWTH**2, GROWTH)
            self.longest = float(factor * found.offsets.max() if factor < 1 else min(factor * self.longest, 1e30))
        if not state.noise.measured:
            return 0.0
        bias = max(float(np.mean((rises @ weights / state.noise.measured) ** 2)) - luck, 0.0) / gain
        self._rise = float(np.clip(self._rise * (2 * BIAS / (bias + BIAS)) ** 0.2, *RISES))
        return bias
