"""The largest ball in the feasible set, and the bounds that rest on its radius."""

import math
import warnings
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from rtrdfo._checks import as_positive, as_vector
from rtrdfo._matrices import dense
from rtrdfo._types import Array, Matrix
from rtrdfo.subproblem._arguments import check_eps, check_model, check_rows
from rtrdfo.subproblem._interior import Ball, feasible_start, pull_inside
from rtrdfo.subproblem._problem import FEASIBILITY, Problem, assemble, length

# The constants of Theorems 6.2.6 and 6.2.9 of the thesis, and the largest eps for which each is derived.
_LINEAR_GAP, _LINEAR_EPS = 18, 0.5
_QUADRATIC_GAP, _QUADRATIC_EPS = 36, 0.1
# ARPACK needs a few more variables than the 20 vectors it keeps.
_MAX_DENSE_NORM = 50


class Repair(NamedTuple):
    """A feasible point, and the most by which the model can differ there from the point that was repaired."""

    x: Array
    bound: float


def fullness(A: object, b: object, *, radius: float = 1.0) -> Ball:
    """The largest ball inside ``{x: A x <= b, |x| <= radius}``. Raises ValueError if that set is empty."""
    rows, limits = check_rows("A", A, "b", b, None)
    if rows is None:
        raise TypeError("A: expected a matrix, got None")
    zero = np.zeros(rows.shape[1])
    problem = assemble(zero, None, as_positive("radius", radius), (None, None), (rows, limits), (None, None))
    with np.errstate(all="ignore"):
        start, proof = feasible_start(problem)
    if proof.bound == math.inf:
        raise ValueError(f"A, b: no point within the radius of {radius} satisfies A x <= b")
    # A conic solver's answer is feasible only to its tolerance, so the radius is measured afresh.
    centres = [centre for centre in (start, _deepest_point(problem)) if centre is not None and problem.admits(centre)]
    if not centres:
        raise ValueError("A, b: found no point that satisfies A x <= b; the set is empty, or too thin to tell")
    return max((Ball(centre, max(_room(problem, centre), 0.0)) for centre in centres), key=lambda ball: ball.radius)


def _room(problem: Problem, centre: Array) -> float:
    return min(problem.depth(centre), problem.radius - length(centre))


def _deepest_point(problem: Problem) -> Array | None:
    import cvxpy

    centre, depth = cvxpy.Variable(len(problem.c)), cvxpy.Variable()
    constraints = [cvxpy.norm(centre) + depth <= 1]
    if (binding := problem.reachable()).any():
        constraints.append(problem.rows[binding] @ centre + depth <= problem.limits[binding] / problem.radius)
    with warnings.catch_warnings(action="ignore"):  # an inaccurate answer is caught by the caller's check
        cvxpy.Problem(cvxpy.Maximize(depth), constraints).solve(solver=cvxpy.CLARABEL)
    return None if centre.value is None else problem.radius * centre.value


def repair(x: object, ball: Ball, c: object, Q: object, A: object, b: object, *, radius: float = 1.0) -> Repair:
    """Make `x` feasible by moving it toward the centre of a feasible `ball`, such as that of `fullness`."""
    c, Q = check_model(c, Q)
    rows = check_rows("A", A, "b", b, len(c))
    problem = assemble(c, Q, as_positive("radius", radius), (None, None), rows, (None, None))
    ball = Ball(as_vector("ball.centre", ball[0], len(c)), as_positive("ball.radius", ball[1]))
    room = _room(problem, ball.centre)
    if room < ball.radius - FEASIBILITY * problem.radius:
        raise ValueError(f"ball: its radius is {ball.radius}, but its centre is only {room} inside the feasible set")
    return Repair(*pull_inside(problem, as_vector("x", x, len(c)), ball))


def gap_bound(c: object, Q: object, *, eps: float, fullness: float, radius: float = 1.0) -> float:
    """The thesis's bound on the value of the tight problem less that of the relaxed one.

    In the unit ball it is ``(18 |c| + 36 |Q|) eps / fullness``: the sum of its Theorems 6.2.6 and 6.2.9.
    """
    c, Q = check_model(c, Q)
    eps, radius = check_eps(eps), as_positive("radius", radius)
    model, largest = ("linear", _LINEAR_EPS) if Q is None else ("quadratic", _QUADRATIC_EPS)
    if eps > largest:
        raise ValueError(f"eps: the bound for a {model} model needs eps <= {largest}, got {eps}")
    if not as_positive("fullness", fullness, allow_zero=True):
        return math.inf
    curvature = 0.0 if Q is None else _spectral_norm(Q)
    return (_LINEAR_GAP * length(c) * radius + _QUADRATIC_GAP * curvature * radius**2) * eps * radius / fullness


def _spectral_norm(Q: Matrix) -> float:
    n = Q.shape[0]
    if n <= _MAX_DENSE_NORM:
        return float(np.linalg.norm(dense(Q), 2))
    start = np.random.default_rng(0).standard_normal(n)
    if not (Q @ start).any():
        return 0.0
    operator = LinearOperator((n, n), matvec=Q.__matmul__, dtype=float)
    return abs(float(eigsh(operator, k=1, v0=start, tol=1e-6, return_eigenvectors=False)[0]))
