"""Sparse Jacobians: the pattern from group testing, and the entries from as many random probes as a row has.

With the pattern known, each row is a small least-squares problem. Its spare probes check the pattern, and a row that
they refute is searched again, which finds terms that switch on later. Rows that no pattern explains are dense, and are
known only along the probes and the steps.
"""

import numpy as np
from scipy import sparse

from rtrdfo._matrices import rescale
from rtrdfo._types import Indices, Mask, Matrix
from rtrdfo.search.local.derivatives.jacobian import dense_rows
from rtrdfo.search.local.derivatives.jacobian.decode import CHECK_PROBES
from rtrdfo.search.local.derivatives.jacobian.group_testing import GroupTests
from rtrdfo.search.local.derivatives.jacobian.probes import FiniteDifferences
from rtrdfo.search.local.linearization import Jacobian
from rtrdfo.search.local.state import State, norm
from rtrdfo.search.problem.outputs import Point
from rtrdfo.search.protocol import Search

# Widths by which the first probes' base is moved, since at a start of zeros products hide their entries.
BASE_SHIFT = 2e4
MAX_BASE_SHIFT = 0.01  # units; farther off, the Jacobian is no longer that of the centre
GROUPS_PER_ENTRY = 0.7  # of a row. Fewer leave too few variables alone in their group, and more are mostly idle
MIN_UNCHANGED_SHARE = 0.05  # of the groups leave a row unchanged, if they are small enough for it


class SparseEstimator:
    """Compresses differences as in Curtis, Powell and Reid, *On the estimation of sparse Jacobian matrices*.

    Random probes take the place of their colouring, so that a few more can check the pattern.
    """

    measured: Jacobian

    def __init__(
        self, differences: FiniteDifferences, state: State, entries: float, is_dense: Mask, pattern: Matrix = None
    ) -> None:
        """`entries` is a guess at their number in a row, and `is_dense` marks rows that are known to have too many."""
        self._differences = differences
        self._entries = entries or 3.0
        self._is_dense = is_dense
        self._is_new = pattern is None
        self._pattern = sparse.csr_array((is_dense.size, state.region.n)) if pattern is None else pattern
        self._lacks_pattern = np.full(is_dense.size, self._is_new) | is_dense
        self._was_tested = self._is_fresh = False
        self._earlier: Jacobian | None = None

    @property
    def dense_share(self) -> float:
        return float(self._lacks_pattern.mean())

    def cost(self, state: State) -> int:
        return self._checking_cost() + dense_rows.cost(int(self._lacks_pattern.sum()))

    def is_affordable(self, state: State) -> bool:
        return state.evaluator.remaining > self.cost(state) or state.evaluator.remaining < 1

    def is_complete(self, state: State) -> bool:
        return not self._lacks_pattern.any()

    def describe(self, state: State, is_fresh: bool) -> tuple[str, int, int, int]:
        estimator = "secant" if not is_fresh else "group testing" if self._was_tested else "pattern"
        return estimator, state.region.n, int(self.measured.matrix.nnz), int(self._lacks_pattern.sum())

    def estimate(self, state: State) -> Search[None]:
        region = state.region
        differences = self._differences
        widths = 2 * differences.widths(state) * region.inward_signs(state.centre.z)
        shift = (
            np.clip(BASE_SHIFT * widths, -MAX_BASE_SHIFT, MAX_BASE_SHIFT)
            * state.rng.uniform(0.5, 1, region.n)
            * self._is_new
        )
        base = yield from differences.base(state, region.hull.tangent(shift), 3 * norm(widths))
        tests = GroupTests(differences, base, widths)
        self._was_tested = False
        self._is_fresh = True
        if not self._is_new:
            yield from self._check(state, tests)
        yield from self._test_groups(state, tests)
        self._is_new, self._is_dense = False, self._lacks_pattern.copy()
        pattern = rescale(self._pattern, rows=1.0 * ~self._lacks_pattern)
        pattern.eliminate_zeros()
        self.measured = Jacobian.from_matrix(tests.entries(pattern))
        if self._lacks_pattern.any():
            self.measured = yield from dense_rows.measure(
                state, tests, self.measured, self._lacks_pattern, self._earlier
            )
        self._earlier = self.measured

    def learn(self, state: State, origin: Point, trials: list[Point]) -> None:
        """Schubert's update, along the step that was taken. Just after an estimate all of the miss is curvature."""
        centre = state.centre
        jacobian = self.measured
        has_moved = state.centre.z is not origin.z
        end = centre if has_moved else trials[-1]
        step = end.z - origin.z
        miss = end.vector - origin.vector - jacobian @ step
        of_pattern = miss * (2.0 * has_moved if self._is_fresh else 1.0)
        self._is_fresh &= not has_moved
        matrix = jacobian.matrix
        left = jacobian.left
        right = jacobian.right
        layout = matrix.indices, matrix.indptr
        along = sparse.csr_array((step[matrix.indices], *layout), shape=matrix.shape)
        squares = along @ step
        shares = of_pattern / (squares + 1e-6 * squares.mean() + 1e-300)
        entries = matrix.data + along.data * np.repeat(shares, np.diff(matrix.indptr))
        if self._lacks_pattern.any() and (length := norm(step)):
            left = np.column_stack([left, miss * self._lacks_pattern / length])
            right = np.concatenate([right, step[None] / length])
        self.measured = self._earlier = Jacobian(sparse.csr_array((entries, *layout), shape=matrix.shape), left, right)

    def current(self, state: State) -> Jacobian:
        return self.measured

    def _checking_cost(self) -> int:
        longest = int(np.diff(self._pattern.indptr)[~self._is_dense].max(initial=1))
        return longest + (1 + longest // 2 + CHECK_PROBES if self._differences.coarseness else 1 + (longest > 4))

    def _sought(self) -> Indices:
        return np.flatnonzero(self._lacks_pattern & ~self._is_dense)

    def _check(self, state: State, tests: GroupTests) -> Search[None]:
        yield from tests.probe_at_random(state, self._checking_cost())
        is_testable = np.diff(self._pattern.indptr) < len(tests)
        self._lacks_pattern = ~(
            tests.explains(np.arange(self._lacks_pattern.size), self._pattern, spare=0) & is_testable
        )
        if (rows := self._sought()).size and not self._differences.coarseness and tests.can_search(rows):
            need = int(np.diff(self._pattern.indptr)[rows].max()) + 2 + CHECK_PROBES
            yield from tests.probe_at_random(state, need - len(tests))
            self._add(*tests.search(rows, self._pattern[rows]))

    def _test_groups(self, state: State, tests: GroupTests) -> Search[None]:
        """Rounds of groups, until each row is explained or more rounds seem in vain."""
        n = state.region.dimension
        is_coded = not self._differences.coarseness
        count = max(3, round(GROUPS_PER_ENTRY * self._entries + 1) if is_coded else round(self._entries + 2))
        idle = 0
        # Two shared parameters can fall in one group several times in a row, which holds up all of their rows.
        patience = 2 * np.log(n) if not is_coded else 5 if self.dense_share > 0.1 else 2
        while (rows := self._sought()).size and idle < patience:
            cost = (1 + is_coded) * count
            if len(tests) + cost > (n if self._is_new or n > 200 else n / 2) or cost > state.evaluator.remaining / 4:
                return
            self._was_tested = True
            yield from tests.probe_groups(state, count, is_coded)
            is_unchanged = tests.unchanged(state, rows)
            self._add(*tests.decode(rows, is_unchanged, self._pattern[rows]))
            left = self._sought()
            idle = idle + 1 if left.size == rows.size and len(tests.splits) != 1 else 0
            if left.size and is_unchanged[np.isin(rows, left), -count:].mean() < (
                MIN_UNCHANGED_SHARE if is_coded else 3 * MIN_UNCHANGED_SHARE
            ):
                if 8 * count > n or (left.size < 2 * count <= self._lacks_pattern.size / 4 and idle):
                    return
                count = 2 * count
                idle = 0

    def _add(self, rows: Indices, found: Matrix) -> None:
        """A row keeps its entries until it is refuted, since a term that has switched off may come back."""
        found = sparse.coo_array(found)
        is_kept = ~np.isin(np.arange(self._lacks_pattern.size), rows)
        places = np.ones(found.nnz), (rows[found.row], found.col)
        kept = rescale(self._pattern, rows=is_kept.astype(float))
        self._pattern = kept + sparse.csr_array(places, shape=kept.shape)
        self._pattern.eliminate_zeros()
        self._lacks_pattern[rows] = False
