"""Linear and integer programs by HiGHS. SciPy's wrapper is no use here: it cannot stop HiGHS starting threads."""

import threading

import highspy
import numpy as np
from scipy import sparse

from rtrdfo._types import Array, Mask
from rtrdfo.lp._polyhedron import Answer, Polyhedron

_OPTIONS = {
    "output_flag": False,
    "threads": 1,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,  # the least allowed; smaller entries are dropped
}
_PIVOTS = 400  # with more rows and columns than this, an interior point and a crossover reach a vertex sooner
_DENSE_PIVOTS = 1000
_STATUS = {
    "kOptimal": "optimal",
    "kInfeasible": "infeasible",
    "kUnbounded": "unbounded",
    "kUnboundedOrInfeasible": "unbounded",
    "kTimeLimit": "time limit",
}


def simplex(cost: Array, region: Polyhedron, *, primal: bool = False, solvable: bool = True) -> Answer:
    """Minimize ``cost·x``. Both x and y are vertices. The `primal` method pays where a solution is at hand.

    If the program is known to be `solvable`, any other answer is a failure, and is tried again.
    """
    matrix = sparse.csr_array(region.matrix)
    # Tolerances are absolute, so a column of tiny entries is measured in larger units.
    peaks = np.zeros(region.n)
    np.maximum.at(peaks, matrix.indices, np.abs(matrix.data))
    units = 1 / np.where((peaks > 0) & (peaks < 1e-6), peaks, 1.0)
    matrix = sparse.csr_array((matrix.data * units[matrix.indices], matrix.indices, matrix.indptr), shape=matrix.shape)
    scaled = Polyhedron(matrix, region.rhs, region.equal, region.lower / units, region.upper / units)
    is_dense = matrix.nnz > 0.2 * region.m * region.n
    solver = "ipm" if min(region.m, region.n) > (_DENSE_PIVOTS if is_dense or primal else _PIVOTS) else "simplex"
    # Presolve gains nothing on dense rows. It can fail on rows that nearly cancel.
    for presolve in ("off", "on") if is_dense else ("on", "off"):
        answer = solve(cost * units, scaled, solver=solver, presolve=presolve, simplex_strategy=4 if primal else 1)
        if answer.status == "optimal":
            return Answer("optimal", answer.x * units, answer.y)
        if answer.status != "failed" and not solvable:
            break
    return answer


def solve(cost: Array, region: Polyhedron, integers: Mask | None = None, **options: str | float) -> Answer:
    """One run of HiGHS, with its own names for the `options`."""
    highs = highspy.Highs()
    for name, value in (_OPTIONS | options).items():
        highs.setOptionValue(name, value)
    matrix = sparse.csr_array(region.matrix)
    shape = region.n, region.m, matrix.nnz, int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize), 0.0
    sides = region.lower, region.upper, np.where(region.equal, region.rhs, -np.inf), region.rhs
    entries = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data
    kinds = np.zeros(region.n, np.int32) if integers is None else integers.astype(np.int32)
    if highs.passModel(*shape, cost, *sides, *entries, kinds) == highspy.HighsStatus.kError:
        return Answer("failed")
    # HiGHS keeps a pool for each calling thread, and refuses another size. So leave none, and use one left by others.
    if highs.run() == highspy.HighsStatus.kError and highs.getModelStatus() == highspy.HighsModelStatus.kNotset:
        highs.setOptionValue("threads", 0)
        highs.run()
    elif threading.active_count() == 1:  # its maintainers warn against this while another thread may be solving
        highspy.Highs.resetGlobalScheduler(True)
    status = _STATUS.get(highs.getModelStatus().name, "failed")
    solution = highs.getSolution()
    if status != "optimal":  # a limit on branch and bound may leave a point that is feasible, if not the best
        return Answer(status, np.array(solution.col_value if integers is not None and solution.value_valid else []))
    return Answer(status, np.array(solution.col_value), -np.array(solution.row_dual))
