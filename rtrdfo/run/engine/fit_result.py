"""The result of a fit, with the fields of SciPy's `least_squares` and the parameters' uncertainty."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import aslinearoperator

from rtrdfo._types import Array, Mask, Matrix
from rtrdfo.run.engine.fit import Fit
from rtrdfo.run.engine.fit_summary import summarize_fit
from rtrdfo.run.engine.history import History
from rtrdfo.run.problem.settings import Settings
from rtrdfo.search.protocol import FitJacobian

AT_ONCE = 300  # variables up to which the uncertainty costs too little to wait until it is asked for
DENSE = 1_000_000  # entries up to which `jac` is an array, as SciPy's is
NAMED = 6  # parameters that a message lists

_ON_DEMAND: dict[str, Callable[[Fit], Any]] = {
    "stderr": lambda fit: fit.stderr,
    "undetermined": lambda fit: fit.undetermined,
    "cov": Fit.covariance,
}


@dataclass(frozen=True)
class Origin:
    """Holds what it takes to repeat a fit, given the user's function."""

    settings: Settings
    wrap: Callable[[Any], Any] = lambda fun: fun  # makes that function one of the parameters and `args` alone
    args: tuple[Any, ...] = ()
    vectorized: bool = False


class FitResult(OptimizeResult):
    """Computes `cov`, `stderr`, `errors` and `undetermined` when they are first read."""

    _origin: Origin | None = None  # no item, and not pickled, since it holds the user's functions

    def __missing__(self, name: str) -> Any:
        if name == "errors":
            value = dict(zip(parameter_names(self["history"]), self["stderr"].tolist(), strict=True))
        else:
            value = _ON_DEMAND[name](self["history"].fit)
        self[name] = value
        return value

    def __getstate__(self) -> None:
        return None

    def summary(self) -> str:
        """The parameters with their errors, the goodness of the fit, and the strong correlations."""
        history, fit = self.history, self.history.fit
        values = list(self["params"].values()) if "params" in self else self.x.tolist()
        states = [fit.is_fixed, self.active_mask < 0, self.active_mask > 0, self.undetermined]
        remarks = np.select(states, ["fixed", "on its lower bound", "on its upper bound", "undetermined"], "")
        lines = summarize_fit(fit, parameter_names(history), values, remarks.tolist())
        return "\n".join([*lines, f"After {self.nfev:,} evaluation{'s' * (self.nfev != 1)}: {self.message}."])


def as_fit_result(plain: OptimizeResult, residuals: Array, settings: Settings) -> FitResult:
    history, n = plain.history, plain.x.size
    fit, jacobian = history.fit, history.fit.slopes
    result = FitResult(plain, cost=plain.fun, fun=residuals, njev=sum(each.probes > 0 for each in fit.jacobians))
    object.__setattr__(result, "_origin", Origin(settings))
    if jacobian is None:
        result.update(jac=None, grad=np.full(n, np.nan), optimality=np.nan, active_mask=np.zeros(n, int))
    else:
        result.update(jac=_as_matrix(jacobian), grad=jacobian.gradient, optimality=_optimality(jacobian))
        result.active_mask = np.where(settings.problem.kinds()[0] > 0, 0, jacobian.sides).astype(int)
    _add_uncertainty(result)
    if n <= AT_ONCE:
        result.message += _remark(history, result.undetermined, "the data do not fix")
    result.message += _remark(history, (result.active_mask != 0) & ~fit.is_fixed, "a bound holds")
    if jacobian and jacobian.is_doubtful:
        result.message += "; the standard errors are doubtful, since differences of another width give others"
    return result


def note_origin(result: OptimizeResult, **fields: Any) -> None:
    object.__setattr__(result, "_origin", replace(result._origin, **fields))


def note_known_variance(result: OptimizeResult, counts: Array | None) -> None:
    """The errors are then not rescaled by the residuals. `counts` are the data of a Poisson likelihood."""
    result.history = replace(result.history, fit=replace(result.history.fit, is_absolute=True, counts=counts))
    _add_uncertainty(result)


def parameter_names(history: History) -> list[str]:
    return list(history.names or (f"x[{i}]" for i in range(history.x.shape[1])))


def _add_uncertainty(result: OptimizeResult) -> None:
    for name in (*_ON_DEMAND, "errors") if result.x.size <= AT_ONCE else ():
        result.__missing__(name)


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
