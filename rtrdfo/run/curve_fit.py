"""`curve_fit`, with the arguments of SciPy's."""

from __future__ import annotations

import inspect
import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds

from rtrdfo._checks import as_positive
from rtrdfo._signatures import signature_of
from rtrdfo._types import Array
from rtrdfo._warn import warn
from rtrdfo.run.engine.fit_result import note_known_variance, note_origin
from rtrdfo.run.execute.drive import attach_result
from rtrdfo.run.least_squares import fit_function, read_sides
from rtrdfo.run.opening import Source
from rtrdfo.run.problem.curve import read_misfit
from rtrdfo.run.problem.limits import read_bounds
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
    likelihood: str = "normal",
    **options: Any,
) -> tuple[Any, ...]:
    """Fit `f(xdata, *parameters)` to `ydata`. The other options are those of `least_squares`.

    Args:
        ydata: Real or complex. Masked data are left out.
        p0: The start; by default 1 for each parameter in the signature of `f`, or a point within its bounds. With a
            dict of named variables, `f` gets them as keywords, and the parameters come back as a dict.
        sigma: The standard deviation of all the data or of each, or their covariance matrix.
        absolute_sigma: Whether `sigma` is their true error, and not just a weight that the residuals scale.
        check_finite: Whether NaN or infinity in `xdata` is an error; by default it is, without `nan_policy`.
        bounds: `(lower, upper)` or `scipy.optimize.Bounds`.
        full_output: Also return a dict of `nfev`, `fvec` and the whole `result`, the message, and 1.
        nan_policy: "omit" leaves out the data that have a NaN, and "raise" refuses them.
        likelihood: "poisson" takes `ydata` for counts and the curve for their means, and maximizes that likelihood.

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
    if likelihood == "poisson" and options.get("loss", "linear") != "linear":
        raise ValueError("loss: cannot be combined with likelihood='poisson', which sets the cost")
    misfit = read_misfit(f, xdata, ydata, sigma, check_finite, nan_policy, likelihood)
    bounds = read_sides(bounds)
    names = _parameter_names(f)
    start = _default_start(len(names), bounds) if p0 is None else p0
    result = fit_function(
        misfit,
        start,
        names=names if len(names) == np.asarray(start, object).size else None,
        source=Source.of(f, misfit.data()),
        observed=misfit.observed(sigma is not None),
        **_from_minpack(**options) | {"bounds": bounds, "method": method, "jac": jac},
    )
    note_origin(result, wrap=lambda curve: replace(misfit, f=curve))
    if absolute_sigma or likelihood == "poisson":
        note_known_variance(result, misfit.y.ravel() if likelihood == "poisson" else None)
    if not result.success:
        error = (
            KeyboardInterrupt()
            if result.status is Status.INTERRUPTED
            else RuntimeError(f"Optimal parameters not found: {result.message}")
        )
        attach_result(error, result)
        raise error
    covariance = result.history.fit.covariance()
    if np.isinf(np.diagonal(covariance)[result._origin.settings.problem.kinds()[0] == 0]).any():
        causes = result.message.partition("; ")[2] or "there are too few data"
        warn(f"the covariance of some parameters could not be estimated: {causes}")
    details = {"nfev": result.nfev, "fvec": result.fun, "result": result}, result.message, 1
    return (result.get("params", result.x), covariance, *(details if full_output else ()))


def _from_minpack(*, epsfcn: Any = None, factor: Any = None, **options: Any) -> dict[str, Any]:
    """SciPy hands these to MINPACK. Its bound on the first step, `factor`, has no effect here."""
    if epsfcn is not None and (error := as_positive("epsfcn", epsfcn, allow_zero=True)):
        options.setdefault("diff_step", math.sqrt(error))
    if isinstance(options.get("maxfev"), numbers.Integral) and options["maxfev"] == 0:  # MINPACK's default
        options["maxfev"] = None
    return options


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
