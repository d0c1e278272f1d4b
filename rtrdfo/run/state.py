"""A run in progress: hands out places in the search's batch, takes their values, and knows when to stop."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import replace
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np

from rtrdfo._types import Array
from rtrdfo.run.constraints import NO_VALUES, Constraints
from rtrdfo.run.course import Course
from rtrdfo.run.journal import Journal
from rtrdfo.run.record import SMALL, WARM, Best, Plan, Record, fingerprint
from rtrdfo.run.replay import replay
from rtrdfo.run.settings import Settings
from rtrdfo.run.status import Status
from rtrdfo.run.warn import warn
from rtrdfo.run.watch import Callback, Progress
from rtrdfo.search.protocol import Iteration
from rtrdfo.search.region import EmptyRegionError, Region


class Run:
    """The state behind `Optimizer`. Here a point is known by its place in the batch, which costs nothing to match."""

    course: Course  # exists once `started`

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
        self.best_sent: Best | None = None  # the best evaluation that the search knows of
        self.conflict: tuple[list[int], list[int]] | None = None  # rows and variables that leave no feasible point
        self._origin = monotonic()  # of the run's time, which goes on from a journal's
        self._deadline = self._origin + settings.maxtime
        self._target = -math.inf if settings.options.noisy else settings.target  # a noisy value proves nothing
        self._find_region()

    @property
    def done(self) -> bool:
        stopped = self.started and self.course.stop is not None
        return stopped or self.halt is not None or self.nfev >= self.settings.maxfev

    def take(self, count: int) -> list[int]:
        """Hand out up to `count` places, within the budget."""
        count = min(count, len(self.waiting), self.settings.maxfev - self.nfev - len(self.out))
        places = [self.waiting.popleft() for _ in range(count)]
        self.out.update(places)
        return places

    def add(self, place: int, x: Array | None, fun: float, constraint_values: Array) -> None:
        """Record an evaluation. `x` is rebuilt if it is None and needed; it is not kept without a copy."""
        record, now = self.record, monotonic()
        row = len(record)
        maxcv = 0.0
        if self.settings.nonlinear:
            maxcv = self.constraints.violation(constraint_values)
            record.constraints[row], record.sizes = constraint_values, self.constraints.sizes
        if place < 0 and not self.region.contains(x):  # type: ignore[arg-type]
            maxcv = math.inf
        rank = record.rank(self.batch, place, fun, maxcv)
        if x is None:
            x = self.course.batch.point(place) if rank or self.needs_points else NO_VALUES
        record.keep(row, x)
        record.numbers.fromlist(
            [self.batch, place, fun, maxcv, now - self._origin, fingerprint(x) if self.replayable else 0.0]
        )
        self.nfev += place != WARM
        if rank:
            record.best = Best(rank, row, x.copy())
            if fun <= self._target and maxcv <= record.ctol:
                self.halt = Status.TARGET
        if place < 0 or (self.replayable and record.n <= SMALL):
            record.pinned.append((row, x.copy()))
        if place >= 0:
            self.out.discard(place)
            self.course.fill(place, fun, constraint_values)
        elif self.started:
            self.course.offer(x, fun, constraint_values)
        if now >= self._deadline and self.halt is None:
            self.halt = Status.MAXTIME
        if self.progress:
            self.progress.update(self.nfev, record.best, now)

    @property
    def needs_points(self) -> bool:
        """Whether `add` has a use for every point, and not only for the best."""
        return self.replayable or len(self.record) < self.record.room

    def save(self) -> None:
        if self.journal:
            self.journal.save(self.record)

    def advance(self) -> None:
        """Move on to the next batch, if the search has all the values of this one."""
        if self.started and self.course.broken:
            self._replay()
        if self.started and (self.course.missing or self.course.stop):
            return
        if not self.started and self.done:
            return
        iterations = self._step()
        self._check_estimate()
        if self.callback and self.record.best:
            self._call_back(self.callback, len(iterations))

    def resume(self, journal: Journal) -> None:
        """Take up the run that a journal holds, and write to it from now on."""
        self.settings = replace(self.settings, seed=journal.seed)
        self.record = record = journal.record
        if record.sizes:
            self.constraints.settle(record.sizes)
        if len(record):
            self.batch = record[len(record) - 1].batch
            self._origin = monotonic() - record[len(record) - 1].seconds
            self.nfev = int(np.count_nonzero(record.column("place") != WARM))
        if record.best and record.best.rank[0] == 0 and record[record.best.row].fun <= self._target:
            self.halt = Status.TARGET
        self.journal, self.checkpoint = journal, journal.path
        self._replay()

    def answer(self) -> tuple[Array, float, float]:
        """The point to report, with its value and its violation of the nonlinear constraints."""
        record = self.record
        if record.best is None:
            return self.settings.problem.x0 if self.conflict else self.region.start, math.nan, math.nan
        entry = record[record.best.row]
        if self.settings.options.noisy and self.started and self.course.link.estimate:
            x, fun = self.course.link.estimate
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

    def __getstate__(self) -> dict[str, Any]:
        """A generator cannot be pickled, so the search is replayed on loading. The clock stands still meanwhile."""
        state = {key: value for key, value in self.__dict__.items() if key not in ("course", "region")}
        return state | {"journal": None, "checkpoint": None, "pickled_at": monotonic()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        pause = monotonic() - state.pop("pickled_at")
        self.__dict__.update(state)
        self._origin += pause
        self._deadline += pause
        self._find_region()
        self._replay()

    def _find_region(self) -> None:
        try:
            with np.errstate(all="ignore"):
                self.region = Region(self.settings.problem, self.settings.options.scale)
        except EmptyRegionError as error:
            self.conflict = [int(row) for row in error.rows], [int(variable) for variable in error.variables]
            self.halt = Status.EMPTY_REGION

    def _step(self) -> list[Iteration]:
        record, fresh = self.record, not self.started
        sent = 0 if fresh else self.course.sent + self.course.batch.size
        plan = Plan(self.batch + 1, max(self.settings.maxfev - self.nfev, 0) + sent, self.width, fresh)
        if fresh:
            self.course = self._begin(plan)
        self.started, self.best_sent = True, record.best
        iterations = self.course.step(plan)
        if fresh or plan[1:3] != record.plans[-1][1:3]:
            record.plans.append(plan)
        for iteration in iterations:
            # The search counts neither the evaluations told unasked nor those before a fresh start.
            record.iterations.append((plan.batch, iteration._replace(nfev=iteration.nfev + self.nfev - sent)))
        self.batch = plan.batch
        self.waiting = deque(range(self.course.batch.size))
        return iterations

    def _begin(self, plan: Plan) -> Course:
        """A new search, which is offered every earlier evaluation whose point is known."""
        record, settings = self.record, self.settings
        course = Course(self.region, settings.options, self.constraints, settings.seed, plan)
        for row, x in record.pinned:
            if record[row].batch < plan.batch:
                course.offer(x, record[row].fun, record.constraints.get(row, NO_VALUES))
        return course

    def _replay(self) -> None:
        record = self.record
        # What the search did after its last recorded batch is done again, perhaps with another budget or width.
        record.plans = [plan for plan in record.plans if plan.batch <= self.batch]
        record.iterations = [(batch, iteration) for batch, iteration in record.iterations if batch <= self.batch]
        if self.journal:
            self.journal.rewind(record)
        self.started = False
        if not record.plans:
            return
        course = replay(record, self.batch, self._begin)
        if course is None:
            self._depart()
            return
        self.course, self.started, self.best_sent = course, True, self.best_sent or record.best
        told = record.column("place")[record.column("batch") == self.batch]
        self.waiting = deque(sorted(set(range(course.batch.size)) - set(told.tolist()) - self.out))
        self._check_estimate()

    def _depart(self) -> None:
        """Leave the recorded search, so that the next step begins a new one from what is known."""
        record = self.record
        if record.best and record.best.row not in dict(record.pinned):
            record.pinned.append((record.best.row, record.best.x))
        self.waiting.clear()
        self.out.clear()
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
