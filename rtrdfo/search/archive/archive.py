"""The one way to an evaluation, and all that is remembered of the evaluations so far."""

import math
from collections.abc import Callable, Hashable
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from rtrdfo._matrices import as_table
from rtrdfo._types import Array, Indices, Mask
from rtrdfo.membership.internal import Fingerprint
from rtrdfo.search.archive.cache import Cache
from rtrdfo.search.archive.ranking import Ranking
from rtrdfo.search.archive.samples import Evaluation, Samples
from rtrdfo.search.problem.outputs import CONSTRAINTS, OBJECTIVE, Outputs
from rtrdfo.search.problem.polyhedron import Polyhedron
from rtrdfo.search.protocol import Batch, Budget, Iteration, JacobianRecord, Progress, Search, Values

# Users mark a failure with a huge number as often as with NaN.
MAX_VALUE = 1e100
MAX_VALUE_RATIO = 1e10  # to every earlier value; no value below this number is a failure
MAX_SAMPLE_NUMBERS = 50_000  # coordinates of past points that are kept for models
MAX_BUILT_NUMBERS = 250_000  # a larger batch of probes is built one point at a time, and passes by the cache
OVERDUE_ROUNDS = 8  # points for each worker, after which one that was handed out before them is not waited for


class Purpose(Enum):
    """Says what a batch is for, and so which models get its points."""

    PROBE = auto()  # finite differences, whose points are too close to each other for any model
    STEP = auto()  # trials of a descent
    SAMPLE = auto()  # points of a strategy, anywhere in the space


class Reply(NamedTuple):
    """Answers a batch, with an entry for each of its points."""

    rows: Array  # the values and any residuals; NaN for a failure
    late: Mask  # as in `Values`
    turns: Indices


class Archive:
    """Checks each point against the polyhedron, spares repeated ones, marks failures, and keeps the incumbent."""

    def __init__(self, polyhedron: Polyhedron, ctol: float) -> None:
        n = polyhedron.start.size
        self.budget = Budget(0)
        self.progress = Progress()
        self.nfev = 0  # points that were handed out
        self.reserve = 0  # evaluations that a strategy keeps for itself
        self.arrived = 0  # values that have come, also from elsewhere
        self.ranking = Ranking(ctol)
        self.limits: Array | None = None  # as in `Values`
        self.samples = Samples(max(2, MAX_SAMPLE_NUMBERS // max(n, 30)))
        self.listener: Callable[[Array, Array, Purpose], None] | None = None  # is given new points and their values
        self.incumbent: Evaluation | None = None
        self.local_best: Evaluation | None = None  # the best since a strategy last chose where to start
        self.best_offer: Evaluation | None = None  # the best from elsewhere, until a descent takes it
        self.has_varied = False  # whether the values since that start have differed
        self.is_repeatable: bool | None = None  # whether a point gives the same values again; None before a test
        self.least = math.inf
        self.greatest = -math.inf
        self._gate = polyhedron.enforce
        self._n = n
        self._key = Fingerprint(n, np.random.default_rng(0), in_batches=True)
        self._cache = Cache()
        self._pending: dict[Hashable, tuple[Array, int, Purpose]] = {}  # late points, with the count at their start

    @property
    def outputs(self) -> Outputs:
        return self.ranking.outputs

    @property
    def best(self) -> Evaluation:
        """The incumbent, once an evaluation has succeeded."""
        assert self.incumbent is not None
        return self.incumbent

    @property
    def remaining(self) -> int:
        return self.budget.maxfev - self.nfev - self.reserve

    def publish(self, **facts: Any) -> None:
        """Changes these fields of the progress."""
        self.progress = self.progress._replace(**facts)

    def log(self, iteration: Iteration, jacobian_record: JacobianRecord | None = None) -> None:
        self.publish(iterations=(*self.progress.iterations, (iteration, jacobian_record)))

    def evaluate(self, batch: Batch, purpose: Purpose, again: bool = False) -> Search[Reply]:
        """Unless `again`, a point that is known gets its earlier values, and one that is out counts as late."""
        size = batch.size
        gated = batch._replace(point=lambda i: self._gate(batch.point(i)[None])[0])
        if purpose is Purpose.PROBE and (again or size * self._n > MAX_BUILT_NUMBERS):
            reply = yield from self._request(gated)
            self._rank(reply.rows, lambda i: gated.point(i + size * reply.turns[i]))
            return reply
        points = self._gate(np.array(list(map(batch.point, range(size)))).reshape(size, self._n))
        keys = self._key.of_rows(points)
        cached = self._cache.values if purpose is Purpose.SAMPLE else self._cache.rows(self.outputs)
        is_new = cached.keys().isdisjoint(keys) and self._pending.keys().isdisjoint(keys) and len(set(keys)) == size
        if size and (again or is_new):
            reply = yield from self._fetch(gated, points, keys, purpose)
        else:
            reply = yield from self._fetch_missing(gated, points, keys, purpose, cached)
        self._rank(reply.rows, lambda i: points[i].copy())
        return reply

    def sample(self, points: Array, again: bool = False) -> Search[Array]:
        """The values of a strategy's points. An asynchronous run waits for none, unless they are repeats."""
        batch = Batch(len(points), points.__getitem__, None if again and len(points) > 1 else 0)
        return (yield from self.evaluate(batch, Purpose.SAMPLE, again)).rows[:, : self.outputs.size]

    def wait(self) -> Search[None]:
        """For any value. If the run goes on without one, those that were out are lost."""
        before = self.arrived
        yield Batch(0, np.empty)
        if self.arrived == before:
            self._pending.clear()

    def offer(self, x: Array, sent: Values) -> None:
        """Takes a value that came late or from elsewhere."""
        reply = self._read(sent)
        key = self._key(x)
        self._store(x[None], [key], reply, self._pending[key][-1] if key in self._pending else Purpose.SAMPLE)
        self._rank(reply.rows, lambda _: x)
        if self._beats(reply.rows[0], self.best_offer):
            self.best_offer = self._evaluation(x, reply.rows[0])

    def is_new(self, points: Array) -> Mask:
        keys = self._key.of_rows(points)
        return np.array([key not in self._cache.values and key not in self._pending for key in keys], bool)

    def knows(self, points: Array) -> bool:
        return all(key in self._cache.values for key in self._key.of_rows(points))

    def look_up(self, points: Array) -> Array:
        """Their values, which are NaN where they are not known."""
        return as_table(list(map(self._cache.values.get, self._key.of_rows(points))), self.outputs.size)

    def awaited(self, among: Array | None = None) -> list[Array]:
        """The points that are out, but for those that seem to hang."""
        oldest = self.nfev - OVERDUE_ROUNDS * self.budget.width
        keys = self._pending if among is None or not self._pending else set(self._key.of_rows(among))
        return [x for key, (x, count, _) in self._pending.items() if count > oldest and key in keys]

    def start_at(self, x: Array | None) -> None:
        """Begins a new local best at a known point, or at whichever is evaluated next."""
        self.local_best = None
        self.best_offer = None
        self.has_varied = False
        if x is not None and (row := self._cache.rows(self.outputs).get(self._key(x))) is not None:
            self._rank(row[None], lambda _: x)

    def reweigh(self, strictness: Array) -> None:
        """Judges violations by these weights from now on, and chooses the incumbent again."""
        is_leading = self.is_leading
        self.ranking.strictness = strictness
        self.publish(strictness=strictness)
        known = [self.best, *self.samples]
        self.incumbent = known[self.ranking.order(np.array([each.values for each in known]))[0]]
        self.local_best = self.incumbent if is_leading else self.local_best

    @property
    def is_leading(self) -> bool:
        """Whether the local best is as good as the incumbent."""
        return not self._beats(self.best.values, self.local_best)

    def _fetch(self, batch: Batch, points: Array, keys: list[Hashable], purpose: Purpose) -> Search[Reply]:
        """Evaluates and stores the points of a batch. Where a stand-in gave the values, it replaces the point."""
        size = len(points)
        built = Batch(size, lambda i: points[i].copy() if i < size else batch.point(i), batch.enough, batch.stand_ins)
        reply = yield from self._request(built)
        for i in reply.turns.nonzero()[0].tolist():
            points[i] = batch.point(i + size * reply.turns[i])
            keys[i] = self._key(points[i])
        self._store(points, keys, reply, purpose)
        return reply

    def _fetch_missing(
        self, batch: Batch, points: Array, keys: list[Hashable], purpose: Purpose, cached: dict[Hashable, Array]
    ) -> Search[Reply]:
        """Evaluates the first of each point that is neither cached nor out, and takes the others from the cache."""
        size = len(points)
        found = {key: cached[key] for key in keys if key in cached}
        firsts = {keys[i]: i for i in reversed(range(size)) if keys[i] not in found and keys[i] not in self._pending}
        turns = np.zeros(size, np.intp)
        if new := sorted(firsts.values()):
            count = len(new)
            enough = None if batch.enough is None else max(batch.enough - size + count, 0)
            part = Batch(count, lambda i: batch.point(new[i % count] + i // count * size), enough, batch.stand_ins)
            taken = points[new]
            rows, late, turns[new] = yield from self._fetch(part, taken, [keys[i] for i in new], purpose)
            points[new] = taken
            found |= {keys[i]: row for i, row, is_late in zip(new, rows, late, strict=True) if not is_late}
        rows = as_table(list(map(found.get, keys)), self.outputs.size + self.outputs.residuals)
        return Reply(rows, np.array([key not in found for key in keys], bool), turns)

    def _request(self, batch: Batch) -> Search[Reply]:
        sent = yield batch
        self.nfev += batch.size
        return self._read(sent)

    def _read(self, sent: Values) -> Reply:
        """Makes the whole row of each failure NaN."""
        self.ranking.outputs, rows = Outputs.read(sent)
        if sent.scales is not None:
            self.limits = sent.limits
            self.ranking.scales = sent.scales
        fun = rows[:, OBJECTIVE]
        size = len(rows)
        late = np.zeros(size, bool) if sent.late is None else sent.late
        self.arrived += size - int(np.count_nonzero(late))
        if rows.size != 1 or not self.least <= fun[0] <= self.greatest:  # else there is nothing to note
            is_valid = np.isfinite(fun) & (np.abs(rows[:, CONSTRAINTS]) < MAX_VALUE).all(axis=1)
            if not (fun < MAX_VALUE_RATIO * max(-self.least, self.greatest)).all():
                is_valid &= fun < self._ceiling(fun[is_valid])
            rows[~is_valid] = np.nan
            self.least = np.fmin.reduce(fun, initial=self.least)
            self.greatest = np.fmax.reduce(fun, initial=self.greatest)
        return Reply(rows, late, np.zeros(size, np.intp) if sent.turns is None else sent.turns)

    def _ceiling(self, fun: Array) -> float:
        """The value from which one of these marks a failure. A lone first value may be near 0 by chance."""
        usual = max(-self.least, self.greatest, 0.0)
        if self.least >= self.greatest and fun.size:
            usual = max(usual, float(np.quantile(np.abs(fun), 0.25, method="lower")))
        return min(MAX_VALUE_RATIO * max(usual, 1.0), MAX_VALUE) if 0 < usual < MAX_VALUE else MAX_VALUE

    def _store(self, points: Array, keys: list[Hashable], reply: Reply, purpose: Purpose) -> None:
        rows = reply.rows
        if self._pending or np.count_nonzero(reply.late):
            for x, key, is_late in zip(points, keys, reply.late, strict=True):
                self._pending.pop(key, None)
                self._pending |= {key: (x.copy(), self.nfev, purpose)} if is_late else {}
            keys = [key for key, is_late in zip(keys, reply.late, strict=True) if not is_late]
            points = points[~reply.late]
            rows = rows[~reply.late]
        self._cache.update(keys, rows, self.outputs)
        if purpose is not Purpose.PROBE:
            for x, row in zip(points, rows, strict=True):
                if not math.isnan(row[OBJECTIVE]):
                    self.samples.add(self._evaluation(x, row))
            if self.listener:
                self.listener(points, rows[:, : self.outputs.size], purpose)

    def _rank(self, rows: Array, point: Callable[[int], Array]) -> None:
        if not len(rows):
            return
        best = int(self.ranking.order(rows[:, : self.outputs.size])[0]) if len(rows) > 1 else 0
        if not self.has_varied:
            fun = np.append(rows[:, OBJECTIVE], self.local_best.fun if self.local_best else np.nan)
            self.has_varied = bool(np.fmin.reduce(fun) < np.fmax.reduce(fun))
        if self._beats(rows[best], self.local_best):
            is_incumbent = self.local_best is self.incumbent or self._beats(rows[best], self.incumbent)
            self.local_best = self._evaluation(point(best), rows[best].copy())
            self.incumbent = self.local_best if is_incumbent else self.incumbent

    def _beats(self, row: Array, other: Evaluation | None) -> bool:
        if math.isnan(row[OBJECTIVE]):
            return False
        return other is None or self.ranking.beats(row[: self.outputs.size], other.values)

    def _evaluation(self, x: Array, row: Array) -> Evaluation:
        return Evaluation(x, row[: self.outputs.size], row[self.outputs.size :])
