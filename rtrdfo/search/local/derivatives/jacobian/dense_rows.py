"""Dense rows beside sparse ones, such as data beside a prior. They are measured along a few directions only.

The directions that matter are those that the sparse rows leave loose, since a step along any other costs too much.
"""

import numpy as np

from rtrdfo._types import Mask
from rtrdfo.search.local.derivatives.jacobian.group_testing import GroupTests
from rtrdfo.search.local.linearization import Jacobian
from rtrdfo.search.local.state import State
from rtrdfo.search.local.steps.levenberg_marquardt import LevenbergMarquardt
from rtrdfo.search.protocol import Search

REUSED_DIRECTIONS = 4  # that the probes for the pattern have given already
MAX_DIRECTIONS = 100  # in one estimate, and in what is kept of the earlier ones
WEAK_CURVATURE = 1e-3  # of the sparse rows' largest: a direction with less is left to the dense rows


def cost(rows: int) -> int:
    return max(min(2 * rows, MAX_DIRECTIONS) - REUSED_DIRECTIONS, 0)


def measure(
    state: State, tests: GroupTests, closed: Jacobian, lacks_pattern: Mask, earlier: Jacobian | None
) -> Search[Jacobian]:
    """The whole Jacobian. Outside the span of the probes, the rows without a pattern stay as they were."""
    n = state.region.n
    count = min(cost(int(lacks_pattern.sum())), state.evaluator.remaining // 2)
    left, right = (closed.left, closed.right) if earlier is None else (earlier.left, earlier.right)
    left = left[lacks_pattern]
    if len(right):
        basis, triangle = np.linalg.qr(right.T)
        vectors, values, turn = np.linalg.svd(left @ triangle.T, full_matrices=False)
        left = (vectors * values)[:, :MAX_DIRECTIONS]
        right = turn[:MAX_DIRECTIONS] @ basis.T
    if count > 0:
        kept = right[: count // 2]
        loose = LevenbergMarquardt(closed).soften(state.rng.standard_normal((count - len(kept), n)), WEAK_CURVATURE)
        directions = np.concatenate([kept, loose])
        yield from tests.probe(state, np.sign(tests.widths) * directions / directions.std(axis=1, keepdims=True))
    if len(tests):
        steps = tests.steps * np.abs(tests.widths)
        vectors, values, span = np.linalg.svd(steps, full_matrices=False)
        is_clear = values > 1e-4 * values[0]
        misses = tests.changes[lacks_pattern] - left @ (right @ steps.T)
        left = np.column_stack([left, misses @ (vectors[:, is_clear] / values[is_clear])])
        right = np.concatenate([right, span[is_clear]])
    spread = np.zeros((lacks_pattern.size, len(right)))
    spread[lacks_pattern] = left
    return Jacobian(closed.matrix, spread, right)
