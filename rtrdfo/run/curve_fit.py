"""`curve_fit`, with the arguments of SciPy's."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg
from scipy.optimize import Bounds

from rtrdfo._signatures import signature_of
from rtrdfo._types import Array
from rtrdfo._warn import warn
from rtrdfo.run.execute.drive import attach_result
from rtrdfo.run.least_squares import fit_function, read_sides
from rtrdfo.run.opening import Source
from rtrdfo.run.problem.limits import read_bounds
from rtrdfo.run.problem.values import as_reals
from rtrdfo.run.status import Status


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: ArrayLike,
    p0: ArrayLike | Mapping[str, Any] | None = None,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = None,
    method: str | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **options: Any,
) -> tuple[Any, ...]:
    """Fit `f(xdata, *parameters)` to `ydata`. The other options are those of `least_squares`.

    Args:
        p0: The start; by default 1 for each parameter in the signature of `f`, or a point within its bounds. With a
            dict of named variables, `f` gets them as keywords, and the parameters come back as a dict.
        sigma: The standard deviation of all the data or of each, or their covariance matrix.
        absolute_sigma: Whether `sigma` is their true error, and not just a weight that the residuals scale.
        check_finite: Whether NaN or infinity in `xdata` is an error; by default it is, without `nan_policy`.
        bounds: `(lower, upper)` or `scipy.optimize.Bounds`.
        full_output: Also return a dict of `nfev`, `fvec` and the whole `result`, the message, and 1.
        nan_policy: "omit" leaves out the data that have a NaN, and "raise" refuses them.

    Returns:
        The parameters and their covariance. That is infinite, with a warning, for a parameter that is on a bound or
        that the data do not fix.

    Raises:
        RuntimeError: If no minimum was found. Its `partial_result` is the result so far.
    """
    if not callable(f):
        raise TypeError(f"f: expected a function, got {f!r:.80}")
    for name in ("args", "kwargs", "objective", "limits", "vectorized"):
        if options.get(name):
            raise TypeError(f"{name}: f takes xdata and the parameters, and returns the curve; use least_squares")
    xdata, y = _read_data(xdata, ydata, nan_policy is None if check_finite is None else check_finite, nan_policy)
    is_kept = np.ones(y.shape, bool) if nan_policy != "omit" else ~_is_missing(xdata, y)
    roots, bounds = _read_sigma(sigma, is_kept.ravel()), read_sides(bounds)
    if not is_kept.all():
        xdata, y = xdata[..., is_kept], y[is_kept]
    if not y.size:
        raise ValueError("ydata: has no values")
    observed = {"y": y.ravel()} | ({"sigma": roots} if sigma is not None else {})
    observed |= {"x": xdata} if isinstance(xdata, np.ndarray) and xdata.shape == (y.size,) else {}
    names = _parameter_names(f)
    start = _default_start(len(names), bounds) if p0 is None else p0
    result = fit_function(
        _Misfit(f, xdata, y, roots),
        start,
        names=names if len(names) == np.asarray(start, object).size else None,
        source=Source.of(f, (xdata, y, roots)),
        observed=observed if roots.ndim == 1 else None,
        **options | {"bounds": bounds, "method": method, "jac": jac},
    )
    if not result.success:
        error = (
            KeyboardInterrupt()
            if result.status is Status.INTERRUPTED
            else RuntimeError(f"Optimal parameters not found: {result.message}")
        )
        attach_result(error, result)
        raise error
    covariance = result.history.fit.covariance(absolute_sigma)
    if np.isinf(covariance).any():
        causes = result.message.partition("; ")[2] or "there are too few data"
        warn(f"the covariance of some parameters could not be estimated: {causes}")
    details = {"nfev": result.nfev, "fvec": result.fun, "result": result}, result.message, 1
    return (result.get("params", result.x), covariance, *(details if full_output else ()))


@dataclass(frozen=True)
class _Misfit:
    """The residuals, in a form that workers can be sent."""

    f: Callable[..., Any]
    xdata: Any
    y: Array
    roots: Array  # the standard deviations, or the lower Cholesky factor of the covariance

    def __call__(self, parameters: Any) -> Array:
        is_named = isinstance(parameters, Mapping)
        curve = as_reals("f", self.f(self.xdata, **parameters) if is_named else self.f(self.xdata, *parameters))
        if curve.size not in (1, self.y.size) or (
            curve.ndim == self.y.ndim and curve.size > 1 and curve.shape != self.y.shape
        ):
            raise ValueError(f"f returned shape {curve.shape}, but ydata has shape {self.y.shape}")
        with np.errstate(all="ignore"):
            misses = curve.ravel() - self.y.ravel()
            if self.roots.ndim == 1:
                return misses / self.roots
            return np.asarray(linalg.solve_triangular(self.roots, misses, lower=True, check_finite=False))


def _read_data(xdata: Any, ydata: Any, check_finite: bool, nan_policy: Any) -> tuple[Any, Array]:
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f"nan_policy: expected None, 'raise' or 'omit', got {nan_policy!r:.80}")
    y = np.atleast_1d(as_reals("ydata", ydata))
    if isinstance(xdata, list | tuple | np.ndarray) or nan_policy:  # anything else is for f to make sense of
        xdata = as_reals("xdata", xdata)
    for name, values, is_checked in (("xdata", xdata, check_finite or nan_policy), ("ydata", y, True)):
        if is_checked and isinstance(values, np.ndarray):
            is_bad = np.isinf(values) if nan_policy == "omit" else ~np.isfinite(values)
            for index in np.argwhere(is_bad)[:1]:
                advice = "; nan_policy='omit' leaves such data out" if np.isnan(values[tuple(index)]) else ""
                raise ValueError(f"{name}[{', '.join(map(str, index))}] is {values[tuple(index)]}{advice}")
    return xdata, y


def _is_missing(xdata: Array, y: Array) -> Any:
    if xdata.shape[xdata.ndim - y.ndim :] != y.shape:
        raise ValueError(f"nan_policy: the shape of xdata, {xdata.shape}, must end in that of ydata, {y.shape}")
    return np.isnan(y) | np.isnan(xdata).reshape(-1, *y.shape).any(axis=0)


def _read_sigma(sigma: Any, is_kept: Any) -> Array:
    values, m = as_reals("sigma", 1.0 if sigma is None else sigma), is_kept.size
    if values.size in (1, m):
        deviations = np.broadcast_to(values.ravel(), m)
        for i in np.flatnonzero(is_kept & ~(deviations > 0))[:1]:
            raise ValueError(f"sigma[{i}]: must be positive, got {deviations[i]}")
        return deviations[is_kept]
    if values.shape != (m, m):
        raise ValueError(f"sigma: has shape {values.shape}; for {m} data give one number, shape ({m},) or ({m}, {m})")
    try:
        return np.asarray(linalg.cholesky(values[np.ix_(is_kept, is_kept)], lower=True))
    except (linalg.LinAlgError, ValueError) as error:
        raise ValueError("sigma: a covariance matrix must be finite and positive definite") from error


def _parameter_names(f: Callable[..., Any]) -> list[str]:
    signature = signature_of(f)
    kinds = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    return [name for name, each in signature.parameters.items() if each.kind in kinds][1:] if signature else []


def _default_start(n: int, bounds: Bounds | None) -> Array:
    if n < 1:
        raise ValueError("p0: is needed, since the signature of f does not show how many parameters it has")
    lower, upper = read_bounds(bounds, n)
    with np.errstate(invalid="ignore"):
        choices = [(lower + upper) / 2, lower + 1, upper - 1]
    return np.select([np.isfinite(each) for each in choices], choices, 1.0)
