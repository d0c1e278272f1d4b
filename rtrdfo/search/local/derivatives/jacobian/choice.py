"""Chooses an estimator of the Jacobian, from a few probes of single variables and from what estimates show."""

from typing import TypeAlias

import numpy as np
from scipy import sparse

from rtrdfo._types import Array, Indices, Mask
from rtrdfo.search.local.derivatives.jacobian.dense import DenseEstimator
from rtrdfo.search.local.derivatives.jacobian.low_rank import LowRankEstimator
from rtrdfo.search.local.derivatives.jacobian.probes import FiniteDifferences
from rtrdfo.search.local.derivatives.jacobian.sparse import SparseEstimator
from rtrdfo.search.local.state import State, norm
from rtrdfo.search.protocol import Search

JacobianEstimator: TypeAlias = DenseEstimator | SparseEstimator

PILOT_VARIABLES = 3  # probed alone, which is enough to tell dense rows from sparse ones
GROUP_TESTING_COST = 14  # probes for each entry of a row, doubled since the tests may be in vain
MIN_SKETCHED_SIZE = 30  # variables; with fewer, neither group testing nor a projection can save much
MAX_AFFORDABLE_SIZE = 200  # variables up to which a few dense rows are better estimated in full
MAX_PLAUSIBLE_DERIVATIVE = 1e3  # times the outputs: a larger change over a scale is more likely noise
MAX_DENSE_ENTRIES = 20_000_000  # of a Jacobian, or 160 MB


def estimate(
    estimator: JacobianEstimator | None, state: State, differences: FiniteDifferences
) -> Search[JacobianEstimator]:
    """Estimates the Jacobian at the centre, and returns the estimator that did so."""
    estimator = estimator or (yield from _choose(state, differences))
    yield from estimator.estimate(state)
    if isinstance(estimator, SparseEstimator) and estimator.dense_share > (0.5 if _is_costly(state) else 0.0):
        estimator = _without_pattern(state, differences)
        yield from estimator.estimate(state)
    return estimator


def reconsider(estimator: JacobianEstimator, state: State, differences: FiniteDifferences) -> JacobianEstimator:
    """Before each later estimate. A full Jacobian shows its pattern for nothing."""
    if isinstance(estimator, LowRankEstimator):
        return DenseEstimator(differences) if estimator.has_outgrown else estimator
    if (
        isinstance(estimator, DenseEstimator)
        and estimator.has_estimated
        and not (state.region.hull.count or differences.coarseness)
    ):
        pattern = sparse.csr_array(estimator.measured.matrix != 0).astype(float)
        longest = int(np.diff(pattern.indptr).max())
        if longest and 3 * (longest + 2) < state.region.dimension:
            return SparseEstimator(differences, state, longest, np.zeros(pattern.shape[0], bool), pattern)
    return estimator


def complete_estimator(
    estimator: JacobianEstimator, state: State, differences: FiniteDifferences
) -> JacobianEstimator | None:
    """An estimator that measures every entry, if the budget and the memory allow one."""
    fits = state.region.n * state.centre.vector.size <= MAX_DENSE_ENTRIES
    return DenseEstimator(differences) if fits and state.evaluator.remaining > 2 * state.region.dimension else None


def _choose(state: State, differences: FiniteDifferences) -> Search[JacobianEstimator]:
    region = state.region
    n = state.region.dimension
    axes = state.rng.permutation(np.setdiff1d(np.arange(region.n), region.hull.dependent))
    axes = axes[: PILOT_VARIABLES if n >= MIN_SKETCHED_SIZE else 1]
    derivatives = yield from _probe_pilots(state, differences, axes)
    has_moved = yield from _find_moved(state, differences, axes, derivatives)
    is_dense = np.asarray(has_moved.all(axis=0) & (axes.size > 1) & (not region.hull.count))
    if state.options.sparsity is not None:
        given = sparse.csr_array(state.options.sparsity[:, region.free])
        pattern = sparse.vstack([sparse.csr_array((state.outputs.constraints, region.n)), given], format="csr")
        counts = np.diff(pattern.indptr)
        is_dense = (is_dense & (counts == 0)) | (2 * counts > n)
        if not is_dense.any() or (_is_costly(state) and not is_dense.all()):
            return SparseEstimator(differences, state, counts[~is_dense].mean(), is_dense, pattern)
    # The median passes over a parameter that many residuals share.
    entries = n if is_dense.all() else n * float(np.median(has_moved[:, ~is_dense].mean(axis=1)))
    may_have_dense_rows = not is_dense.any() or (_is_costly(state) and 2 * is_dense.sum() < is_dense.size)
    if n >= MIN_SKETCHED_SIZE and GROUP_TESTING_COST * max(entries, 2) < n and may_have_dense_rows:
        return SparseEstimator(differences, state, entries, is_dense)
    return _without_pattern(state, differences, (axes, derivatives))


def _find_moved(state: State, differences: FiniteDifferences, axes: Indices, derivatives: Array) -> Search[Mask]:
    """The outputs that each axis moves. Under equalities it is probed again, with only the dependent variables."""
    region = state.region
    widths = differences.widths(state)
    changes = np.nan_to_num(derivatives) * widths[axes, None]
    if region.hull.dependent.size and axes.size > 1:
        steps = region.hull.complete((axes[:, None] == np.arange(region.n)) * widths)
        base = yield from differences.base(state, np.zeros(region.n), float(np.linalg.norm(steps, axis=1).max()))
        again = (yield from differences.along(state, base, steps))[1]
        changes = again if len(again) else changes
    return np.abs(changes) > differences.noise_floor(state)


def _without_pattern(
    state: State, differences: FiniteDifferences, known: tuple[Indices, Array] | None = None
) -> JacobianEstimator:
    n = state.region.dimension
    is_wide = n >= MIN_SKETCHED_SIZE and (_is_costly(state) or 3 * state.centre.vector.size < n)
    return (
        LowRankEstimator(differences)
        if is_wide or state.options.directions is not None
        else DenseEstimator(differences, known)
    )


def _is_costly(state: State) -> bool:
    n = state.region.dimension
    return n > MAX_AFFORDABLE_SIZE or (n >= MIN_SKETCHED_SIZE and state.evaluator.remaining < 3 * n)


def _probe_pilots(state: State, differences: FiniteDifferences, axes: Indices) -> Search[Array]:
    """Derivatives along these axes. Zeros or huge ones may be error, which is then measured."""
    if (state.options.noisy or state.noise.level) and not differences.has_measured:
        yield from differences.measure_error(state)
    derivatives = yield from differences.along_axes(state, axes)
    own = state.objective.outputs
    is_plausible = np.mean(derivatives[:, own] != 0) > 0.9 and np.abs(
        derivatives
    ).max() < MAX_PLAUSIBLE_DERIVATIVE * norm(state.centre.vector)
    if differences.has_measured or is_plausible:
        return derivatives
    if axes.size == 1:  # a second probe, at another width, gives the same derivatives only if the values are clean
        again = yield from differences.along_axes(state, axes, 2.3)
        if norm((again - derivatives)[0, own]) < 1e-3 * norm(again[0, own]):
            return derivatives
    yield from differences.measure_error(state)
    return (yield from differences.along_axes(state, axes)) if differences.coarseness else derivatives
