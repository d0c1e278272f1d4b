"""The BFGS update, as in chapters 6 and 18 of Nocedal and Wright, *Numerical optimization*."""

import numpy as np

from rtrdfo._types import Array

POWELL_DAMPING = 0.2  # the least share of the expected curvature that an update keeps; Powell's value


def damp(step: Array, change: Array, expected: Array, least: float = POWELL_DAMPING) -> Array:
    """Powell's damping: a change with under `least` of the expected curvature is blended with the expected one."""
    seen = step @ change
    modelled = step @ expected
    if seen >= least * modelled:
        return change
    share = (1 - POWELL_DAMPING) * modelled / (modelled - seen)
    return share * change + (1 - share) * expected


def updated(hessian: Array, step: Array, change: Array) -> Array:
    """The BFGS update of a dense matrix."""
    expected = hessian @ step
    return hessian + np.outer(change, change / (step @ change)) - np.outer(expected, expected / (step @ expected))
