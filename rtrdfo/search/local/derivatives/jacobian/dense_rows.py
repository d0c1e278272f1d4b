"""Dense rows beside sparse ones, such as data beside a prior. They are measured along a few directions only.

The directions that matter are those that the sparse rows leave loose, since a step along any other costs too much.
"""

import numpy as np

from rtrdfo._types import Mask
from rtrdfo.search.local.derivatives.jacobian.group_testing import Sample
from rtrdfo.search.local.linearization import Jacobian
from rtrdfo.search.local.state import State
from rtrdfo.search.local.steps.levenberg_marquardt import Damped
from rtrdfo.search.protocol import Search

FREE = 4  # directions that the probes for the pattern have given already
MOST = 100  # directions in one purchase, and in what is kept of the earlier ones
LOOSE = 1e-3  # of the sparse rows' largest curvature


def cost(rows: int) -> int:
    return max(min(2 * rows, MOST) - FREE, 0)


def measure(
    state: State, sample: Sample, closed: Jacobian, is_open: Mask, earlier: Jacobian | None
) -> Search[Jacobian]:
    """The whole Jacobian. Outside the probes' span, the open rows stay as they were."""
    n, count = state.region.n, min(cost(int(is_open.sum())), state.evaluator.remaining // 2)
    left, right = (closed.left, closed.right) if earlier is None else (earlier.left, earlier.right)
    left = left[is_open]
    if len(right):
        basis, triangle = np.linalg.qr(right.T)
        vectors, values, turn = np.linalg.svd(left @ triangle.T, full_matrices=False)
        left, right = (vectors * values)[:, :MOST], turn[:MOST] @ basis.T
    if count > 0:
        kept = right[: count // 2]
        loose = Damped(closed).soften(state.rng.standard_normal((count - len(kept), n)), LOOSE)
        directions = np.concatenate([kept, loose])
        yield from sample.probe(state, np.sign(sample.widths) * directions / directions.std(axis=1, keepdims=True))
    if len(sample):
        steps = sample.steps * np.abs(sample.widths)
        vectors, values, span = np.linalg.svd(steps, full_matrices=False)
        is_clear = values > 1e-4 * values[0]
        misses = sample.changes[is_open] - left @ (right @ steps.T)
        left = np.column_stack([left, misses @ (vectors[:, is_clear] / values[is_clear])])
        right = np.concatenate([right, span[is_clear]])
    spread = np.zeros((is_open.size, len(right)))
    spread[is_open] = left
    return Jacobian(closed.matrix, spread, right)
