"""The largest ball in a polyhedron, within the affine hull of its equalities."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, sparse

from rtrdfo._checks import as_positive, as_vector
from rtrdfo._types import Array, Matrix
from rtrdfo.lp._nearest import nearest, project
from rtrdfo.lp._newton import gram_solver
from rtrdfo.lp._polyhedron import INFINITE, Bounds, Polyhedron, dense, from_inequalities
from rtrdfo.lp._solvers import interior_point, simplex

_FLAT = 1e-10  # a unit row with a shorter part along the hull is constant on it
_DENSE_ENTRIES = 1 << 21  # 16 MB: the largest dense block made from sparse rows
_SIMPLEX_ROWS = 1500  # the simplex method takes a pivot for each row that touches the ball; beyond this, too many
_ZOOM = 1e-5  # a radius under this share of the unit has too few correct digits, and is found again at that scale


@dataclass(frozen=True, eq=False)
class Ball:
    """An empty set has no centre and radius 0. One that holds balls of any size has no centre and radius inf."""

    status: Literal["optimal", "empty", "unbounded"]
    centre: Array | None
    radius: float


def inscribed_ball(
    A: Matrix,
    b: ArrayLike | None,
    *,
    A_eq: Matrix = None,
    b_eq: ArrayLike | None = None,
    bounds: Bounds = None,
    near: ArrayLike | None = None,
    within: float = np.inf,
) -> Ball:
    """The largest ball in ``A x <= b, lower <= x <= upper, |x - near|∞ <= within``, cut by ``A_eq x = b_eq``.

    Fixed variables count as equalities. Hidden equalities do not, and give a radius of 0. Of equally large balls, this
    is the closest to the projection of `near`, which defaults to the origin. The radius is measured afresh from the
    centre.
    """
    within = as_positive("within", within, allow_infinite=True)
    origin = None if near is None else as_vector("near", near)
    region = from_inequalities(A, b, A_eq, b_eq, bounds, None if origin is None else origin.size)
    origin = np.zeros(region.n) if origin is None else origin
    region = replace(
        region, lower=np.maximum(region.lower, origin - within), upper=np.minimum(region.upper, origin + within)
    )
    anchor = None if (region.lower > region.upper).any() else nearest(region, origin).x
    if anchor is None:
        return Ball("empty", None, 0.0)
    widths = _widths(region)
    if not widths.bounds.any():
        return Ball("optimal", anchor, 0.0)
    radius = _largest_radius(region, widths, anchor, min(within, max(1.0, np.abs(anchor).max())))
    if radius == np.inf:
        return Ball("unbounded", None, np.inf)
    centre = _centre(region, widths, anchor, radius) if radius > 0 else anchor
    return Ball("optimal", centre, _clearance(region, widths, centre))


@dataclass(frozen=True)
class _Widths:
    """How much a step of length 1 along the hull can change each unit row, and each variable."""

    rows: Array
    bounds: Array


def _widths(region: Polyhedron) -> _Widths:
    movable = region.lower < region.upper
    rows = region.unit_rows[:, movable]
    normals = sparse.vstack([sparse.csr_array(rows), sparse.eye_array(rows.shape[1])], format="csr")
    lengths = _lengths_along(rows[region.equal], normals)
    lengths[lengths < _FLAT] = 0.0
    bounds = np.zeros(region.n)
    bounds[movable] = lengths[region.m :]
    return _Widths(np.where(region.equal, 0.0, lengths[: region.m]), bounds)


def _lengths_along(equalities: Matrix, normals: Matrix) -> Array:
    """The length of each of the `normals` after projection onto the null space of `equalities`."""
    m, n = equalities.shape
    squares = normals.power(2).sum(axis=1)
    if m * n == 0:
        return np.sqrt(squares)
    if sparse.issparse(equalities) and m * n > _DENSE_ENTRIES:
        solve = gram_solver(equalities)
        unsure = np.flatnonzero(abs(normals) @ abs(equalities).sum(axis=0))
    else:
        equalities = linalg.orth(dense(equalities).T, rcond=_FLAT).T
        solve = np.asarray
        squares -= np.square(normals @ equalities.T).sum(axis=1)
        unsure = np.flatnonzero(squares < 1e-6)  # cancellation has taken their digits
    step = max(1, _DENSE_ENTRIES // 8 // n)
    for start in range(0, unsure.size, step):
        chosen = unsure[start : start + step]
        block = normals[chosen].toarray().T
        for _ in range(2):  # the second pass removes what rounding and the ridge left
            block = block - equalities.T @ solve(equalities @ block)
        squares[chosen] = np.square(block).sum(axis=0)
    return np.sqrt(squares)


def _through(region: Polyhedron, anchor: Array, unit: float) -> Polyhedron:
    """The region around a point that it contains to rounding, moved so as to contain it exactly."""
    local = region.around(anchor, unit)
    return replace(local, rhs=np.where(local.equal, 0.0, np.maximum(local.rhs, 0)))


def _largest_radius(region: Polyhedron, widths: _Widths, anchor: Array, unit: float) -> float:
    radius = _solve_radius(_through(region, anchor, unit), widths)
    if radius is None:
        raise ArithmeticError("the constraints are too ill-conditioned to fit a ball; rescale them")
    for _ in range(2):
        if radius > _ZOOM or (finer := _solve_radius(_through(region, anchor, unit * _ZOOM), widths)) in (None, np.inf):
            break
        radius, unit = finer, unit * _ZOOM
    return radius * unit


def _solve_radius(local: Polyhedron, widths: _Widths) -> float | None:
    """Maximize r over the x that leave a slack of r times its width in every row."""
    lower, upper = local.lower > -INFINITE, local.upper < INFINITE
    rows = local.bounds_as_rows(lower, upper)
    program = rows.with_column(np.concatenate([widths.rows, widths.bounds[lower], widths.bounds[upper]]))
    cost = np.append(np.zeros(local.n), -1.0)
    for solver in (simplex, interior_point) if rows.m <= _SIMPLEX_ROWS else (interior_point, simplex):
        answer = solver(cost, program)
        if answer.status in ("optimal", "unbounded"):
            return answer.x[-1] if answer.status == "optimal" else np.inf
    return None


def _centre(region: Polyhedron, widths: _Widths, anchor: Array, radius: float) -> Array:
    """The nearest point to `anchor` with nearly this clearance: the solver's radius may be a little too large."""
    local = _through(region, anchor, radius)
    for share in (1 - 1e-9, 1 - 1e-6, 1 - 1e-3, 0.5):
        lower, upper = local.lower + share * widths.bounds, local.upper - share * widths.bounds
        core = replace(local, rhs=local.rhs - share * widths.rows, lower=lower, upper=upper)
        step = None if (lower > upper).any() else project(core, np.zeros(core.n))
        if step is not None and (centre := nearest(region, anchor + radius * step).x) is not None:
            return centre
    return anchor


def _clearance(region: Polyhedron, widths: _Widths, centre: Array) -> float:
    slacks = np.concatenate(
        [(region.rhs - region.matrix @ centre) / region.norms, centre - region.lower, region.upper - centre]
    )
    rates = np.concatenate([widths.rows, widths.bounds, widths.bounds])
    return max(0.0, float(np.min(slacks[rates > 0] / rates[rates > 0])))
