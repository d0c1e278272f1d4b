"""A run in progress: hands out places in the search's batch, takes their values, and knows when to stop."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import replace
from pathlib import Path
from time import monotonic

import numpy as np

from rtrdfo._types import Array
from rtrdfo._warn import warn
from rtrdfo.run.engine.record import ENTRY, SMALL, WARM, Best, Plan, Record, fingerprint
from rtrdfo.run.engine.replay import replay
from rtrdfo.run.engine.stepper import Stepper
from rtrdfo.run.engine.watch import Callback, Progress
from rtrdfo.run.problem.constraints import NO_VALUES, Constraints
from rtrdfo.run.problem.settings import Settings
from rtrdfo.run.status import Status
from rtrdfo.run.storage.journal import Journal
from rtrdfo.search.protocol import Iteration
from rtrdfo.search.space.region import EmptyRegionError, Region


class Run:
    """The state behind `Optimizer`. Here a point is known by its place in the batch, which costs nothing to match."""

    stepper: Stepper  # exists once `started`

    def __init__(self, settings: Settings, callback: Callback | None, progress: bool) -> None:
        self.settings = settings
        self.constraints = Constraints(settings.nonlinear)
        self.record = Record(settings.problem.x0.size, settings.options.ctol)
        self.journal: Journal | None = None
        self.checkpoint: Path | None = None  # the journal's path, which outlasts its closing
        self.callback = callback
        self.progress = Progress(settings.maxfev) if progress else None
        self.replayable = True  # whether points get fingerprints, which a replay checks
        self.width = 1
        self.nfev = 0
        self.batch = 0  # the number of the current batch
        self.started = False
        self.waiting: deque[int] = deque()  # places in the batch that are yet to be handed out
        self.out: set[int] = set()  # and those whose values are awaited
        self.halt: Status | None = None  # a reason to stop other than the budget and the search's own
        self.conflict: tuple[list[int], list[int]] | None = None  # rows and variables that leave no feasible point
        self._origin = monotonic()  # of the run's time, which goes on from a journal's
        self.deadline = self._origin + settings.maxtime
        self._target = -math.inf if settings.options.noisy else settings.target  # a noisy value proves nothing
        try:
            with np.errstate(all="ignore"):
                self.region = Region(settings.problem, settings.options.scale)
        except EmptyRegionError as error:
            self.conflict = [int(row) for row in error.rows], [int(variable) for variable in error.variables]
            self.halt = Status.EMPTY_REGION

    @property
    def done(self) -> bool:
        stopped = self.started and self.stepper.stop is not None
        return stopped or self.halt is not None or self.nfev >= self.settings.maxfev

    def take(self, count: int) -> list[int]:
        """Hand out up to `count` places, within the budget."""
        count = min(count, len(self.waiting), self.settings.maxfev - self.nfev - len(self.out))
        places = [self.waiting.popleft() for _ in range(count)]
        self.out.update(places)
        return places

    def points(self, places: list[int]) -> Array:
        points = np.empty((len(places), self.record.n))
        for row, place in enumerate(places):
            points[row] = self.stepper.point(place)
        return points

    def allows(self, x: Array) -> bool:
        """Whether a point is within the bounds and linear constraints."""
        with np.errstate(all="ignore"):
            return self.region.contains(x)

    def add(self, place: int, x: Array | None, fun: float, constraint_values: Array) -> None:
        """Record an evaluation. `x` is not kept without a copy; if it is None, it is found again only when needed."""
        record, now = self.record, monotonic()
        row = len(record)
        maxcv = 0.0
        if self.settings.nonlinear:
            maxcv = self.constraints.violation(constraint_values)
            record.constraints[row], record.sizes = constraint_values, self.constraints.sizes
        if x is not None:
            record.keep(row, x)
            if place < 0 and not self.allows(x):
                maxcv = math.inf
        elif record.kept <= row < record.room:
            record.keep(row, self.stepper.point(place))
        rank = record.rank(self.batch, place, fun, maxcv)
        best, key, pins = record.best, 0.0, []
        if rank or self.replayable:
            x = x.copy() if x is not None else self._recall(row, place)
            best = Best(rank, row, x) if rank else best
            key = fingerprint(x) if self.replayable else key
            if place < 0 or (self.replayable and record.n <= SMALL):
                pins.append((row, x))

        # Python delivers Ctrl-C at calls and loops. There is none between these changes, so all are made or none.
        record.entries += ENTRY.pack(self.batch, place, fun, maxcv, now - self._origin, key)
        record.pinned += pins
        record.best = best
        self.nfev += place != WARM

        if place >= 0:
            self.out.discard(place)
            self.stepper.fill(place, fun, constraint_values)
        elif self.started:
            self.stepper.offer(pins[0][1], fun, maxcv, constraint_values)
        if rank and fun <= self._target and not rank[0]:
            self.halt = Status.TARGET
        if now >= self.deadline and self.halt is None:
            self.halt = Status.MAXTIME
        if self.progress:
            self.progress.update(self.nfev, best, now)

    def add_ordinary(self, place: int, fun: float) -> bool:
        """`add` at half its cost, for a run without fingerprints, constraints or progress. False if more is to do."""
        record, now = self.record, monotonic()
        if not (record.best and fun > record.best.rank[1] and now < self.deadline):
            return False
        record.entries += ENTRY.pack(self.batch, place, fun, 0.0, now - self._origin, 0.0)
        self.nfev += 1
        self.stepper.fill(place, fun, NO_VALUES)
        return True

    def save(self) -> None:
        if self.journal:
            self.journal.save(self.record)

    def advance(self) -> None:
        """Move on to the next batch, if the search has all the values of this one."""
        if self.started and self.stepper.broken:
            self.replay()
        if (self.stepper.missing or self.stepper.stop) if self.started else self.done:
            return
        iterations = self._step()
        if self.settings.options.noisy:
            self._check_estimate()
        if self.callback and self.record.best:
            self._call_back(self.callback, len(iterations))

    def resume(self, journal: Journal) -> None:
        """Take up the run that a journal holds, and write to it from now on."""
        self.settings = replace(self.settings, seed=journal.seed)
        record = self.record = journal.record
        self.journal, self.checkpoint = journal, journal.path
        self.take_up(record, record[len(record) - 1].batch if len(record) else 0)

    def take_up(self, record: Record, batch: int) -> None:
        """Go on from a record, which has come as far as that batch."""
        self.record, self.batch = record, batch
        if record.sizes:
            self.constraints.settle(record.sizes)
        if len(record):
            self._origin = monotonic() - record[len(record) - 1].seconds
            self.nfev = int(np.count_nonzero(record.column("place") != WARM))
        if record.best and record.best.rank[0] == 0 and record[record.best.row].fun <= self._target:
            self.halt = Status.TARGET
        self.replay()

    def replay(self) -> None:
        """Rebuild the search from the record."""
        record = self.record
        # What the search did after its last recorded batch is done again, perhaps with another budget or width.
        record.plans = [plan for plan in record.plans if plan.batch <= self.batch]
        record.iterations = [(batch, iteration) for batch, iteration in record.iterations if batch <= self.batch]
        if self.journal:
            self.journal.rewind(record)
        if not record.plans:
            self.started = False
            return
        stepper = replay(record, self.batch, self._begin)
        if stepper is None:
            self._depart()
            return
        told = set(record.column("place")[record.column("batch") == self.batch].tolist())
        self.out -= told
        self.waiting = deque(sorted(set(range(stepper.size)) - told - self.out))
        self.stepper, self.started = stepper, True
        self._check_estimate()

    def answer(self) -> tuple[Array, float, float]:
        """The point to report, with its value and its violation of the nonlinear constraints."""
        record = self.record
        if record.best is None:
            return self.settings.problem.x0 if self.conflict else self.region.start, math.nan, math.nan
        entry = record[record.best.row]
        if self.settings.options.noisy and self.started and self.stepper.link.estimate:
            x, fun = self.stepper.link.estimate
            maxcv = self._violation_at(x)
            if maxcv <= record.ctol:
                return x, float(fun), maxcv
        return record.best.x, entry.fun, entry.maxcv

    def close(self) -> None:
        journal, self.journal = self.journal, None
        if self.progress:
            self.progress.close()
        if journal:
            try:
                journal.save(self.record)
            finally:
                journal.close()

    def _recall(self, row: int, place: int) -> Array:
        return self.record.points[row].copy() if row < self.record.kept else self.stepper.point(place)

    def _step(self) -> list[Iteration]:
        record, batch, fresh = self.record, self.batch + 1, not self.started
        # The search counts only what it is sent: neither the points told unasked, nor those before a fresh start.
        maxfev = max(self.settings.maxfev - self.nfev, 0) + (0 if fresh else self.stepper.sent + self.stepper.size)
        if fresh:
            self.stepper, self.started = self._begin(Plan(batch, maxfev, self.width, fresh)), True
        stepper = self.stepper
        stepper.broken = True
        iterations = stepper.step(maxfev, self.width)
        if fresh or maxfev != record.plans[-1].maxfev or self.width != record.plans[-1].width:
            record.plans.append(Plan(batch, maxfev, self.width, fresh))
        for iteration in iterations:
            unsent = self.nfev - stepper.sent
            record.iterations.append((batch, iteration._replace(nfev=iteration.nfev + unsent) if unsent else iteration))
        self.batch, self.waiting = batch, deque(range(stepper.size))
        stepper.broken = False
        return iterations

    def _begin(self, plan: Plan) -> Stepper:
        """A new search, which is offered every earlier evaluation whose point is known."""
        record, settings = self.record, self.settings
        stepper = Stepper(self.region, settings.options, self.constraints, settings.seed, plan)
        for row, x in record.pinned:
            if (entry := record[row]).batch < plan.batch:
                stepper.offer(x, entry.fun, entry.maxcv, record.constraints.get(row, NO_VALUES))
        return stepper

    def _depart(self) -> None:
        """Leave the recorded search, so that the next step begins a new one from what is known."""
        record, pinned = self.record, dict(self.record.pinned)
        known = {record.best.row: record.best.x} if record.best else {}
        for row in np.flatnonzero(record.column("fingerprint") == fingerprint(self.region.start))[:1].tolist():
            known[row] = self.region.start.copy()
        for row, x in known.items():
            if row not in pinned:
                record.pinned.append((row, x))
                record.keep(row, x)
        self.waiting.clear()
        self.out.clear()
        self.started = False
        warn(
            "the search no longer proposes the recorded points, as happens with another release, BLAS or tolerance; "
            f"all {self.nfev} evaluations are kept, and the run goes on from the best of them"
        )

    def _check_estimate(self) -> None:
        if self.settings.options.noisy and self.settings.target > -math.inf:
            _, fun, maxcv = self.answer()
            if fun <= self.settings.target and maxcv <= self.record.ctol:
                self.halt = Status.TARGET

    def _violation_at(self, x: Array) -> float:
        if not self.settings.nonlinear:
            return 0.0
        violations = self.record.column("maxcv")[self.record.column("fingerprint") == fingerprint(x)]
        violations = violations[np.isfinite(violations)]
        return float(violations.mean()) if violations.size else math.nan

    def _call_back(self, callback: Callback, count: int) -> None:
        last = len(self.record.iterations)
        for nit in range(last - count + 1, last + 1):
            if callback.wants_to_stop(*self.answer(), self.nfev, nit):
                if self.halt is not Status.TARGET:
                    self.halt = Status.CALLBACK
                return
