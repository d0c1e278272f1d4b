"""The step that minimizes the highest of some planes plus a quadratic, within the region."""

import math

import daqp
import numpy as np

from rtrdfo._matrices import dense
from rtrdfo._types import Array
from rtrdfo.search.local.state import State
from rtrdfo.search.local.steps.projection import DAQP_EQUALITY, DAQP_INFINITY
from rtrdfo.search.local.surrogate import Proposal

HEIGHT_RIDGE = 1e-6  # the height is at most 1 as scaled here, and the solver wants a definite Hessian


def solve_bundle(gradients: Array, offsets: Array, Q: Array, state: State) -> Proposal:
    """Minimize ``max(offsets + gradients @ s) + s @ Q @ s``. The bound is by duality, and holds whatever the error."""
    region = state.region
    z = state.centre.z
    n = state.region.n
    values, vectors = np.linalg.eigh(2 * Q)
    root = vectors / np.sqrt(np.maximum(values, 1e-15 * values[-1]))
    scale = float(np.mean(np.sum((gradients @ root) ** 2, axis=1)))
    if not 0 < scale < math.inf:
        return Proposal(np.zeros(n), 0.0, 0.0, n, math.nan, 0.0 if scale == 0 else math.inf)
    root *= math.sqrt(scale)
    normals, slack = state.inequalities(z)
    normals = np.concatenate([np.eye(n), -np.eye(n), dense(normals)])
    slack = np.concatenate([region.upper - z, z - region.lower, slack])
    faces = np.concatenate([normals[np.isfinite(slack)], dense(region.hull.rows)]) @ root
    lengths = np.linalg.norm(faces, axis=1)
    rows = np.block(
        [[gradients @ root / scale, -np.ones((len(gradients), 1))], [faces / lengths[:, None], 0 * lengths[:, None]]]
    )
    limits = np.append(-offsets / scale, np.append(slack[np.isfinite(slack)], np.zeros(region.hull.count)) / lengths)
    is_equality = np.arange(len(rows)) >= len(rows) - region.hull.count
    solution, _, _, info = daqp.solve(
        np.diag(np.append(np.ones(n), HEIGHT_RIDGE)),
        np.eye(n + 1)[n],
        rows,
        limits,
        np.where(is_equality, 0.0, -DAQP_INFINITY),
        (DAQP_EQUALITY * is_equality).astype(np.int32),
        primal_tol=1e-13,
    )
    step = region.move(z, root @ solution[:n]) - z
    reduction = max(-float(np.max(offsets + gradients @ step)), 0.0)
    multipliers = np.where(is_equality, info["lam"], np.maximum(info["lam"], 0.0))
    multipliers /= multipliers[: len(gradients)].sum()
    rest = multipliers @ rows[:, :n]
    most = scale * float(multipliers @ limits + rest @ rest)
    return Proposal(
        step, reduction, -reduction, n, math.nan, max(most - reduction, 0.0) if math.isfinite(most) else math.inf
    )
