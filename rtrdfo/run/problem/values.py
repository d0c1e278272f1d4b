"""Numbers from whatever the user's functions return."""

from typing import Any

import numpy as np

from rtrdfo._types import Array

NO_VALUES = np.empty(0)  # stands for the constraint values, or the outputs, of an evaluation that gave none


def as_value(returned: Any) -> float:
    if isinstance(returned, float):
        return float(returned)
    if isinstance(returned, dict):
        names = ", ".join(map(repr, returned))
        raise TypeError(f"fun returned a dict of {names:.200}; say which to optimize, with objective=")
    values = as_reals("fun", returned)
    if values.size != 1:
        raise ValueError(f"fun must return one number, but returned shape {values.shape}: {returned!r:.200}")
    return values.item()


def as_reals(name: str, returned: Any) -> Array:
    """A new array, since a function may return the same buffer at every call. Masked entries count as failed."""
    if type(returned) is np.ndarray and returned.dtype.kind == "f":
        return returned.astype(float)
    try:
        if isinstance(returned, np.ma.MaskedArray):
            return np.array(np.ma.filled(returned.astype(float), np.nan))
        array = np.asarray(returned)
        # NumPy would turn None into NaN, parse a string, and drop an imaginary part.
        kind = array.dtype.kind
        if kind in "biuf" or (kind == "O" and all(hasattr(entry, "__float__") for entry in array.flat)):
            return array.astype(float)
    except (TypeError, ValueError):
        pass
    raise TypeError(f"{name}: expected real numbers, got {type(returned).__name__}: {returned!r:.200}")


def as_numbers(name: str, returned: Any) -> np.ndarray:
    """As `as_reals`, but complex numbers stay complex."""
    try:
        return as_reals(name, returned) if not np.iscomplexobj(returned) else _as_complex(returned)
    except ValueError:  # ragged
        return as_reals(name, returned)


def as_residuals(name: str, returned: Any) -> Array:
    """A complex residual counts as two: its real part, and next to that its imaginary part."""
    values = as_numbers(name, returned)
    return np.atleast_1d(values).view(float) if values.dtype.kind == "c" else values


def _as_complex(returned: Any) -> np.ndarray:
    return np.array(np.ma.filled(np.ma.asarray(returned, complex), np.nan), order="C")
