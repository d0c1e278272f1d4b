"""Probes of what a fit's Jacobian cannot judge: variables that do nothing here, and changes that cancel.

A product of two zeros, two equal rates and a scale that is far too short all look like a minimum to a linear model.
"""

import numpy as np

from rtrdfo._types import Array, Indices
from rtrdfo.search.local.linearization import Jacobian
from rtrdfo.search.local.state import State, norm
from rtrdfo.search.local.steps.levenberg_marquardt import LevenbergMarquardt
from rtrdfo.search.local.surrogate import GaussNewtonSurrogate
from rtrdfo.search.protocol import Search

MIN_EFFECT = 1e-5  # of the outputs: a variable that changes them less over a unit has not been seen to matter
SINGULAR_CURVATURE = 1e-11  # of the largest, with every column of length 1: a flatter direction is in the null space
DISTANT_PROBES = np.logspace(-1, 15, 9)  # units, over which a variable that does nothing here may begin to matter
NULL_SPACE_PROBES = (1e-1, 1e-2, -1e-1, -1e-2)  # units: enough to show a saddle's curvature


def find_inactive(state: State, surrogate: GaussNewtonSurrogate) -> Indices:
    """The variables that move neither the residuals nor a nonlinear constraint."""
    is_negligible = surrogate.fit.jacobian.column_lengths() <= MIN_EFFECT * norm(state.centre.residuals)
    return np.flatnonzero(is_negligible & ~surrogate.jacobian.any(axis=0))


def shorten_scales(state: State, jacobian: Jacobian) -> bool:
    """If some columns have grown to dwarf the others, which the trust region then hides. Returns whether any had."""
    lengths = jacobian.column_lengths()
    usual = np.quantile(lengths[lengths > 0], 0.5, method="lower") if lengths.any() else 0.0
    is_long = (MIN_EFFECT * lengths > usual) & (np.abs(state.centre.z) < MIN_EFFECT**0.5)
    if is_long.any():
        state.change_scales(np.where(is_long, np.maximum(usual / lengths, np.abs(state.centre.z)), 1.0))
    return bool(is_long.any())


def probe_null_space(state: State, jacobian: Jacobian, inactive: Indices) -> Search[bool]:
    """Whether the inactive variables matter farther off. Any better point is left in the archive."""
    region = state.region
    centre = state.centre
    lengths = jacobian.column_lengths()
    is_inactive = np.isin(np.arange(region.n), inactive)
    if (direction := _cancelling(state, jacobian, np.where(is_inactive, 0.0, lengths))) is not None:
        yield from state.evaluator.step(centre.z, [length * direction for length in NULL_SPACE_PROBES])
    if not is_inactive.any():
        return False
    signs = np.tile(state.rng.choice([-1.0, 1.0], region.n) * is_inactive, (2, 1))
    signs[1, inactive[::2]] *= -1  # which turns the sign of a product of neighbours
    for reach in DISTANT_PROBES:
        steps = region.hull.tangent(reach * np.concatenate([signs, -signs]) * state.rng.uniform(0.5, 1, region.n))
        points = yield from state.evaluator.step(centre.z, steps if reach < 1 else steps[::2])
        floor = MIN_EFFECT * norm(centre.vector) + 10 * state.noise.level / (norm(centre.residuals) or 1.0)
        if not all(norm(point.vector - centre.vector) <= floor for point in points):
            return True
    return False


def _cancelling(state: State, jacobian: Jacobian, lengths: Array) -> Array | None:
    """A random change of the other variables that leaves the residuals as they are, if there is one."""
    scales = np.where(lengths > 0, 1 / lengths, 0.0)
    drawn = state.rng.standard_normal((1, lengths.size)) * (lengths > 0)
    (kept,) = LevenbergMarquardt(jacobian.scaled(np.ones(len(jacobian.left)), scales)).soften(drawn, SINGULAR_CURVATURE)
    direction = state.region.hull.tangent(kept * scales)
    return direction / np.abs(direction).max() if norm(kept) > 1e-2 and direction.any() else None
