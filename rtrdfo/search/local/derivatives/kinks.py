"""Noticing that steps keep failing at a kink, long before a smooth surrogate would give up."""

import numpy as np

from rtrdfo._types import Array
from rtrdfo.search.local.state import State, norm
from rtrdfo.search.local.surrogate import GaussNewtonSurrogate, KrigingSurrogate, Outcome, Proposal, Surrogate
from rtrdfo.search.local.trust_region import POOR
from rtrdfo.search.protocol import Search

HELD_UP = 1e-3  # the radius below which a kink holds up a model of the outputs; above it, the model passes over
FIRST = 5  # poor steps before the first test, if each cost a gradient. The number doubles after every test
HALVINGS = 12  # of the step, over which a jump in the slope must last
LASTING = 6  # the last halvings, over which a smooth bend's jump would fall 64-fold
EVEN = 0.5  # three neighbouring jumps within this factor of each other are a smooth bend
CLEAR = 30.0  # errors by which a jump must stand out


class KinkWatch:
    def __init__(self) -> None:
        self._poor, self._due = 0.0, FIRST

    def watch(self, state: State, surrogate: Surrogate, proposal: Proposal, outcome: Outcome) -> Search[bool]:
        """Whether a kink lies across a poor step."""
        if (
            isinstance(surrogate, GaussNewtonSurrogate)
            or (isinstance(surrogate, KrigingSurrogate) and state.radius > HELD_UP)
            or outcome.ratio > POOR
            or outcome.failure is not None
            or not norm(proposal.step) > state.resolution
        ):
            return False
        self._poor += 1 if surrogate.is_costly else FIRST / (2 * state.region.dimension + 10)
        if self._poor < self._due:
            return False
        self._due *= 2
        return (yield from _has_kink(state, proposal.step))


def _has_kink(state: State, step: Array) -> Search[bool]:
    """Closes in on the largest second difference along a line through the centre."""
    z, (ahead, behind) = state.centre.z, state.region.room(state.centre.z, step)
    ts = np.linspace(-min(behind, 0.37), min(ahead, 1.0), 3)  # lopsided, so that no probe falls on a kink at the centre
    values = np.array([point.values for point in (yield from state.evaluator.step(z, ts[:, None] * step))])
    jumps = []
    for _ in range(HALVINGS):
        middles = (ts[1:] + ts[:-1]) / 2
        points = yield from state.evaluator.step(z, middles[:, None] * step)
        ts, values = (
            np.insert(ts, [1, 2], middles),
            np.insert(values, [1, 2], [point.values for point in points], axis=0),
        )
        bends = np.abs(np.diff(values @ state.outputs.join(1.0, state.multipliers), 2))
        if not bends.max() > CLEAR * state.error or bends.min() > EVEN * bends.max():
            return False
        jumps.append(bends.max() / (ts[1] - ts[0]))
        kept = slice(int(bends.argmax()), int(bends.argmax()) + 3)
        ts, values = ts[kept], values[kept]
    # The jumps of noise and of steps grow as those of a curve fall.
    return bool(1 / 4 < jumps[-1] / jumps[-1 - LASTING] < 4)
