"""Which constraints contradict each other, and which inequalities are equalities in disguise."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from rtrdfo._types import Array, Indices, Mask, Matrix
from rtrdfo.lp._arguments import Bounds, from_inequalities
from rtrdfo.lp._highs import simplex
from rtrdfo.lp._nearest import decide, nearest, project
from rtrdfo.lp._polyhedron import TOLERANCE, Polyhedron, scale_rows

_THINNEST = 1e-11  # absolute width under which a slab is an equality, in a set whose points are of size 1 or more
_PEELS = 3  # groups of hidden equalities found one at a time, before a linear program finds all the rest


@dataclass(frozen=True, eq=False)
class Conflict:
    """Indices of rows of A, rows of A_eq, lower bounds and upper bounds that no point meets together."""

    rows: Indices
    eq_rows: Indices
    lower: Indices
    upper: Indices


@dataclass(frozen=True, eq=False)
class HiddenEqualities:
    """Indices of the rows of A, lower bounds and upper bounds that every feasible point meets with equality."""

    rows: Indices
    lower: Indices
    upper: Indices


def conflict(
    A: Matrix, b: ArrayLike | None, *, A_eq: Matrix = None, b_eq: ArrayLike | None = None, bounds: Bounds = None
) -> Conflict | None:
    """None if ``A x <= b, A_eq x = b_eq, lower <= x <= upper`` has a solution, else an irreducible conflict.

    Irreducible means that it has a solution once any one member is dropped. A smaller conflict may exist elsewhere.
    """
    region = from_inequalities(A, b, A_eq, b_eq, bounds)
    y = nearest(region, np.zeros(region.n)).certificate
    if y is None:
        return None
    rows, lower, upper = _support(region, y)
    if np.count_nonzero(rows) > 1:
        # With one bound a variable, a vertex of the dual has no smaller dependent subset.
        suspects = replace(
            region.select(rows),
            lower=np.where(lower, region.lower, -np.inf),
            upper=np.where(upper, region.upper, np.inf),
        )
        if (vertex := decide(suspects, np.zeros(region.n)).certificate) is not None:
            y[rows] = vertex
            rows, lower, upper = _support(region, y)
    inequalities = np.count_nonzero(~region.equal)
    return Conflict(*map(np.flatnonzero, (rows[:inequalities], rows[inequalities:], lower, upper)))


def _support(region: Polyhedron, y: Array) -> tuple[Mask, Mask, Mask]:
    """The rows, lower bounds and upper bounds that a certificate combines."""
    slopes = region.slopes(y, everywhere=True)
    return y != 0, slopes > 0, slopes < 0


def hidden_equalities(
    A: Matrix, b: ArrayLike | None, *, A_eq: Matrix = None, b_eq: ArrayLike | None = None, bounds: Bounds = None
) -> HiddenEqualities:
    """Find the inequalities and bounds that are tight over all of ``A x <= b, A_eq x = b_eq, lower <= x <= upper``.

    A slack counts as none under about ``1e-12 (|row|·|x| + |b|) + 1e-11 min(1, max|x|)``, for a row of length 1 at the
    feasible x of least norm. A fixed variable is listed under both bounds. An empty set raises ValueError.
    """
    region = from_inequalities(A, b, A_eq, b_eq, bounds)
    x = nearest(region, np.zeros(region.n)).x
    if x is None:
        raise ValueError("the constraints have no solution; rtrdfo.lp.conflict names those at fault")
    # Rounding that takes x outside one row of a hidden equality leaves slack in the others.
    floor = _THINNEST * min(1.0, np.abs(x).max()) + 100 * region.violations(x).max(initial=0.0)
    local = region.around(x, 1.0)
    rows = region.equal | (local.rhs <= TOLERANCE * region.scales(x) + floor)
    lower, upper = (room <= 2 * TOLERANCE * np.abs(x) + floor for room in (-local.lower, local.upper))
    tight = local.select(rows).bounds_as_rows(lower, upper)
    rows, lower, upper = _narrow((rows, lower, upper), _stuck(tight))
    return HiddenEqualities(*map(np.flatnonzero, (rows & ~region.equal, lower, upper)))


def _stuck(tight: Polyhedron) -> Mask:
    """The rows through one point that no feasible direction leaves.

    Directions can be added and stretched, so one of them gives a slack of 1 to all other rows at once.
    A certificate that there is no such direction combines only rows that are stuck.
    """
    for _ in range(_PEELS):
        answer = project(replace(tight, rhs=np.where(tight.equal, 0.0, -1.0)), np.zeros(tight.n))
        if answer is None:
            break
        if answer.certificate is None:
            return tight.equal
        weights = np.abs(answer.certificate)
        tight = replace(tight, equal=tight.equal | (weights > 1e-6 * weights.max()))
    slacks = scale_rows(sparse.eye_array(tight.m, format="csr"), np.where(tight.equal, 0.0, 1.0))
    cone = replace(
        tight,
        matrix=sparse.hstack([tight.matrix, slacks], format="csr"),
        rhs=np.zeros(tight.m),
        lower=np.concatenate([tight.lower, np.zeros(tight.m)]),
        upper=np.concatenate([tight.upper, np.ones(tight.m)]),
    )
    cost: Array = np.concatenate([np.zeros(tight.n), -np.ones(tight.m)])
    widest = simplex(cost, cone)
    if widest.status != "optimal":
        raise ArithmeticError("the constraints are too ill-conditioned to find hidden equalities; rescale them")
    return widest.x[tight.n :] < 0.5


def _narrow(masks: tuple[Mask, ...], kept: Mask) -> list[Mask]:
    """Apply `kept`, which has one entry for each true entry of the masks in turn."""
    joined = np.concatenate(masks)
    joined[np.flatnonzero(joined)] = kept
    return np.split(joined, np.cumsum([mask.size for mask in masks[:-1]]))
