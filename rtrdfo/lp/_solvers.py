"""Calls to HiGHS, DAQP and Clarabel. Answers are unchecked, and signed so that ``y >= 0`` on inequalities."""

from typing import NamedTuple

import clarabel
import daqp
import numpy as np
from scipy import optimize, sparse

from rtrdfo._types import Array
from rtrdfo.lp._polyhedron import INFINITE, Polyhedron, dense

_HIGHS_OPTIONS = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
_PIVOTS = 1000  # with more rows and columns than this, an interior point and a crossover reach a vertex sooner
_HIGHS_STATUS = {0: "optimal", 2: "infeasible", 3: "unbounded"}


class Answer(NamedTuple):
    status: str  # "optimal", "infeasible", "unbounded" or "failed"; x and y mean something only for the first
    x: Array = np.empty(0)
    y: Array = np.empty(0)


def simplex(cost: Array, region: Polyhedron) -> Answer:
    """Minimize ``cost·x`` with HiGHS. Both x and y are vertices."""
    matrix = sparse.csr_array(region.matrix)
    # HiGHS drops entries under 1e-9, so a column of tiny ones is measured in larger units.
    peaks = abs(matrix).max(axis=0).toarray().ravel() if region.m else np.ones(region.n)
    units = 1 / np.where((peaks > 0) & (peaks < 1e-6), peaks, 1.0)
    matrix = matrix @ sparse.diags_array(units)
    equal, unequal = region.equal, ~region.equal & (region.rhs < INFINITE)
    rows = matrix[unequal], region.rhs[unequal], matrix[equal], region.rhs[equal]
    bounds = np.column_stack([region.lower / units, region.upper / units])
    method = "highs-ipm" if min(region.m, region.n) > _PIVOTS else "highs"
    # Presolve can fail on rows that nearly cancel, and can take an unbounded problem for an infeasible one.
    for presolve in (True, False):
        result = optimize.linprog(cost * units, *rows, bounds, method, options=_HIGHS_OPTIONS | {"presolve": presolve})
        if result.status == 0:
            y = np.zeros(region.m)
            y[unequal], y[equal] = -result.ineqlin.marginals, -result.eqlin.marginals
            return Answer("optimal", result.x * units, y)
    return Answer(_HIGHS_STATUS.get(result.status, "failed"))


def active_set(region: Polyhedron, tolerance: float) -> Answer:
    """The point of least norm, by DAQP, which holds n-by-n arrays."""
    n = region.n
    upper = np.concatenate([region.upper, region.rhs])
    lower = np.concatenate([region.lower, np.where(region.equal, region.rhs, -np.inf)])
    # Equalities go in as two-sided rows: DAQP rejects dependent ones that are marked as equalities.
    sense = np.zeros(upper.size, np.intc)
    matrix = np.ascontiguousarray(dense(region.matrix))
    x, _, flag, info = daqp.solve(np.eye(n), np.zeros(n), matrix, upper, lower, sense, primal_tol=tolerance)
    return Answer("optimal", x, info["lam"][n:]) if flag == 1 else Answer("failed")


def interior_point(cost: Array, region: Polyhedron, curvature: float = 0.0) -> Answer:
    """Minimize ``cost·x + curvature |x|² / 2`` with Clarabel, whose time grows gently on large sparse problems."""
    rows = region.bounds_as_rows(region.lower > -INFINITE, region.upper < INFINITE)
    equal, unequal = np.flatnonzero(rows.equal), np.flatnonzero(~rows.equal & (rows.rhs < INFINITE))
    order = np.concatenate([equal, unequal])
    cones = [clarabel.ZeroConeT(equal.size), clarabel.NonnegativeConeT(unequal.size)]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = 1e-11
    hessian = sparse.csc_matrix(curvature * sparse.eye_array(region.n))
    matrix = sparse.csc_matrix(rows.matrix[order])
    solution = clarabel.DefaultSolver(hessian, cost, matrix, rows.rhs[order], cones, settings).solve()
    status = str(solution.status).removeprefix("Almost")
    if status != "Solved":
        return Answer({"PrimalInfeasible": "infeasible", "DualInfeasible": "unbounded"}.get(status, "failed"))
    y = np.zeros(rows.m)
    y[order] = solution.z
    return Answer("optimal", np.array(solution.x), y[: region.m])
