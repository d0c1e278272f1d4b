"""Chooses how a fit's Jacobian is bought, from a few probes of single variables and from what purchases show."""

from typing import TypeAlias

import numpy as np
from scipy import sparse

from rtrdfo._types import Array, Indices, Mask
from rtrdfo.search.local.derivatives.jacobian.dense import Dense
from rtrdfo.search.local.derivatives.jacobian.low_rank import Projected
from rtrdfo.search.local.derivatives.jacobian.probes import Prober
from rtrdfo.search.local.derivatives.jacobian.sparse import Sparse
from rtrdfo.search.local.state import State, norm
from rtrdfo.search.protocol import Search

Way: TypeAlias = Dense | Sparse

SAMPLED = 3  # variables
SEARCH_COST = 14  # probes that group testing takes for each entry of a row, doubled since it may be in vain
SMALL = 30  # variables, below which neither that nor a projection can save much
AFFORDABLE = 200  # variables, up to which a few dense rows are better measured whole
PLAUSIBLE = 1e3  # times the residuals: a larger slope over a unit is more likely noise
NUMBERS = 20_000_000  # in a whole dense Jacobian, at most


def buy(way: Way | None, state: State, prober: Prober) -> Search[Way]:
    """Measures the Jacobian at the centre, and returns the way that did so."""
    way = way or (yield from _choose(state, prober))
    yield from way.buy(state)
    if isinstance(way, Sparse) and way.open_share > (0.5 if _is_dear(state) else 0.0):
        way = _without_pattern(state, prober)
        yield from way.buy(state)
    return way


def reconsider(way: Way, state: State, prober: Prober) -> Way:
    """Before each later purchase. A whole Jacobian shows its pattern for nothing."""
    if isinstance(way, Projected):
        return Dense(prober) if way.has_outgrown else way
    if isinstance(way, Dense) and way.has_bought and not (state.region.hull.count or prober.coarseness):
        pattern = sparse.csr_array(way.measured.matrix != 0).astype(float)
        longest = int(np.diff(pattern.indptr).max())
        if longest and 3 * (longest + 2) < state.region.dimension:
            return Sparse(prober, state, longest, np.zeros(pattern.shape[0], bool), pattern)
    return way


def whole(way: Way, state: State, prober: Prober) -> Way | None:
    """A way that measures every entry, if the budget and the memory allow one."""
    fits = state.region.n * state.centre.vector.size <= NUMBERS
    return Dense(prober) if fits and state.evaluator.remaining > 2 * state.region.dimension else None


def _choose(state: State, prober: Prober) -> Search[Way]:
    region, n = state.region, state.region.dimension
    axes = state.rng.permutation(np.setdiff1d(np.arange(region.n), region.hull.dependent))
    axes = axes[: SAMPLED if n >= SMALL else 1]
    slopes = yield from _sample(state, prober, axes)
    has_moved = yield from _find_moved(state, prober, axes, slopes)
    is_dense = np.asarray(has_moved.all(axis=0) & (axes.size > 1) & (not region.hull.count))
    if state.options.sparsity is not None:
        given = sparse.csr_array(state.options.sparsity[:, region.free])
        pattern = sparse.vstack([sparse.csr_array((state.outputs.constraints, region.n)), given], format="csr")
        counts = np.diff(pattern.indptr)
        is_dense = (is_dense & (counts == 0)) | (2 * counts > n)
        if not is_dense.any() or (_is_dear(state) and not is_dense.all()):
            return Sparse(prober, state, counts[~is_dense].mean(), is_dense, pattern)
    # The median passes over a parameter that many residuals share.
    entries = n if is_dense.all() else n * float(np.median(has_moved[:, ~is_dense].mean(axis=1)))
    may_have_dense_rows = not is_dense.any() or (_is_dear(state) and 2 * is_dense.sum() < is_dense.size)
    if n >= SMALL and SEARCH_COST * max(entries, 2) < n and may_have_dense_rows:
        return Sparse(prober, state, entries, is_dense)
    return _without_pattern(state, prober, (axes, slopes))


def _find_moved(state: State, prober: Prober, axes: Indices, slopes: Array) -> Search[Mask]:
    """The outputs that each axis moves. Under equalities it is probed again, with only the dependent variables."""
    region, widths = state.region, prober.widths(state)
    changes = np.nan_to_num(slopes) * widths[axes, None]
    if region.hull.dependent.size and axes.size > 1:
        steps = region.hull.complete((axes[:, None] == np.arange(region.n)) * widths)
        base = yield from prober.base(state, np.zeros(region.n), float(np.linalg.norm(steps, axis=1).max()))
        again = (yield from prober.along(state, base, steps))[1]
        changes = again if len(again) else changes
    return np.abs(changes) > prober.stillness(state)


def _without_pattern(state: State, prober: Prober, known: tuple[Indices, Array] | None = None) -> Way:
    n = state.region.dimension
    is_wide = n >= SMALL and (_is_dear(state) or 3 * state.centre.vector.size < n)
    return Projected(prober) if is_wide or state.options.directions is not None else Dense(prober, known)


def _is_dear(state: State) -> bool:
    n = state.region.dimension
    return n > AFFORDABLE or (n >= SMALL and state.evaluator.remaining < 3 * n)


def _sample(state: State, prober: Prober, axes: Indices) -> Search[Array]:
    """Slopes along these axes. Zeros or huge ones may be error, which is then measured."""
    if state.options.noisy or state.noise.level:
        yield from prober.measure_error(state)
    slopes, own = (yield from prober.along_axes(state, axes)), state.objective.outputs
    is_plausible = np.mean(slopes[:, own] != 0) > 0.9 and np.abs(slopes).max() < PLAUSIBLE * norm(state.centre.vector)
    if prober.has_measured or is_plausible:
        return slopes
    if axes.size == 1:  # a second probe, at another width, gives the same slopes only if the values are clean
        again = yield from prober.along_axes(state, axes, 2.3)
        if norm((again - slopes)[0, own]) < 1e-3 * norm(again[0, own]):
            return slopes
    yield from prober.measure_error(state)
    return (yield from prober.along_axes(state, axes)) if prober.coarseness else slopes
