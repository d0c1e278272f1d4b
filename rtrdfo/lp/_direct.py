"""Any point of a polyhedron, or a certificate, without a sketch: each shape of system goes to its quickest solver."""

import numpy as np
from scipy import optimize, sparse

from rtrdfo._matrices import row_lengths
from rtrdfo._types import Array, Mask
from rtrdfo.lp._duals import first_certificate, repairs
from rtrdfo.lp._highs import simplex
from rtrdfo.lp._nearest import Nearest, decide, project
from rtrdfo.lp._polyhedron import INFINITE, Answer, Polyhedron

_APART = 1e-12  # a residual of nnls above this share of the right-hand side is more than rounding


def settle(region: Polyhedron) -> Nearest:
    """A checked point, not the nearest to anything, or a checked certificate."""
    region = region.compact()
    start = region.clip(np.zeros(region.n))
    unit = region.violations(start).max(initial=0.0)
    if unit == 0:
        return Nearest(start)
    local, guess = region.around(start, unit), Answer("failed")
    if sparse.issparse(region.matrix):
        guess = simplex(np.zeros(region.n), local, solvable=False)
    elif is_conic(region):
        guess = fit_in_cone(local)
    if guess.status == "infeasible" and guess.y.size:
        certificate = first_certificate(region, (y / region.norms for y in repairs(local, guess.y)))
        if certificate is not None:
            return Nearest(None, certificate)
    if guess.x.size:
        start = region.clip(start + unit * guess.x)
    if region.contains(start):
        return Nearest(start)
    return (project(region, start) if guess.status != "infeasible" else None) or decide(region, start)


def is_conic(region: Polyhedron) -> bool:
    """Whether no variable has two bounds, and slack variables would not outnumber the others by far."""
    boxed = (region.lower > -INFINITE) & (region.upper < INFINITE) & (region.lower < region.upper)
    return not boxed.any() and int(np.count_nonzero(~region.equal)) <= 2 * region.n


def fit_in_cone(region: Polyhedron) -> Answer:
    """Minimize the violations of a dense conic system by nnls. Where they remain, they are the multipliers y."""
    has_lower, has_upper = region.lower > -INFINITE, region.upper < INFINITE
    corner = np.where(has_lower, region.lower, np.where(has_upper, region.upper, 0.0))
    rising, falling = ~has_upper, ~has_lower
    rows = region.rhs < INFINITE
    matrix = region.matrix if rows.all() else region.matrix[rows]
    target = region.rhs[rows] - matrix @ corner
    generators = _generators(matrix, region.equal[rows], rising, falling)
    if not generators.size:  # nnls cannot take an empty matrix
        return Answer("failed")
    sizes = row_lengths(generators.T)
    sizes[sizes == 0] = 1.0
    try:
        weights = optimize.nnls(generators / sizes, target)[0] / sizes
    except RuntimeError:  # out of iterations
        return Answer("failed")
    up, down, _ = np.split(weights, np.cumsum([rising.sum(), falling.sum()]))
    corner[rising] += up
    corner[falling] -= down
    y = np.zeros(region.m)
    y[rows] = generators @ weights - target
    if np.abs(y).max() > _APART * np.abs(target).max():
        return Answer("infeasible", corner, y)
    return Answer("optimal", corner)


def _generators(matrix: Array, equal: Mask, rising: Mask, falling: Mask) -> Array:
    if equal.all() and rising.all() and not falling.any():
        return matrix
    slacks = np.arange(equal.size)[:, None] == np.flatnonzero(~equal)
    return np.hstack([matrix[:, rising], -matrix[:, falling], slacks])
