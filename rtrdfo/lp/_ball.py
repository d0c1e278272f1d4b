"""The largest ball in a polyhedron, within the affine hull of its equalities."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, sparse

from rtrdfo._checks import as_positive, as_vector
from rtrdfo._matrices import dense
from rtrdfo._types import Array, Matrix
from rtrdfo.lp._arguments import Bounds, from_inequalities
from rtrdfo.lp._highs import simplex
from rtrdfo.lp._nearest import decide, nearest, project
from rtrdfo.lp._newton import gram_solver
from rtrdfo.lp._polyhedron import INFINITE, TOLERANCE, Polyhedron

_FLAT = 1e-10  # a unit row with a shorter part along the hull is constant on it
_DENSE_ENTRIES = 1 << 21  # 16 MB: the largest dense block made from sparse rows
_LIFTED_VARIABLES = 500  # the simplex method takes a pivot for each bound that touches the ball; above this, too many
_QUICK_CUTS = 5  # radii ruled out by any certificate at hand, before those that cut deepest are paid for
_CUTS = 40  # the deepest cuts are Newton's method on a convex function of the radius, and take about five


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
    # Move the rows by their rounding, so that they contain the anchor exactly.
    local = region.around(anchor, 1.0)
    local = replace(local, rhs=np.where(local.equal, 0.0, np.maximum(local.rhs, 0)))
    rounding = TOLERANCE / 500 * region.scales(anchor)
    radius = _ceiling(local, widths, rounding)
    if radius == np.inf:
        return Ball("unbounded", None, np.inf)
    if radius > 0 and local.m > 0 and local.n <= _LIFTED_VARIABLES:
        radius = min(radius, _lifted_ceiling(local, widths, rounding, radius))
    step = _step_to_centre(local, widths, rounding, radius)
    centre = nearest(region, anchor + step).x
    centre = anchor if centre is None else centre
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


def _ceiling(local: Polyhedron, widths: _Widths, rounding: Array) -> float:
    """A radius that no ball exceeds."""
    has_lower, has_upper, has_rhs = local.lower > -INFINITE, local.upper < INFINITE, local.rhs < INFINITE
    if (boxed := has_lower & has_upper & (widths.bounds > 0)).any():
        return np.min((local.upper - local.lower)[boxed] / widths.bounds[boxed]) / 2
    # Balls grow for ever if some direction leaves every row at the rate of its width.
    lower, upper = np.where(has_lower, widths.bounds, -np.inf), np.where(has_upper, -widths.bounds, np.inf)
    growth = replace(local, rhs=-widths.rows, lower=lower, upper=upper).select(has_rhs)
    y = nearest(growth, np.zeros(local.n)).certificate
    if y is None:
        return np.inf
    certificate = np.zeros(local.m)
    certificate[has_rhs] = y
    return _radius_allowed(local, widths, rounding, certificate)


def _lifted_ceiling(local: Polyhedron, widths: _Widths, rounding: Array, ceiling: float) -> float:
    """A ceiling that is nearly always exact, from the linear program in centre and radius. Bounds are rows in it."""
    lower, upper = local.lower > -INFINITE, local.upper < INFINITE
    rows = local.around(np.zeros(local.n), min(ceiling, 1.0)).bounds_as_rows(lower, upper)
    program = rows.with_column(np.concatenate([widths.rows, widths.bounds[lower], widths.bounds[upper]]))
    answer = simplex(np.append(np.zeros(local.n), -1.0), program, primal=True)
    if answer.status != "optimal":
        return np.inf
    return _radius_allowed(local, widths, rounding, local.tidy(answer.y[: local.m]))


def _radius_allowed(local: Polyhedron, widths: _Widths, rounding: Array, y: Array) -> float:
    """The radius beyond which the multipliers y prove that no ball fits. Room within the rows' `rounding` is none."""
    slopes = local.slopes(y, everywhere=True)
    room, rate = y @ local.rhs - slopes @ local.corner(slopes), y @ widths.rows + np.abs(slopes) @ widths.bounds
    if rate == 0:
        return np.inf
    return room / rate if room > np.abs(y) @ rounding else 0.0


def _step_to_centre(local: Polyhedron, widths: _Widths, rounding: Array, radius: float) -> Array:
    """Lower `radius` by certificates until a ball fits (Dinkelbach's method). Return the shortest step to a centre."""
    origin = np.zeros(local.n)
    shortfall = 1e-9  # the centres of the very largest balls are too few to find in floating point
    for cut in range(_CUTS):
        if radius == 0:
            return origin
        trial = radius * (1 - shortfall)
        lower, upper = local.lower / trial + widths.bounds, local.upper / trial - widths.bounds
        core = replace(local, rhs=local.rhs / trial - widths.rows, lower=lower, upper=upper)
        answer = project(core, origin)
        if answer is None or (cut >= _QUICK_CUTS and not answer.feasible):
            with suppress(ArithmeticError):
                answer = decide(core, origin)
                if answer.feasible:
                    answer = project(core, origin, answer.x) or answer
        if answer is None:
            shortfall = min(0.5, 100 * shortfall)
        elif answer.x is not None:
            return trial * answer.x
        elif answer.certificate is not None:
            radius = min(trial, _radius_allowed(local, widths, rounding, answer.certificate))
    raise ArithmeticError("the constraints are too ill-conditioned to fit a ball; rescale them")


def _clearance(region: Polyhedron, widths: _Widths, centre: Array) -> float:
    slacks = np.concatenate([-region.excess(centre) / region.norms, centre - region.lower, region.upper - centre])
    rates = np.concatenate([widths.rows, widths.bounds, widths.bounds])
    return max(0.0, float(np.min(slacks[rates > 0] / rates[rates > 0])))
