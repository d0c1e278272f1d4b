"""All that is known of the points of a lattice: which were tried, and a table of them to fit models to."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence

import numpy as np

from rtrdfo._types import Array, Indices, Mask
from rtrdfo.search.local.evaluator import KEPT_RESIDUALS, Oracle
from rtrdfo.search.problem.lattice import Lattice
from rtrdfo.search.problem.outputs import OBJECTIVE, Point
from rtrdfo.search.protocol import Batch, Link, Options, Search, Values

APART = 1e-2  # of a range: the probes of a descent that are nearer to each other than this teach a model nothing
TABLE = 2000  # rows, or four for each variable, beyond which the farthest from the leader are dropped
PATIENCE = 8  # points for each worker, after which one that was handed out before them is no longer waited for


class Atlas:
    """The gate for every point of a tour. Unless values are noisy, it lets none through twice.

    Its `Point`s have the user's variables in the place of z.
    """

    def __init__(self, lattice: Lattice, options: Options, link: Link) -> None:
        self.lattice, self.options, self.link = lattice, options, link
        self.oracle = Oracle(lattice.relaxed, link, options.ctol)
        self.points, self.places = np.empty((0, lattice.start.size)), np.empty((0, lattice.chart.n))
        self.values = np.empty((0, 1))
        self.best: Point | None = None  # a feasible point, or else the least infeasible
        self.leader: Point | None = None  # the best since the tour last set out
        self.arrived = 0  # values so far
        self._pending: dict[
            bytes, tuple[int, Array]
        ] = {}  # points whose values are late, with the count at their start
        self._known: dict[bytes, Array] = {}  # the values of each point
        self._residuals: dict[bytes, Array] = {}  # the whole rows of the most recent

    def excess(self, values: Array) -> Array:
        """For each row, its infeasibility, or 0 if its violations are tolerated."""
        excess = (self.oracle.strictness * self.oracle.outputs.violations(values)).max(axis=-1, initial=0.0)
        return np.where(excess <= self.options.ctol, 0.0, self.oracle.infeasibility(values))

    def order(self, values: Array) -> Indices:
        """The best first, and failures last."""
        return np.lexsort((values[:, OBJECTIVE], self.excess(values)))

    def beats(self, values: Array, other: Point | None) -> bool:
        if other is None:
            return not np.isnan(values[OBJECTIVE])
        return bool(self.order(np.array([other.values, values]))[0])

    def is_new(self, points: Array) -> Mask:
        return np.array([key not in self._known and key not in self._pending for key in map(name, points)], bool)

    def awaited(self) -> dict[bytes, Array]:
        """The points that are out, but for those that seem to hang."""
        oldest = self.oracle.nfev - PATIENCE * self.link.width
        return {key: x for key, (count, x) in self._pending.items() if count > oldest}

    def look_up(self, points: Array) -> Array:
        """NaN where the values are not known."""
        return _table([self._known.get(name(x)) for x in points], self.oracle.outputs.size)

    def evaluate(self, points: Array) -> Search[Array]:
        """Their values, which go into the table. An asynchronous run waits for none, unless they are noisy repeats."""
        batch = Batch(len(points), lambda i: points[i].copy(), None if self.options.noisy and len(points) > 1 else 0)
        rows, is_fresh, _ = yield from self._fetch(batch, self._known)
        self._note(points[is_fresh], rows := rows[:, : self.oracle.outputs.size], is_fresh)
        self.take_offered()
        return rows if rows.shape[1] == self.oracle.outputs.size else _table(rows, self.oracle.outputs.size)

    def relay(self, batch: Batch) -> Search[Values]:
        """For a descent. Only the best of its batch goes into the table, and only if it is new to a model."""
        outputs = self.oracle.outputs
        rows, is_fresh, turns = yield from self._fetch(batch, self._residuals if self.options.loss else self._known)
        if (fresh := np.flatnonzero(is_fresh)).size:
            row = int(fresh[self.order(rows[fresh, : outputs.size])[0]])
            self._note_if_telling(batch.point(row + max(turns[row], 0) * batch.size), rows[row, : outputs.size])
        return outputs.write(rows, bool(self.options.loss))._replace(late=turns < 0, turns=np.maximum(turns, 0))

    def wait(self) -> Search[None]:
        """For any value. If the driver goes on without one, those that were out are lost."""
        yield Batch(0, np.empty)
        if not self.link.offered:
            self._pending.clear()
        self.take_offered()

    def take_offered(self, descent: Callable[[Array, Values], None] | None = None) -> None:
        """Points from elsewhere, and values that came late. They are passed on to the `descent` that is under way."""
        offered, self.link.offered = self.link.offered, []
        for x, sent in offered:
            row = self.oracle.receive(sent, lambda _, x=x: self.lattice.relaxed.to_search(x))[0]  # type: ignore[misc]
            self._keep(x, row)
            if descent:
                descent(x, sent)
                self._note_if_telling(x, row[: self.oracle.outputs.size])
            else:
                self._note(x[None], row[None, : self.oracle.outputs.size])

    def reweigh(self) -> None:
        """Judge the constraints as a descent has found that they should be."""
        if self.link.strictness is not None and self.link.strictness is not self.oracle.strictness:
            self.oracle.strictness = self.link.strictness
            self._rank(self.points[(row := self.order(self.values)[0])], self.values[row], self.leader is self.best)

    def _fetch(self, batch: Batch, known: dict[bytes, Array]) -> Search[tuple[Array, Mask, Indices]]:
        """A whole row for each point, whether it came just now, and its stand-in's turn: -1 if it is late."""
        oracle, size = self.oracle, batch.size
        keys = [b"%d" % i if self.options.noisy else name(batch.point(i)) for i in range(size)]
        rows = {key: known[key] for key in keys if key in known and not self.options.noisy}
        firsts = {key: i for i, key in reversed(list(enumerate(keys))) if key not in rows and key not in self._pending}
        new, is_fresh, turns = sorted(firsts.values()), np.zeros(size, bool), np.zeros(size, np.intp)
        if new:
            enough = None if batch.enough is None else max(batch.enough - size + len(new), 0)
            build = lambda i: batch.point(new[i % len(new)] + i // len(new) * size)  # noqa: E731
            sent = yield from oracle.sample_whole(len(new), build, enough, batch.stand_ins)
            turns[new], is_fresh[new] = oracle.turns, ~oracle.late
            for i, row in zip(new, sent, strict=True):
                x = batch.point(i + turns[i] * size)
                if is_fresh[i]:
                    self._keep(x, rows.setdefault(keys[i], row))
                else:
                    self._pending[name(x)] = oracle.nfev, x
        turns[[key not in rows for key in keys]] = -1
        return _table([rows.get(key) for key in keys], oracle.outputs.size + oracle.outputs.residuals), is_fresh, turns

    def _keep(self, x: Array, row: Array) -> None:
        self._known[key := name(x)], self.arrived = row[: self.oracle.outputs.size].copy(), self.arrived + 1
        self._pending.pop(key, None)
        if self.options.loss:
            self._residuals[key] = row
            while row.size * len(self._residuals) > KEPT_RESIDUALS:
                del self._residuals[next(iter(self._residuals))]

    def _rank(self, x: Array, values: Array, leads: bool = True) -> None:
        if leads and self.beats(values, self.leader):
            self.leader = Point(x, values)
        if self.beats(values, self.best):
            self.best = self.leader if leads and self.leader and self.leader.values is values else Point(x, values)

    def _note_if_telling(self, x: Array, values: Array) -> None:
        chart = self.lattice.chart
        gaps = np.abs(self.places - chart.places(x))
        if (near := np.flatnonzero((gaps <= np.where(chart.is_whole, 0.0, APART)).all(axis=1))).size:
            rival = near[self.order(self.values[near])[0]]
            if self.options.noisy or not self.beats(values, Point(x, self.values[rival])):
                return self._rank(x, values)
            self._drop(np.array([rival]))
        return self._note(x[None], values[None])

    def _note(self, points: Array, rows: Array, chosen: Mask | slice = slice(None)) -> None:
        rows, size = rows[chosen], self.oracle.outputs.size
        earlier = self.values if self.values.shape[1] == size else _table(self.values, size)
        self.points, self.values = np.vstack([self.points, points]), np.vstack([earlier, rows])
        self.places = np.vstack([self.places, self.lattice.chart.places(points)])
        for row in self.order(rows)[:1]:
            self._rank(points[row], rows[row])
        if self.leader and len(self.points) > (most := max(TABLE, 4 * self.lattice.chart.n)):
            distances = np.abs(self.places - self.lattice.chart.places(self.leader.z)).sum(axis=1)
            self._drop(np.argsort(distances, kind="stable")[3 * most // 4 :])

    def _drop(self, rows: Indices) -> None:
        self.points, self.places, self.values = (np.delete(a, rows, 0) for a in (self.points, self.places, self.values))


def name(x: Array) -> bytes:
    """Adding zero makes -0.0 and 0.0 alike."""
    data = (x + 0.0).tobytes()
    return data if x.size <= 8 else hashlib.blake2b(data, digest_size=16).digest()


def _table(rows: Sequence[Array | None] | Array, width: int) -> Array:
    """A row from before the first success may be short."""
    table = np.full((len(rows), width), np.nan)
    for i, row in enumerate(rows):
        if row is not None:
            table[i, : row.size] = row[:width]
    return table
