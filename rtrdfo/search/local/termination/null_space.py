"""Probes of what a fit's Jacobian cannot judge: variables that do nothing here, and changes that cancel.

A product of two zeros, two equal rates and a unit that is far too short all look like a minimum to a linear model.
"""

import numpy as np

from rtrdfo._types import Array, Indices
from rtrdfo.search.local.linearization import Jacobian
from rtrdfo.search.local.state import State, norm
from rtrdfo.search.local.steps.levenberg_marquardt import Damped
from rtrdfo.search.local.surrogate import GaussNewtonSurrogate
from rtrdfo.search.protocol import Search

FAINT = 1e-5  # of the outputs: a variable that changes them less over a unit has not been seen to matter
SINGULAR = 1e-11  # of the largest curvature, with every column of length 1: a flatter direction is not measured
REACHES = np.logspace(-1, 15, 9)  # units
ASIDE = (1e-1, 1e-2, -1e-1, -1e-2)  # units along a direction that cancels: enough to bend, and little enough to gain


def find_unseen(state: State, surrogate: GaussNewtonSurrogate) -> Indices:
    """The variables that move neither the residuals nor a nonlinear constraint."""
    is_faint = surrogate.fit.jacobian.column_lengths() <= FAINT * norm(state.centre.residuals)
    return np.flatnonzero(is_faint & ~surrogate.jacobian.any(axis=0))


def shorten_units(state: State, jacobian: Jacobian) -> bool:
    """If some columns have grown to dwarf the others, which the trust region then hides. Returns whether any had."""
    lengths = jacobian.column_lengths()
    usual = np.quantile(lengths[lengths > 0], 0.5, method="lower") if lengths.any() else 0.0
    is_long = (FAINT * lengths > usual) & (np.abs(state.centre.z) < FAINT**0.5)
    if is_long.any():
        state.change_units(np.where(is_long, np.maximum(usual / lengths, np.abs(state.centre.z)), 1.0))
    return bool(is_long.any())


def probe_slack(state: State, jacobian: Jacobian, unseen: Indices) -> Search[bool]:
    """Whether the unseen variables matter farther off. Any better point is left in the archive."""
    region, centre, lengths = state.region, state.centre, jacobian.column_lengths()
    is_unseen = np.isin(np.arange(region.n), unseen)
    if (direction := _cancelling(state, jacobian, np.where(is_unseen, 0.0, lengths))) is not None:
        yield from state.evaluator.step(centre.z, [length * direction for length in ASIDE])
    if not is_unseen.any():
        return False
    signs = np.tile(state.rng.choice([-1.0, 1.0], region.n) * is_unseen, (2, 1))
    signs[1, unseen[::2]] *= -1  # which turns the sign of a product of neighbours
    for reach in REACHES:
        steps = region.hull.tangent(reach * np.concatenate([signs, -signs]) * state.rng.uniform(0.5, 1, region.n))
        points = yield from state.evaluator.step(centre.z, steps if reach < 1 else steps[::2])
        floor = FAINT * norm(centre.vector) + 10 * state.noise.level / (norm(centre.residuals) or 1.0)
        if not all(norm(point.vector - centre.vector) <= floor for point in points):
            return True
    return False


def _cancelling(state: State, jacobian: Jacobian, lengths: Array) -> Array | None:
    """A random change of the seen variables that leaves the residuals as they are, if there is one."""
    scales = np.where(lengths > 0, 1 / lengths, 0.0)
    drawn = state.rng.standard_normal((1, lengths.size)) * (lengths > 0)
    (kept,) = Damped(jacobian.scaled(np.ones(len(jacobian.left)), scales)).soften(drawn, SINGULAR)
    direction = state.region.hull.tangent(kept * scales)
    return direction / np.abs(direction).max() if norm(kept) > 1e-2 and direction.any() else None
