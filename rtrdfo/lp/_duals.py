"""Multipliers as a solver leaves them are right to its tolerance. A proof needs them right to rounding."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy import sparse

from rtrdfo._matrices import row_lengths
from rtrdfo._types import Array
from rtrdfo.lp._newton import gram_solver
from rtrdfo.lp._polyhedron import INFINITE, TOLERANCE, Polyhedron, scale_rows

_NEAR = 1e-6  # a slope under this share of its terms was meant to be zero
_CLEAR = TOLERANCE / 10  # a share that rounding cannot carry to the wrong side


def repairs(region: Polyhedron, y: Array, cost: Array | float = 0.0, *, strict: bool = True) -> Iterator[Array]:
    """Multipliers close to y, for which no slope of ``cost + matrix.T @ y`` may lead down to an infinite bound.

    The rows should be of about equal length. If `strict`, the first try puts each slope clear on the safe side, which
    is possible unless the columns have a positive combination that vanishes. The last try sets those slopes to zero.
    """
    y = region.tidy(y)
    if not strict:
        yield y
    used = y != 0
    columns = (region.matrix if used.all() else region.matrix[used]).T
    columns = sparse.csr_array(columns) if sparse.issparse(columns) else columns
    sizes = row_lengths(columns)
    open_above, open_below = region.upper >= INFINITE, region.lower <= -INFINITE
    safe_side = 1.0 * open_above - open_below
    terms = sizes * np.linalg.norm(y) + np.abs(cost)
    slopes = cost + y @ region.matrix
    near = (open_above | open_below) & (safe_side * slopes < _NEAR * terms) & (sizes > 0)
    if not near.any():
        yield y
        return
    normals = scale_rows(columns[near], 1 / sizes[near])
    is_wide = normals.shape[0] <= normals.shape[1]
    solve = gram_solver(normals if is_wide else normals.T)

    def with_slopes(wanted: Array | float) -> Array:
        change, moved = (wanted - slopes)[near] / sizes[near], y.copy()
        moved[used] += solve(change) @ normals if is_wide else solve(change @ normals)
        return region.tidy(moved)

    if strict:
        yield with_slopes(safe_side * np.maximum(safe_side * slopes, _CLEAR * terms))
        yield y
    yield with_slopes(0.0)


def first_certificate(region: Polyhedron, candidates: Iterable[Array]) -> Array | None:
    """The first of these multipliers that proves the region empty."""
    return next((proof for y in candidates if (proof := region.certificate_from(y)) is not None), None)


def first_bound(region: Polyhedron, candidates: Iterable[Array], cost: Array) -> tuple[float, Array | None]:
    """The first finite lower bound on ``cost·x`` that these multipliers prove, and those that prove it."""
    for y in map(region.tidy, candidates):
        if np.abs(region.corner(region.slopes(y, cost))).max() < INFINITE:
            return region.dual_value(y, cost)[0], y
    return -np.inf, None
