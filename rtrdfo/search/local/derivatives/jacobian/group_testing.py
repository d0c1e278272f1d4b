"""The probes of one estimate of a sparse Jacobian, and the patterns that they bear out."""

import math

import numpy as np
from scipy import sparse

from rtrdfo._matrices import row_lengths
from rtrdfo._types import Array, Indices, Mask, Matrix
from rtrdfo.search.local.derivatives.jacobian import decode
from rtrdfo.search.local.derivatives.jacobian.decode import CHECK_PROBES, Split
from rtrdfo.search.local.derivatives.jacobian.probes import FiniteDifferences
from rtrdfo.search.local.state import State
from rtrdfo.search.problem.outputs import Point
from rtrdfo.search.protocol import Search

PATTERN_TOLERANCE = 30.0  # times the usual accuracy of a derivative: what a right pattern leaves of most rows' changes
CURVED_ROW_FACTOR = 100.0  # on that tolerance, for the few rows that curve far more than most
MAX_SEARCH_WORK = 30_000_000  # rows times variables that may be searched one by one, or about ten seconds
MAX_ROUNDS = 3  # to make up for probes that fail


class GroupTests:
    """Collects probes that move many variables at once, and decodes the sparse pattern from them."""

    def __init__(self, differences: FiniteDifferences, base: Point, widths: Array) -> None:
        """The signs of the `widths` point away from the nearer bound."""
        self.differences = differences
        self.base = base
        self.widths = widths
        self.steps = np.empty((0, widths.size))  # a row for each probe, in widths
        self.changes = np.empty((base.vector.size, 0))  # a column for each
        self.splits: list[Split] = []

    def __len__(self) -> int:
        return len(self.steps)

    def probe(self, state: State, weights: Array) -> Search[bool]:
        """Whether all succeeded."""
        hull = state.region.hull
        steps = weights * self.widths
        steps = hull.complete(steps) if hull.dependent.size else hull.tangent(steps)
        steps, changes = yield from self.differences.along(state, self.base, steps)
        self.steps = np.concatenate([self.steps, steps / np.abs(self.widths)])
        self.changes = np.concatenate([self.changes, changes.T], axis=1)
        return len(steps) == len(weights)

    def probe_at_random(self, state: State, count: int) -> Search[None]:
        region = state.region
        z = self.base.z
        wanted = len(self) + count
        has_room = np.minimum(z - region.lower, region.upper - z) > 2 * np.abs(self.widths)
        for _ in range(MAX_ROUNDS):
            if (count := wanted - len(self)) > 0:
                weights = state.rng.uniform(-1.5, 1.5, (count, region.n))
                yield from self.probe(state, np.where(has_room, weights, np.abs(weights)))

    def probe_groups(self, state: State, count: int, is_coded: bool) -> Search[None]:
        n = state.region.n
        first = len(self)
        size = -(-n // count)
        members = state.rng.permutation(np.append(np.arange(n), np.full(count * size - n, -1))).reshape(count, size)
        groups = np.empty(n + 1, np.intp)
        codes = np.empty(n + 1)
        groups[members] = np.arange(count)[:, None]
        codes[members] = decode.code_of(np.arange(size), size)
        weights = (groups[:n] == np.arange(count)[:, None]) * state.rng.uniform(0.5, 1.5, n)
        # The second probe of a group adds the first, so that it too keeps to one side of each variable.
        weights = np.concatenate([weights, weights * (1 + codes[:n])]) if is_coded else weights
        if (yield from self.probe(state, weights)) and is_coded:
            self.steps[-count:] -= self.steps[first:-count]
            self.changes[:, -count:] -= self.changes[:, first:-count]
            self.splits.append(Split(first, groups[:n], members, codes[:n]))

    def unchanged(self, state: State, rows: Indices) -> Mask:
        """The probes that left each row as it was."""
        return np.abs(self.changes[rows]) <= self.differences.noise_floor(state)[rows, None]

    def entries(self, pattern: Matrix) -> Matrix:
        matrix = decode.fit_rows(self.steps, self.changes, pattern)[0]
        matrix.data /= np.abs(self.widths)[matrix.indices]
        return matrix

    def explains(self, rows: Indices, pattern: Matrix, spare: int = CHECK_PROBES) -> Mask:
        changes = self.changes[rows]
        counts = np.diff(pattern.indptr)
        rests = decode.fit_rows(self.steps, changes, pattern)[1]
        is_checked = (np.count_nonzero(changes, axis=1) >= counts + spare) | (counts == 0) | (spare == 0)
        return (row_lengths(rests) <= self._errors(rows, CURVED_ROW_FACTOR)) & is_checked

    def can_search(self, rows: Indices) -> bool:
        return rows.size * self.widths.size <= MAX_SEARCH_WORK

    def decode(self, rows: Indices, is_unchanged: Mask, known: Matrix) -> tuple[Indices, Matrix]:
        """Those of the rows that the groups explain, and their patterns."""
        if not self.splits:
            most = max(int(np.median((~is_unchanged).sum(axis=1))) - CHECK_PROBES, 0)
            found = self._significant(rows, decode.eliminate(self.steps, is_unchanged, most))
            is_explained = self.explains(rows, found)
            return rows[is_explained], found[is_explained]
        solved = []
        patterns = []
        for slack in (1.0, CURVED_ROW_FACTOR) if len(self.splits) > 1 else ():  # one round has nothing to check it
            errors = self._errors(rows, slack) / math.sqrt(len(self))
            found = self._significant(rows, decode.peel(self.steps, self.changes[rows], errors, self.splits))
            is_explained = self.explains(rows, found)
            solved.append(rows[is_explained])
            patterns.append(found[is_explained])
            known = (known + abs(found) if slack == 1 else known)[~is_explained]
            rows = rows[~is_explained]
        is_few = len(self.splits) > 1 and 3 * rows.size < len(self.changes) and self.can_search(rows)
        rows, found = self.search(rows[: rows.size * is_few], known)
        return np.concatenate([*solved, rows]), sparse.vstack([*patterns, found], format="csr")

    def search(self, rows: Indices, known: Matrix) -> tuple[Indices, Matrix]:
        """Those of the rows that a few more variables than the known ones explain, and their patterns."""
        errors = self._errors(rows, 1.0)
        solved = []
        variables = [np.empty(0, np.intp)]
        can_pursue = 10 * rows.size * self.widths.size <= MAX_SEARCH_WORK
        for i, row in enumerate(rows.tolist()):
            begun = known.indices[known.indptr[i] : known.indptr[i + 1]]
            change = self.changes[row]
            rest = decode.find_rest(self.steps, change, errors[i], CURVED_ROW_FACTOR, begun)
            if rest is None and can_pursue:
                rest = decode.pursue(self.steps, change, errors[i], CURVED_ROW_FACTOR, begun)
            if rest is not None:
                solved.append(row)
                variables.append(np.append(begun, rest))
        starts = np.cumsum(list(map(len, variables)))
        rows = np.array(solved, np.intp)
        places = np.ones(starts[-1]), np.concatenate(variables), starts
        return rows, self._significant(rows, sparse.csr_array(places, shape=(rows.size, self.widths.size)))

    def _errors(self, rows: Indices, slack: float) -> Array:
        """What a right pattern may leave of each row's changes, as the length of a vector."""
        sizes = row_lengths(self.changes)
        differences = self.differences
        usual = np.median(sizes[sizes > 0]) if sizes.any() else 0.0
        share = 3 * differences.accuracy if differences.coarseness else slack * PATTERN_TOLERANCE * differences.accuracy
        return (
            share * (sizes[rows] + 0.1 * usual / slack) + differences.floors(self.base)[rows] * math.sqrt(len(self)) / 2
        )

    def _significant(self, rows: Indices, pattern: Matrix) -> Matrix:
        """Without the entries that explain no more than the error, or than the pattern leaves unexplained."""
        found, rests = decode.fit_rows(self.steps, self.changes[rows], sparse.csr_array(pattern))
        errors = np.clip(3 * row_lengths(rests), self._errors(rows, 1.0) / 2, self._errors(rows, CURVED_ROW_FACTOR) / 2)
        lengths = np.linalg.norm(self.steps, axis=0)[found.indices]
        found = found.copy()
        found.data[np.abs(found.data) * lengths <= np.repeat(errors, np.diff(found.indptr))] = 0.0
        found.eliminate_zeros()
        return found
