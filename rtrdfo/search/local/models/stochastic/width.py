"""How wide the probes are under noise: enough to stand above it, and not so much that cubic terms spoil them."""

import math

import numpy as np

from rtrdfo._types import Array
from rtrdfo.search.local.derivatives.differences import Differences, Scheme, probe_lines
from rtrdfo.search.local.state import State
from rtrdfo.search.problem.outputs import CONSTRAINTS
from rtrdfo.search.protocol import Search

INITIAL_RISE = 30.0  # of a probe, in standard deviations of the noise
RISE_RANGE = (3.0, 300.0)  # from barely above the noise to where no bias is gained
TARGET_BIAS = 0.15  # the squared error from cubic terms that probes may have, over that from noise
CONSTRAINED_WIDTH = 0.5  # units; the first probes under constraints, and the longest that their noise asks for
MIN_SIGNAL_TO_NOISE = 20.0  # of a constraint's change over a probe
MAX_CONSTRAINT_BIAS = 0.03  # of a constraint's derivatives, from cubic terms, whatever its multiplier
MAX_WIDTH_GROWTH = 1.5  # of the longest probe in one iteration


class ProbeWidth:
    """Balances the bias of the probes, which it measures at a second width, against their variance."""

    def __init__(self, state: State) -> None:
        self._rise = INITIAL_RISE
        self._step = 1.0  # the length of the recent steps
        self.longest = (
            CONSTRAINED_WIDTH * max(1.0, math.sqrt(state.region.n) / 3) if state.outputs.constraints else math.inf
        )

    def note_step(self, length: float) -> None:
        self._step = max(length, self._step / 2)

    def rise(self, state: State, hessian: Array, jacobian: Array | None) -> float:
        """Each constraint's noise must be small beside its change over a probe, or over a step beside its slack."""
        levels = state.noise.levels[CONSTRAINTS]
        slack = -state.centre.constraints * state.outputs.is_inequality
        lengths = np.full(levels.size, CONSTRAINED_WIDTH)
        if jacobian is not None:
            gradient_norm = np.linalg.norm(jacobian, axis=1) + np.maximum(slack, 0.0) / self._step
            lengths = np.fmin(MIN_SIGNAL_TO_NOISE * levels / gradient_norm, CONSTRAINED_WIDTH)
        least = float(lengths[levels > 0].max(initial=0.0)) ** 2 / 2 / float(np.mean(1 / hessian.diagonal()))
        return max(self._rise * max(state.error, 1e-150), min(self._rise / INITIAL_RISE, 1.0) * least)

    def measure_bias(self, state: State, directions: Array, found: Differences, weights: Array) -> Search[float]:
        """The squared error that cubic terms put in a probe of the outputs' weighted sum, over that from noise."""
        chosen = np.flatnonzero(found.is_mirrored)[: 2 + len(directions) // 20]
        if not chosen.size:
            return 0.0
        offsets = found.offsets[chosen]
        rooms = np.array([min(state.region.room(state.centre.z, direction)) for direction in directions[chosen]])
        widths = np.where(rooms > 1.5 * offsets, 2.0, 0.5) * offsets
        other = yield from probe_lines(state, state.centre, directions[chosen].__getitem__, widths, Scheme.CENTRAL)
        if not (is_valid := other.is_mirrored).any():
            return 0.0
        # The bias of a central difference grows as the square of the width.
        ratios = (other.offsets / offsets)[is_valid]
        rises = ((other.derivatives - found.derivatives[chosen]) * offsets[:, None])[is_valid]
        chance = float(np.mean(1 + ratios**-2)) / 2
        sensitivity = float(np.mean((1 - ratios**2) ** 2))
        if state.outputs.constraints:
            warps = (np.mean(rises**2, axis=0) - 4 * chance * state.noise.levels**2) / sensitivity
            shares = np.nan_to_num(warps / np.mean(found.rises[0] ** 2, axis=0))[CONSTRAINTS]
            factor = np.clip(
                (MAX_CONSTRAINT_BIAS**2 / max(shares.max(), 1e-300)) ** 0.25, 1 / MAX_WIDTH_GROWTH**2, MAX_WIDTH_GROWTH
            )
            self.longest = float(factor * found.offsets.max() if factor < 1 else min(factor * self.longest, 1e30))
        if not state.noise.measured:
            return 0.0
        bias = max(float(np.mean((rises @ weights / state.noise.measured) ** 2)) - chance, 0.0) / sensitivity
        self._rise = float(np.clip(self._rise * (2 * TARGET_BIAS / (bias + TARGET_BIAS)) ** 0.2, *RISE_RANGE))
        return bias
