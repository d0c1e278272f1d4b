"""The data of `curve_fit`, and the residuals of a curve through them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from rtrdfo._poisson import deviance_residuals
from rtrdfo._types import Array, Mask
from rtrdfo.run.problem.fitting import Observed
from rtrdfo.run.problem.values import as_numbers, as_reals

LIKELIHOODS = ("normal", "poisson")


@dataclass(frozen=True)
class Misfit:
    """Gives the residuals, in a form that workers can be sent."""

    f: Callable[..., Any]
    xdata: Any
    y: np.ndarray  # real or complex
    roots: Array  # the standard deviations, or the lower Cholesky factor of the covariance
    likelihood: str = "normal"
    is_kept: Mask | None = None  # which values of the curve have a datum, where `f` computes the others too

    def __call__(self, parameters: Any) -> np.ndarray:
        is_named = isinstance(parameters, Mapping)
        returned = self.f(self.xdata, **parameters) if is_named else self.f(self.xdata, *parameters)
        curve = (as_numbers if np.iscomplexobj(self.y) else as_reals)("f", returned)
        shape = self.y.shape if self.is_kept is None else self.is_kept.shape
        size = self.y.size if self.is_kept is None else self.is_kept.size
        is_misshapen = curve.ndim == len(shape) and curve.size > 1 and curve.shape != shape
        if shape and (curve.size not in (1, size) or is_misshapen):
            raise ValueError(f"f returned shape {curve.shape}, but ydata has shape {shape}")
        curve = curve.ravel() if self.is_kept is None or curve.size == 1 else curve.ravel()[self.is_kept.ravel()]
        if self.likelihood == "poisson":
            return deviance_residuals(curve, self.y.ravel())
        with np.errstate(all="ignore"):
            misses = curve - self.y.ravel()
            if self.roots.ndim == 1:
                return np.asarray(misses / self.roots)
            return np.asarray(linalg.solve_triangular(self.roots, misses, lower=True, check_finite=False))

    def data(self) -> tuple[Any, ...]:
        """All that the residuals depend on, beside `f`."""
        is_plain = self.likelihood == "normal" and self.is_kept is None
        more = () if is_plain else (self.likelihood, self.is_kept)
        return self.xdata, np.atleast_1d(self.y), self.roots, *more

    def observed(self, has_sigma: bool) -> Observed | None:
        """None unless each residual is the model less a datum, over its sigma."""
        if self.roots.ndim > 1 or self.likelihood != "normal" or np.iscomplexobj(self.y):
            return None
        x = self.xdata
        observed = {"y": self.y.ravel()} | ({"sigma": self.roots} if has_sigma else {})
        has_axis = isinstance(x, np.ndarray) and x.shape == (self.y.size,) and not np.iscomplexobj(x)
        return observed | ({"x": x} if has_axis else {})


def read_misfit(
    f: Callable[..., Any], xdata: Any, ydata: Any, sigma: Any, check_finite: Any, nan_policy: Any, likelihood: Any
) -> Misfit:
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f"nan_policy: expected None, 'raise' or 'omit', got {nan_policy!r:.80}")
    if not (isinstance(likelihood, str) and likelihood in LIKELIHOODS):
        raise ValueError(f"likelihood: expected 'normal' or 'poisson', got {likelihood!r:.80}")
    y = as_numbers("ydata", ydata)
    is_masked = np.ma.getmaskarray(ydata) if np.ma.isMaskedArray(ydata) else np.zeros(y.shape, bool)
    is_masked = is_masked | (_by_datum(np.ma.getmaskarray(xdata), y) if np.ma.is_masked(xdata) else False)
    x_is_masked = np.ma.getmaskarray(xdata) if np.ma.isMaskedArray(xdata) else False
    if isinstance(xdata, list | tuple | np.ndarray) or nan_policy:  # anything else is for f to make sense of
        xdata = as_numbers("xdata", xdata)
    if isinstance(xdata, np.ndarray) and (check_finite is None or check_finite or nan_policy):
        _check_finite("xdata", xdata, x_is_masked, nan_policy)
    _check_finite("ydata", y, is_masked, nan_policy)
    is_kept = ~is_masked
    if nan_policy == "omit":
        is_kept &= ~(np.isnan(y) | _by_datum(np.isnan(xdata), y))
    if not is_kept.any():
        raise ValueError("ydata: has no values")
    if likelihood == "poisson":
        _check_counts(y, is_kept, sigma)
    roots = _read_sigma(sigma, is_kept.ravel())
    if is_kept.all():
        return Misfit(f, xdata, y, roots, likelihood)
    if nan_policy == "omit" or np.any(x_is_masked):
        return Misfit(f, xdata[..., is_kept], y[is_kept], roots, likelihood)
    return Misfit(f, xdata, y[is_kept], roots, likelihood, is_kept)


def _check_finite(name: str, values: np.ndarray, is_masked: Any, nan_policy: Any) -> None:
    values = np.atleast_1d(values)
    is_bad = np.isinf(values) if nan_policy == "omit" else ~np.isfinite(values)
    for index in np.argwhere(is_bad & np.logical_not(is_masked))[:1]:
        advice = "; nan_policy='omit' leaves such data out" if np.isnan(values[tuple(index)]) else ""
        raise ValueError(f"{name}[{', '.join(map(str, index))}] is {values[tuple(index)]}{advice}")


def _by_datum(is_missing: Mask, y: np.ndarray) -> Any:
    """The data that lack one of their entries of `xdata`."""
    if is_missing.shape[is_missing.ndim - y.ndim :] != y.shape:
        raise ValueError(
            f"xdata: for nan_policy or a mask to leave data out, its shape, {is_missing.shape}, "
            f"must end in that of ydata, {y.shape}"
        )
    return is_missing.reshape(-1, *y.shape).any(axis=0)


def _check_counts(y: np.ndarray, is_kept: Mask, sigma: Any) -> None:
    if sigma is not None:
        raise ValueError("sigma: cannot be combined with likelihood='poisson', where the mean sets the variance")
    if np.iscomplexobj(y):
        raise ValueError("ydata: is complex, but likelihood='poisson' takes counts")
    for i in np.flatnonzero(is_kept & (y < 0))[:1]:
        raise ValueError(f"ydata[{i}] is {y.flat[i]}, but likelihood='poisson' takes counts, which are not negative")


def _read_sigma(sigma: Any, is_kept: Mask) -> Array:
    values = as_reals("sigma", 1.0 if sigma is None else sigma)
    m = is_kept.size
    if values.size in (1, m):
        deviations = np.broadcast_to(np.abs(values).ravel(), m)  # only its square matters, as in SciPy
        for i in np.flatnonzero(is_kept & ~(deviations > 0))[:1]:
            raise ValueError(f"sigma[{i}]: must be positive, got {deviations[i]}")
        return deviations[is_kept]
    if values.shape != (m, m):
        raise ValueError(f"sigma: has shape {values.shape}; for {m} data give one number, shape ({m},) or ({m}, {m})")
    try:
        return np.asarray(linalg.cholesky(values[np.ix_(is_kept, is_kept)], lower=True))
    except (linalg.LinAlgError, ValueError) as error:
        raise ValueError("sigma: a covariance matrix must be finite and positive definite") from error
