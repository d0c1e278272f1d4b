"""Multipliers as a solver leaves them are right to its tolerance. A proof needs them right to rounding."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from rtrdfo._types import Array
from rtrdfo.lp._newton import gram_solver
from rtrdfo.lp._polyhedron import INFINITE, TOLERANCE, Polyhedron, lengths, scale_rows

_NEAR = 1e-7  # a slope under this share of its terms was meant to be zero
_CLEAR = TOLERANCE / 10  # and is set to this share, which rounding cannot carry to the wrong side


def sharpen(region: Polyhedron, y: Array, cost: Array | float = 0.0) -> Array:
    """Move y a little, so that no slope of ``cost + matrix.T @ y`` leads down to an infinite bound."""
    y = region.tidy(y)
    used = y != 0
    if not used.any():
        return y
    columns = (region.matrix if used.all() else region.matrix[used]).T
    columns = sparse.csr_array(columns) if sparse.issparse(columns) else columns
    sizes = lengths(columns)
    open_above, open_below = region.upper >= INFINITE, region.lower <= -INFINITE
    safe_side = 1.0 * open_above - open_below
    terms = sizes * np.linalg.norm(y) + np.abs(cost)
    slopes = cost + y @ region.matrix
    near = (open_above | open_below) & (safe_side * slopes < _NEAR * terms) & (sizes > 0)
    if not near.any():
        return y
    wanted = (safe_side * np.maximum(safe_side * slopes, _CLEAR * terms) - slopes)[near] / sizes[near]
    normals = scale_rows(columns[near], 1 / sizes[near])
    if normals.shape[0] <= normals.shape[1]:
        y[used] += gram_solver(normals)(wanted) @ normals
    else:
        y[used] += gram_solver(normals.T)(wanted @ normals)
    return region.tidy(y)


def certificate_near(region: Polyhedron, y: Array) -> Array | None:
    """A checked certificate close to the multipliers y of the unit rows, if one is found."""
    sharp = region.certificate_from(sharpen(replace(region, matrix=region.unit_rows), y) / region.norms)
    return region.certificate_from(y / region.norms) if sharp is None else sharp


def bound_near(region: Polyhedron, y: Array, cost: Array) -> tuple[float, Array]:
    """A lower bound on ``cost·x``, which may be -inf, and the multipliers close to y that prove it."""
    sharp = sharpen(replace(region, matrix=region.unit_rows), y * region.norms, cost) / region.norms
    candidates = sharp, region.tidy(y)
    return max(((region.dual_value(y, cost)[0], y) for y in candidates), key=lambda pair: pair[0])
