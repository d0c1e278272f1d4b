"""Quadratic programs by DAQP, nnls and Clarabel."""

import clarabel
import daqp
import numpy as np
from scipy import linalg, optimize, sparse

from rtrdfo._matrices import dense
from rtrdfo.lp._polyhedron import INFINITE, Answer, Polyhedron

ACTIVE_SET_VARIABLES = 400  # above this, DAQP's dense factor costs more than Newton's steps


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


def least_distance(region: Polyhedron) -> Answer:
    """The point of least norm, by Lawson and Hanson's reduction to nnls.

    It is slow, but works by orthogonal factors, so it copes with rows too nearly dependent for the other solvers.
    """
    rows = region.bounds_as_rows(region.lower > -INFINITE, region.upper < INFINITE)
    sides = np.column_stack([dense(rows.matrix), rows.rhs])
    sides = np.vstack([sides, -sides[rows.equal]])
    sides = sides[sides[:, -1] < INFINITE]
    length = 1.0
    for _ in range(3):  # the answer is accurate if it is about `length` long
        scaled = sides / np.append(np.ones(region.n), length)
        scaled /= np.maximum(np.linalg.norm(scaled, axis=1), 1.0)[:, None]
        try:
            weights = optimize.nnls(-scaled.T, np.append(np.zeros(region.n), 1.0), maxiter=10 * len(sides))[0]
        except RuntimeError:  # out of iterations
            break
        active = weights > 0
        x = length * linalg.lstsq(scaled[active, :-1], scaled[active, -1], cond=1e-15, check_finite=False)[0]
        if np.linalg.norm(x) <= 100 * length:
            return Answer("optimal", x)
        length = float(np.linalg.norm(x))
    return Answer("failed")


def interior_point(region: Polyhedron) -> Answer:
    """The point of least norm, by Clarabel, whose time grows gently on large sparse problems."""
    rows = region.bounds_as_rows(region.lower > -INFINITE, region.upper < INFINITE)
    equal, unequal = np.flatnonzero(rows.equal), np.flatnonzero(~rows.equal & (rows.rhs < INFINITE))
    order = np.concatenate([equal, unequal])
    cones = [clarabel.ZeroConeT(equal.size), clarabel.NonnegativeConeT(unequal.size)]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = 1e-11
    hessian = sparse.csc_matrix(sparse.eye_array(region.n))
    matrix = sparse.csc_matrix(rows.matrix[order])
    solution = clarabel.DefaultSolver(hessian, np.zeros(region.n), matrix, rows.rhs[order], cones, settings).solve()
    status = {"Solved": "optimal", "PrimalInfeasible": "infeasible"}.get(str(solution.status).removeprefix("Almost"))
    y = np.zeros(rows.m)
    y[order] = solution.z
    return Answer(status or "failed", np.array(solution.x), y[: region.m])
