"""Sparse Jacobians: the pattern from group testing, and the entries from as many random probes as a row has.

With the pattern known, each row is a small least-squares problem. Its spare probes check the pattern, and a row that
they refute is searched again, which finds terms that switch on later. Rows that no pattern explains are open: they are
known only along the probes and the steps.
"""

import numpy as np
from scipy import sparse

from rtrdfo._matrices import rescale
from rtrdfo._types import Indices, Mask, Matrix
from rtrdfo.search.local.derivatives.jacobian import dense_rows
from rtrdfo.search.local.derivatives.jacobian.decode import SPARE
from rtrdfo.search.local.derivatives.jacobian.group_testing import Sample
from rtrdfo.search.local.derivatives.jacobian.probes import Prober
from rtrdfo.search.local.linearization import Jacobian
from rtrdfo.search.local.state import State, norm
from rtrdfo.search.problem.outputs import Point
from rtrdfo.search.protocol import Search

MOVED = 2e4  # widths by which the first probes' base is moved, since at a start of zeros products hide their entries
FARTHEST = 0.01  # units
GROUPS = 0.7  # for each entry of a row. Fewer leave too few variables alone in their group, and more are mostly idle
STILL = 0.05  # of the groups leave a row unchanged, at the least, if they are small enough for it


class Sparse:
    measured: Jacobian

    def __init__(self, prober: Prober, state: State, entries: float, is_dense: Mask, pattern: Matrix = None) -> None:
        """`entries` is a guess at their number in a row, and `is_dense` marks rows that are known to have too many."""
        self._prober, self._entries, self._is_dense = prober, entries or 3.0, is_dense
        self._is_new = pattern is None
        self._pattern = sparse.csr_array((is_dense.size, state.region.n)) if pattern is None else pattern
        self._is_open = np.full(is_dense.size, self._is_new) | is_dense
        self._was_tested = self._is_fresh = False
        self._earlier: Jacobian | None = None

    @property
    def open_share(self) -> float:
        return float(self._is_open.mean())

    def cost(self, state: State) -> int:
        return self._checking_cost() + dense_rows.cost(int(self._is_open.sum()))

    def is_affordable(self, state: State) -> bool:
        return state.evaluator.remaining > self.cost(state) or state.evaluator.remaining < 1

    def is_whole(self, state: State) -> bool:
        return not self._is_open.any()

    def describe(self, state: State, is_fresh: bool) -> tuple[str, int, int, int]:
        way = "secant" if not is_fresh else "group testing" if self._was_tested else "pattern"
        return way, state.region.n, int(self.measured.matrix.nnz), int(self._is_open.sum())

    def buy(self, state: State) -> Search[None]:
        region, prober = state.region, self._prober
        widths = 2 * prober.widths(state) * region.inward_signs(state.centre.z)
        shift = np.clip(MOVED * widths, -FARTHEST, FARTHEST) * state.rng.uniform(0.5, 1, region.n) * self._is_new
        base = yield from prober.base(state, region.hull.tangent(shift), 3 * norm(widths))
        sample = Sample(prober, base, widths)
        self._was_tested, self._is_fresh = False, True
        if not self._is_new:
            yield from self._check(state, sample)
        yield from self._test_groups(state, sample)
        self._is_new, self._is_dense = False, self._is_open.copy()
        pattern = rescale(self._pattern, rows=1.0 * ~self._is_open)
        pattern.eliminate_zeros()
        self.measured = Jacobian.whole(sample.entries(pattern))
        if self._is_open.any():
            self.measured = yield from dense_rows.measure(state, sample, self.measured, self._is_open, self._earlier)
        self._earlier = self.measured

    def learn(self, state: State, origin: Point, trials: list[Point]) -> None:
        """Schubert's update, along the step that was taken. Just after a purchase all of the miss is curvature."""
        centre, jacobian, has_moved = state.centre, self.measured, state.centre.z is not origin.z
        end = centre if has_moved else trials[-1]
        step = end.z - origin.z
        miss = end.vector - origin.vector - jacobian @ step
        of_pattern = miss * (2.0 * has_moved if self._is_fresh else 1.0)
        self._is_fresh &= not has_moved
        matrix, left, right = jacobian.matrix, jacobian.left, jacobian.right
        layout = matrix.indices, matrix.indptr
        along = sparse.csr_array((step[matrix.indices], *layout), shape=matrix.shape)
        squares = along @ step
        shares = of_pattern / (squares + 1e-6 * squares.mean() + 1e-300)
        entries = matrix.data + along.data * np.repeat(shares, np.diff(matrix.indptr))
        if self._is_open.any() and (length := norm(step)):
            left = np.column_stack([left, miss * self._is_open / length])
            right = np.concatenate([right, step[None] / length])
        self.measured = self._earlier = Jacobian(sparse.csr_array((entries, *layout), shape=matrix.shape), left, right)

    def current(self, state: State) -> Jacobian:
        return self.measured

    def _checking_cost(self) -> int:
        longest = int(np.diff(self._pattern.indptr)[~self._is_dense].max(initial=1))
        return longest + (1 + longest // 2 + SPARE if self._prober.coarseness else 1 + (longest > 4))

    def _sought(self) -> Indices:
        return np.flatnonzero(self._is_open & ~self._is_dense)

    def _check(self, state: State, sample: Sample) -> Search[None]:
        yield from sample.probe_at_random(state, self._checking_cost())
        is_testable = np.diff(self._pattern.indptr) < len(sample)
        self._is_open = ~(sample.explains(np.arange(self._is_open.size), self._pattern, spare=0) & is_testable)
        if (rows := self._sought()).size and not self._prober.coarseness and sample.can_search(rows):
            need = int(np.diff(self._pattern.indptr)[rows].max()) + 2 + SPARE
            yield from sample.probe_at_random(state, need - len(sample))
            self._add(*sample.search(rows, self._pattern[rows]))

    def _test_groups(self, state: State, sample: Sample) -> Search[None]:
        """Rounds of groups, until each row is explained or more rounds seem in vain."""
        n, is_coded = state.region.dimension, not self._prober.coarseness
        count, idle = max(3, round(GROUPS * self._entries + 1) if is_coded else round(self._entries + 2)), 0
        # Two shared parameters can fall in one group several times in a row, which holds up all of their rows.
        patience = 2 * np.log(n) if not is_coded else 5 if self.open_share > 0.1 else 2
        while (rows := self._sought()).size and idle < patience:
            cost = (1 + is_coded) * count
            if len(sample) + cost > (n if self._is_new or n > 200 else n / 2) or cost > state.evaluator.remaining / 4:
                return
            self._was_tested = True
            yield from sample.probe_groups(state, count, is_coded)
            is_still = sample.stills(state, rows)
            self._add(*sample.decode(rows, is_still, self._pattern[rows]))
            left = self._sought()
            idle = idle + 1 if left.size == rows.size and len(sample.splits) != 1 else 0
            if left.size and is_still[np.isin(rows, left), -count:].mean() < (STILL if is_coded else 3 * STILL):
                if 8 * count > n or (left.size < 2 * count <= self._is_open.size / 4 and idle):
                    return
                count, idle = 2 * count, 0

    def _add(self, rows: Indices, found: Matrix) -> None:
        """A row keeps its entries until it is refuted, since a term that has switched off may come back."""
        found, is_kept = sparse.coo_array(found), ~np.isin(np.arange(self._is_open.size), rows)
        places = np.ones(found.nnz), (rows[found.row], found.col)
        kept = rescale(self._pattern, rows=is_kept.astype(float))
        self._pattern = kept + sparse.csr_array(places, shape=kept.shape)
        self._pattern.eliminate_zeros()
        self._is_open[rows] = False
