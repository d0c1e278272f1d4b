"""Central differences along the principal axes of a fit's covariance, about one standard deviation wide.

An integrator that chooses its steps is smooth only between jumps, so narrow differences can be far from the slopes that
matter for the standard errors. These differences check them, and replace them where they are wrong.
"""

import math
from typing import NamedTuple

import numpy as np

from rtrdfo._types import Array
from rtrdfo.search.local.derivatives.jacobian.probes import MAX_FIT_WIDTH, FiniteDifferences
from rtrdfo.search.local.state import EPS, State, norm
from rtrdfo.search.protocol import Search

MAX_CHECKED_SIZE = 30  # variables; a check costs as much as a whole Jacobian
MIN_SINGULAR_VALUE = 1e-6  # with columns of length 1: a flatter direction is left to the probes of the null space
CHECK_WIDTH = 0.3  # standard deviations
WIDTHS = 1.5 ** np.arange(7)  # standard deviations; they grow until two in a row agree
CONFIRMED = 0.05  # the relative change of any standard error, within which narrow differences stand
SETTLED = 0.15  # the same, between two wide measurements
UNEXPLAINED = 0.25  # of a discrepancy, that may be left by extrapolation; a jump leaves at least a half
CLEAR = 3.0  # errors of a Jacobian by which its least singular value must stand out
RESERVE = 10  # evaluations that a check leaves for the end of the fit


class Check(NamedTuple):
    is_confirmed: bool
    wide: Array | None = None  # the Jacobian that takes the place of the one that was checked
    width: float = 0.0  # of its differences


def standard_deviation(state: State) -> float:
    """Of one residual, as the residuals show it."""
    return norm(state.centre.residuals) / math.sqrt(state.centre.residuals.size - state.region.n)


def can_check(state: State, matrix: Array) -> bool:
    """Whether the fit has a covariance, with no limits but bounds, and the budget has room."""
    n = state.region.n
    is_plain = state.region.is_box and not (state.outputs.constraints or state.hidden_rows or state.noise.is_random)
    if not (is_plain and n <= MAX_CHECKED_SIZE and n < len(matrix) and state.evaluator.remaining > 4 * n + RESERVE):
        return False
    return state.centre.fun > 0 and _least_singular_value(matrix) > MIN_SINGULAR_VALUE


def check(state: State, differences: FiniteDifferences, matrix: Array) -> Search[Check]:
    """Narrow differences stand if wider ones agree, unless their own error hides a direction."""
    is_resolved = not differences.coarseness or _least_singular_value(matrix) > CLEAR * differences.accuracy
    if is_resolved and (yield from _is_smooth(state, differences, matrix)):
        return Check(True)
    for width in WIDTHS.tolist():
        if state.evaluator.remaining < 2 * state.region.n + RESERVE:
            break
        if (wide := (yield from measure_widely(state, differences, matrix, width))) is None:
            break
        if width > WIDTHS[0] and _mismatch(matrix, wide) <= SETTLED:
            return Check(True, (matrix + wide) / 2, width)
        matrix = wide
    return Check(False)


def _is_smooth(state: State, differences: FiniteDifferences, matrix: Array) -> Search[bool]:
    """Curvature also parts wide differences from narrow ones, but Richardson's extrapolation takes that out."""
    axes = CHECK_WIDTH * _find_axes(state, matrix)
    if (far := (yield from _measure(state, differences, axes))) is None or _mismatch(matrix, far) <= CONFIRMED:
        return far is not None
    if (near := (yield from _measure(state, differences, axes / 3))) is None:
        return False
    slopes, at_far, at_zero = (
        np.linalg.norm(each @ axes.T, axis=0) for each in (matrix, far - matrix, (3 * near - far) / 2 - matrix)
    )
    return bool((at_zero <= np.maximum(CONFIRMED * slopes, UNEXPLAINED * at_far)).all())


def measure_widely(state: State, differences: FiniteDifferences, matrix: Array, width: float) -> Search[Array | None]:
    """A Jacobian along the axes that `matrix` suggests, or None if too many probes fail or show no change."""
    axes = _find_axes(state, matrix, width)
    return (yield from _measure(state, differences, np.concatenate([axes, -axes])))


def _find_axes(state: State, matrix: Array, width: float = 1.0) -> Array:
    """Rows of `width` standard deviations. A variable on a bound is an axis of its own, and none reaches far."""
    z = state.centre.z
    lengths = np.linalg.norm(matrix, axis=0)
    is_free = (state.region.lower < z) & (z < state.region.upper)
    axes = np.eye(z.size)
    if is_free.any():
        _, values, right = np.linalg.svd(matrix[:, is_free] / lengths[is_free], full_matrices=False)
        axes[np.ix_(is_free, is_free)] = right / values[:, None]
    axes *= width * standard_deviation(state) / lengths
    reach = MAX_FIT_WIDTH * math.sqrt(width)  # it grows too, so that no measurement repeats the last
    return axes / np.maximum(np.abs(axes).max(axis=1, keepdims=True) / reach, 1.0)


def _measure(state: State, differences: FiniteDifferences, steps: Array) -> Search[Array | None]:
    """The least-squares Jacobian of the changes over these steps. Opposite steps cancel the curvature."""
    taken, changes = yield from differences.along(state, state.centre, steps)
    lengths = np.linalg.norm(taken, axis=1, keepdims=True)
    slopes, _, rank, _ = np.linalg.lstsq(taken / lengths, changes / lengths)
    return slopes.T if rank == len(slopes) and _least_singular_value(slopes.T) > EPS * len(changes.T) else None


def _least_singular_value(matrix: Array) -> float:
    """With columns of length 1."""
    lengths = np.linalg.norm(matrix, axis=0)
    is_regular = lengths.all() and np.isfinite(lengths).all()
    return float(np.linalg.svd(matrix / lengths, compute_uv=False)[-1]) if is_regular else 0.0


def _mismatch(old: Array, new: Array) -> float:
    """The largest logarithm of the ratio of the standard errors that the two give to a combination of variables."""
    factor = np.linalg.qr(old).R
    return float(np.abs(np.log(np.linalg.svd(np.linalg.solve(factor.T, new.T), compute_uv=False))).max())
