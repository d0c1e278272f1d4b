"""The stop test at active constraints: no feasible direction descends if -g is in the cone of their normals."""

import numpy as np

from rtrdfo._matrices import dense
from rtrdfo._types import Array
from rtrdfo.membership import in_cone
from rtrdfo.search.local.state import State, norm
from rtrdfo.search.problem.outputs import CONSTRAINTS, OBJECTIVE

STATIONARITY_TOLERANCE = 1e-6  # of the gradient's length: a little above the error of forward differences
ACTIVE_DISTANCE = 1e-10  # units; steps land on a constraint to within this rounding


def is_stationary(state: State, gradients: Array) -> bool:
    """Whether constraints are active at the centre, and hold back the full gradient."""
    region = state.region
    z = state.centre.z
    values = state.centre.values
    if not state.feasible or state.hidden_rows or not gradients[OBJECTIVE].any():
        return False
    gradient = gradients[OBJECTIVE]
    jacobian = gradients[CONSTRAINTS]
    is_inequality = state.outputs.is_inequality
    if region.is_box and not state.outputs.constraints:
        return norm(gradient[~region.is_blocked(z, gradient)]) <= STATIONARITY_TOLERANCE * norm(gradient)
    low = z == region.lower
    high = z == region.upper
    faces = region.slack(z) <= ACTIVE_DISTANCE * (1 + np.abs(region.limits))
    if (np.count_nonzero(faces) + np.count_nonzero(low | high) + region.hull.count) * z.size > 1e6:
        return False  # too large to be worth the test: the descent ends by its steps instead
    tight = np.abs(values[CONSTRAINTS]) <= ACTIVE_DISTANCE * np.linalg.norm(jacobian, axis=1)
    both = np.concatenate([dense(region.hull.rows), jacobian[tight & ~is_inequality]])
    bounds = np.zeros((np.count_nonzero(low | high), z.size))
    bounds[np.arange(len(bounds)), np.flatnonzero(low | high)] = np.where(low, -1.0, 1.0)[low | high]
    normals = np.concatenate([dense(region.rows[faces]), bounds, jacobian[tight & is_inequality], both, -both])
    return bool(len(normals) and in_cone(-gradient, normals, tol=STATIONARITY_TOLERANCE, seed=state.rng))
