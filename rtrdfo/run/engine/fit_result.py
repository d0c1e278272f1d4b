"""The result of a fit, with the fields of SciPy's `least_squares` and the parameters' uncertainty."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import aslinearoperator

from rtrdfo._types import Array, Mask, Matrix
from rtrdfo.run.engine.fit import Fit
from rtrdfo.run.engine.history import History
from rtrdfo.search.protocol import FitJacobian

AT_ONCE = 300  # variables up to which the uncertainty costs too little to wait until it is asked for
DENSE = 1_000_000  # entries up to which `jac` is an array, as SciPy's is
NAMED = 6  # parameters that a message lists

_ON_DEMAND: dict[str, Callable[[Fit], Any]] = {
    "stderr": lambda fit: fit.stderr,
    "undetermined": lambda fit: fit.undetermined,
    "cov": Fit.covariance,
}


class FitResult(OptimizeResult):
    """Computes `cov`, `stderr` and `undetermined` when they are first read."""

    def __missing__(self, name: str) -> Any:
        self[name] = value = _ON_DEMAND[name](self["history"].fit)
        return value


def as_fit_result(plain: OptimizeResult, residuals: Array, is_whole: Mask) -> FitResult:
    history, n = plain.history, plain.x.size
    fit, jacobian = history.fit, history.fit.slopes
    result = FitResult(plain, cost=plain.fun, fun=residuals, njev=sum(each.probes > 0 for each in fit.jacobians))
    if jacobian is None:
        result.update(jac=None, grad=np.full(n, np.nan), optimality=np.nan, active_mask=np.zeros(n, int))
    else:
        result.update(jac=_as_matrix(jacobian), grad=jacobian.gradient, optimality=_optimality(jacobian))
        result.active_mask = np.where(is_whole, 0, jacobian.sides).astype(int)
    if n <= AT_ONCE:
        result.update({name: compute(fit) for name, compute in _ON_DEMAND.items()})
        result.message += _remark(history, result.undetermined, "the data do not fix")
    result.message += _remark(history, result.active_mask != 0, "a bound holds")
    return result


def _as_matrix(jacobian: FitJacobian) -> Matrix:
    matrix, left, right = jacobian[:3]
    if len(left) * right.shape[1] <= DENSE or isinstance(matrix, np.ndarray):
        return left @ right + (0.0 if matrix is None else matrix.toarray() if sparse.issparse(matrix) else matrix)
    if not len(right):
        return matrix
    low_rank = aslinearoperator(left) @ aslinearoperator(right)
    return low_rank if matrix is None else aslinearoperator(matrix) + low_rank


def _optimality(jacobian: FitJacobian) -> float:
    """The largest entry of what the bounds and the active constraints do not hold back of the gradient."""
    is_free = jacobian.sides == 0
    gradient, normals = jacobian.gradient, jacobian.normals
    if normals.shape[0] and is_free.any():
        gradient = gradient - normals.T @ sparse.linalg.lsmr(normals[:, is_free].T, gradient[is_free], 0, 0, 0)[0]
    return float(np.where(is_free, np.abs(gradient), jacobian.sides * gradient).max(initial=0.0))


def _remark(history: History, chosen: Mask, verb: str) -> str:
    places = np.flatnonzero(chosen).tolist()
    names = [history.names[i] if history.names else f"x[{i}]" for i in places[:NAMED]]
    more = f" and {len(places) - NAMED} more" if len(places) > NAMED else ""
    return f"; {verb} {', '.join(names)}{more}" if places else ""
