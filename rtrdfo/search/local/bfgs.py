"""The BFGS update, which every fitter that learns curvature from slopes shares."""

import numpy as np

from rtrdfo._types import Array

DAMPING = 0.2  # Powell's value


def damp(step: Array, change: Array, expected: Array, least: float = DAMPING) -> Array:
    """Powell's damping: a change with under `least` of the expected curvature is blended until it has `DAMPING`."""
    seen, modelled = step @ change, step @ expected
    if seen >= least * modelled:
        return change
    share = (1 - DAMPING) * modelled / (modelled - seen)
    return share * change + (1 - share) * expected


def updated(hessian: Array, step: Array, change: Array) -> Array:
    """The BFGS update of a dense matrix."""
    expected = hessian @ step
    return hessian + np.outer(change, change / (step @ change)) - np.outer(expected, expected / (step @ expected))
