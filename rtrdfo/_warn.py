"""Warnings that point at the caller's own line, however deep in the package they arise."""

import inspect
import warnings

from scipy.optimize import OptimizeWarning


def warn(message: str, category: type[Warning] = OptimizeWarning) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("rtrdfo.", "scipy.optimize.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
