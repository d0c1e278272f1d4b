"""The few conic problems that this package poses over a caller's convex set. All use of cvxpy is here."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from rtrdfo._types import Array, Matrix

Restriction: TypeAlias = Callable[[Any], Any]  # from a cvxpy variable to a constraint or a list of them

# The error of an optimal value, for data of unit size: Clarabel's full and reduced tolerances, with a margin.
_ACCURACY = {"optimal": 1e-7, "optimal_inaccurate": 1e-4}
_WORST_VIOLATION = 1e-6  # the reduced tolerance would let a point lie farther outside the set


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


class ConvexSet:
    """The vectors of length n that meet a restriction."""

    def __init__(self, restriction: Restriction | None, n: int) -> None:
        if restriction is not None and not callable(restriction):
            raise TypeError(f"restriction: expected a function such as lambda x: [x >= 0], got {restriction!r:.80}")
        import cvxpy

        self._cvxpy = cvxpy
        self._x = cvxpy.Variable(n)
        given = [] if restriction is None else restriction(self._x)
        self._constraints = list(given) if isinstance(given, list | tuple) else [given]
        for index, constraint in enumerate(self._constraints):
            if not isinstance(constraint, cvxpy.Constraint):
                raise TypeError(f"restriction: item {index} is no cvxpy constraint: {constraint!r:.80}")
            integral = any(v.attributes["integer"] or v.attributes["boolean"] for v in constraint.variables())
            if integral or not constraint.is_dcp():
                raise ValueError(f"restriction: item {index} is not convex by cvxpy's rules: {constraint!s:.80}")

    def closest(self, A: Matrix, b: Array, scale: float) -> Closest:
        """Minimize ``|Ax - b|``, to an accuracy relative to `scale`."""
        cp = self._cvxpy
        # x is first taken to be of the size that the equations suggest, and failing that, of order 1.
        for unit in (scale / _column_length(A), 1.0):
            gain = scale / unit
            # The norm, not its square, is minimized, or a residual of 1e-4 would pass for zero.
            radius = cp.Variable()
            cone = cp.SOC(radius, (A / gain) @ self._x - b / gain)
            if (status := self._solve(radius, [cone], unit)) in _ACCURACY:
                least = gain * float(radius.value)
                bound = max(0.0, least - _ACCURACY[status] * max(scale, least))
                return Closest(np.array(self._x.value), bound, np.ravel(cone.dual_value[1]))
        raise self._failure(status)

    def project(self, point: Array, A: Array, b: Array) -> tuple[Array, Array] | None:
        """The point nearest to `point` that has ``Ax = b``, and the multipliers of those rows, if one is found."""
        gain = _column_length(A)
        equations = (A / gain) @ self._x == b / gain
        status = self._solve(self._cvxpy.norm(self._x - point), [equations], data_scale(A, b) / gain)
        return (np.array(self._x.value), np.ravel(equations.dual_value)) if status in _ACCURACY else None

    def support(self, direction: Array) -> float:
        """The greatest value of ``direction @ x``, which may be infinite."""
        status = self._solve(-direction / (np.linalg.norm(direction) or 1.0) @ self._x, [])
        if status.startswith("unbounded"):
            return math.inf
        if status not in _ACCURACY:
            raise self._failure(status)
        return float(direction @ self._x.value)

    def _solve(self, objective: Any, constraints: list[Any], unit: float = 1.0) -> str:
        """Take the steps of `problem.solve`, less its warning and its exception, for variables of about `unit`."""
        cp = self._cvxpy
        problem = cp.Problem(cp.Minimize(objective), constraints + self._constraints)
        options = {"max_threads": 1}
        data, chain, inverse = problem.get_problem_data(cp.CLARABEL, ignore_dpp=True, solver_opts=options)
        # Clarabel's tolerances are absolute. In a conic program, scaling the constants scales every variable alike.
        data["b"] = data["b"] / unit
        raw = chain.solve_via_data(problem, data, solver_opts=options)
        solution = chain.invert(raw, inverse)
        if solution.status in _ACCURACY:
            if raw.r_prim > _WORST_VIOLATION:
                return "inaccurate"
            solution.primal_vars = {key: unit * value for key, value in solution.primal_vars.items()}
            problem.unpack(solution)
        return solution.status

    def _failure(self, status: str) -> Exception:
        if status.startswith("infeasible") and self._solve(0 * self._x[0], []).startswith("infeasible"):
            return ValueError("restriction: no point meets it, whatever A and b are")
        return np.linalg.LinAlgError(f"Clarabel ended with status {status}; scale the variables to be of order 1")
