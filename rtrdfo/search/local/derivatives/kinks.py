"""Noticing that steps keep failing at a kink, long before a smooth surrogate would give up."""

import numpy as np

from rtrdfo._types import Array
from rtrdfo.search.local.state import State, norm
from rtrdfo.search.local.surrogate import GaussNewtonSurrogate, KrigingSurrogate, Outcome, Proposal, Surrogate
from rtrdfo.search.local.trust_region import POOR_RATIO
from rtrdfo.search.protocol import Search

MAX_KRIGING_KINK_RADIUS = 1e-3  # above it, a kriging model smooths over a kink
POOR_STEPS_BEFORE_TEST = 5  # if each cost a gradient. The number doubles after every test
BISECTIONS = 12  # of the step, over which a jump in the derivative must last
LASTING_BISECTIONS = 6  # the last ones, over which the jump of a smooth function would fall 64-fold
SMOOTH_JUMP_RATIO = 0.5  # three neighbouring jumps within this factor of each other are a smooth curve
MIN_SIGNAL_TO_NOISE = 30.0  # of a jump


class KinkDetector:
    """Counts poor steps, and now and then bisects one of them for a jump in the derivative."""

    def __init__(self) -> None:
        self._poor = 0.0
        self._due = POOR_STEPS_BEFORE_TEST

    def watch(self, state: State, surrogate: Surrogate, proposal: Proposal, outcome: Outcome) -> Search[bool]:
        """Whether a kink lies across a poor step."""
        if (
            isinstance(surrogate, GaussNewtonSurrogate)
            or (isinstance(surrogate, KrigingSurrogate) and state.radius > MAX_KRIGING_KINK_RADIUS)
            or outcome.ratio > POOR_RATIO
            or outcome.failure is not None
            or not norm(proposal.step) > state.resolution
        ):
            return False
        self._poor += 1 if surrogate.is_costly else POOR_STEPS_BEFORE_TEST / (2 * state.region.dimension + 10)
        if self._poor < self._due:
            return False
        self._due *= 2
        return (yield from _has_kink(state, proposal.step))


def _has_kink(state: State, step: Array) -> Search[bool]:
    """Closes in on the largest second difference along a line through the centre."""
    z = state.centre.z
    (ahead, behind) = state.region.room(state.centre.z, step)
    ts = np.linspace(-min(behind, 0.37), min(ahead, 1.0), 3)  # lopsided, so that no probe falls on a kink at the centre
    values = np.array([point.values for point in (yield from state.evaluator.step(z, ts[:, None] * step))])
    jumps = []
    for _ in range(BISECTIONS):
        middles = (ts[1:] + ts[:-1]) / 2
        points = yield from state.evaluator.step(z, middles[:, None] * step)
        ts = np.insert(ts, [1, 2], middles)
        values = np.insert(values, [1, 2], [point.values for point in points], axis=0)
        second_derivatives = np.abs(np.diff(values @ state.outputs.join(1.0, state.multipliers), 2))
        if (
            not second_derivatives.max() > MIN_SIGNAL_TO_NOISE * state.error
            or second_derivatives.min() > SMOOTH_JUMP_RATIO * second_derivatives.max()
        ):
            return False
        jumps.append(second_derivatives.max() / (ts[1] - ts[0]))
        kept = slice(int(second_derivatives.argmax()), int(second_derivatives.argmax()) + 3)
        ts = ts[kept]
        values = values[kept]
    # The jumps of noise and of steps grow as those of a curve fall.
    return bool(1 / 4 < jumps[-1] / jumps[-1 - LASTING_BISECTIONS] < 4)
