"""The few conic problems that this package poses over a caller's convex set. All use of cvxpy is here."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from rtrdfo._types import Array, Matrix

Restriction: TypeAlias = Callable[[Any], Any]  # from a cvxpy vector to a constraint or a list of them

_OPTIONS = {"max_threads": 1, "tol_feas": 1e-10, "tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10}
_SOLVED = "optimal", "optimal_inaccurate"  # the second is common at these tolerances, so the error is measured
_WORST_PRIMAL, _WORST_DUAL = 1e-7, 1e-5  # residuals of an answer that is accepted
_SHARP = 1e-7  # an error under this, beside the data, is not worth a second solve
_MARGIN = 10  # times the measured error is taken off a lower bound
_WIDEST_UNITS = 1e8  # a column this much shorter than the others may be rounding error


class _Outcome(NamedTuple):
    status: str
    error: float = math.inf  # of the optimal value


class Closest(NamedTuple):
    """The x of the set that minimizes ``|Ax - b|``. For every x of the set, ``normal @ (b - Ax) >= bound``."""

    x: Array
    bound: float
    normal: Array


def data_scale(A: Matrix, b: Array) -> float:
    """What a residual is measured against: the length of b or, if that is 0, of a typical column of A."""
    return float(np.linalg.norm(b)) or _column_length(A)


def _column_length(A: Matrix) -> float:
    return float(np.linalg.norm(A.data if sparse.issparse(A) else A)) / math.sqrt(A.shape[1]) or 1.0


def _holds(node: Any, kind: type) -> bool:
    """Also inside an indicator or a partly solved problem, whose arguments are constraints."""
    parts = node if isinstance(node, list | tuple) else getattr(node, "args", ())
    return isinstance(node, kind) or any(_holds(part, kind) for part in parts)


class ConvexSet:
    """The vectors that meet a restriction, to be multiplied by A or by a sketch of it."""

    def __init__(self, restriction: Restriction | None, A: Matrix) -> None:
        if restriction is not None and not callable(restriction):
            raise TypeError(f"restriction: expected a function such as lambda x: [x >= 0], got {restriction!r:.80}")
        import cvxpy

        self._cvxpy = cvxpy
        # The solver sees columns of one length, or it would overlook what a short one can do with a large weight.
        lengths = np.sqrt(A.power(2).sum(axis=0) if sparse.issparse(A) else np.einsum("ij,ij->j", A, A))
        shares = np.where(lengths > 0, lengths / _column_length(A), 1.0)
        self._x = cvxpy.multiply(1 / np.maximum(shares, 1 / _WIDEST_UNITS), cvxpy.Variable(A.shape[1]))
        given = [] if restriction is None else restriction(self._x)
        self._constraints = list(given) if isinstance(given, list | tuple) else [given]
        for index, constraint in enumerate(self._constraints):
            if not isinstance(constraint, cvxpy.Constraint):
                raise TypeError(f"restriction: item {index} is no cvxpy constraint: {constraint!r:.80}")
            integral = any(v.attributes["integer"] or v.attributes["boolean"] for v in constraint.variables())
            if integral or not constraint.is_dcp():
                raise ValueError(f"restriction: item {index} is not convex by cvxpy's rules: {constraint!s:.80}")
            if _holds(constraint, cvxpy.FiniteSet):  # it passes those rules, and Clarabel then drops its integers
                raise ValueError(f"restriction: item {index} has a FiniteSet, which is not convex; give a range")

    def closest(self, A: Matrix, b: Array, scale: float) -> Closest:
        """Minimize ``|Ax - b|``, to an accuracy relative to `scale`."""
        cp = self._cvxpy
        answers: list[tuple[float, Closest]] = []
        # x is first taken to be of the size that the equations suggest, and failing that, of order 1.
        for unit in (scale / _column_length(A), 1.0):
            gain = scale / unit
            # The norm, not its square, is minimized, or a residual of 1e-4 would pass for zero.
            radius = cp.Variable()
            cone = cp.SOC(radius, (A / gain) @ self._x - b / gain)
            status, error = self._solve(radius, [cone], unit)
            if status in _SOLVED:
                bound = gain * max(0.0, float(radius.value) - _MARGIN * error)
                answers.append((gain * error, Closest(np.array(self._x.value), bound, np.ravel(cone.dual_value[1]))))
                if gain * error <= _SHARP * max(scale, bound):
                    break
        if not answers:
            raise self._failure(status)
        return min(answers, key=lambda answer: answer[0])[1]

    def project(self, point: Array, A: Array, b: Array) -> tuple[Array, Array] | None:
        """The point nearest to `point` that has ``Ax = b``, and the multipliers of those rows, if one is found."""
        gain = _column_length(A)
        equations = (A / gain) @ self._x == b / gain
        status, _ = self._solve(self._cvxpy.norm(self._x - point), [equations], data_scale(A, b) / gain)
        return (np.array(self._x.value), np.ravel(equations.dual_value)) if status in _SOLVED else None

    def support(self, direction: Array) -> float:
        """The greatest value of ``direction @ x``, which may be infinite."""
        status, _ = self._solve(-direction / (np.linalg.norm(direction) or 1.0) @ self._x, [])
        if status.startswith("unbounded"):
            return math.inf
        if status not in _SOLVED:
            raise self._failure(status)
        return float(direction @ self._x.value)

    def _solve(self, objective: Any, constraints: list[Any], unit: float = 1.0) -> _Outcome:
        """Take the steps of `problem.solve`, less its warning and its exception, for variables of about `unit`."""
        cp = self._cvxpy
        problem = cp.Problem(cp.Minimize(objective), constraints + self._constraints)
        data, chain, inverse = problem.get_problem_data(cp.CLARABEL, ignore_dpp=True, solver_opts=_OPTIONS)
        # Clarabel's tolerances are absolute. In a conic program, scaling the constants scales every variable alike.
        data["b"] = data["b"] / unit
        raw = chain.solve_via_data(problem, data, solver_opts=dict(_OPTIONS))
        solution = chain.invert(raw, inverse)
        if solution.status not in _SOLVED:
            return _Outcome(solution.status)
        if raw.r_prim > _WORST_PRIMAL or raw.r_dual > _WORST_DUAL:
            return _Outcome("inaccurate")
        solution.primal_vars = {key: unit * value for key, value in solution.primal_vars.items()}
        problem.unpack(solution)
        # The dual value is a lower bound but for the product of the dual residual with the solution.
        slip = np.abs(data["A"].T @ np.array(raw.z) + data["c"]) @ (1 + np.abs(raw.x))
        return _Outcome(solution.status, unit * (abs(raw.obj_val - raw.obj_val_dual) + slip))

    def _failure(self, status: str) -> Exception:
        if status.startswith("infeasible") and self._solve(0 * self._x[0], []).status.startswith("infeasible"):
            return ValueError("restriction: no point meets it, whatever A and b are")
        return np.linalg.LinAlgError(
            f"Clarabel ended with status {status}; scale the variables to be of order 1, and drop huge bounds"
        )
