"""A run in progress: hands out the points of the search's batch, takes their values, and knows when to stop."""

from __future__ import annotations

import math
from collections import deque
from functools import cached_property
from itertools import islice
from pathlib import Path
from time import monotonic
from typing import Protocol

import numpy as np

from rtrdfo._matrices import as_table
from rtrdfo._types import Array
from rtrdfo.run.engine.answer import Answer, find_answer, reaches_target
from rtrdfo.run.engine.points import LARGE, POINT_MEMORY
from rtrdfo.run.engine.record import ENTRY, WARM, Best, Plan, Record, Subject, Ticket, Verdict, fingerprint
from rtrdfo.run.engine.stepper import Stepper
from rtrdfo.run.engine.watch import Callback, ProgressDisplay
from rtrdfo.run.problem.ranges import Reading
from rtrdfo.run.problem.reader import Reader
from rtrdfo.run.problem.settings import Settings
from rtrdfo.run.status import Status
from rtrdfo.search.problem.lattice import Lattice
from rtrdfo.search.problem.region import EmptyRegionError, Region

RECENT = 10_000  # evaluations that a spare point must differ from


class Writer(Protocol):
    """What a run needs of its journal."""

    def save(self, record: Record, out: dict[Ticket, Array | None]) -> None: ...

    def close(self) -> None: ...


class Run:
    """The state behind every entry point. Here a point is known by its ticket, which costs nothing to match."""

    stepper: Stepper  # exists while `started`
    lacks_only_whole_points = False  # in a `conflict`

    def __init__(self, settings: Settings, callback: Callback | None, progress: bool, width: int | None) -> None:
        self.settings = settings
        self.reader = Reader(settings.goal, settings.nonlinear, settings.options.sparsity)
        self.record = Record(Subject.of(settings))
        self.journal: Writer | None = None
        self.checkpoint: Path | None = None  # the journal's path, which outlasts its closing
        self.callback = callback
        self.progress = ProgressDisplay(settings.maxfev, settings.goal.sign) if progress else None
        self.is_stored = True  # it may be saved or replayed, so each point gets a fingerprint and is stored
        self.fixed_width, self.width = width, width or 1
        self.nfev = 0
        self.batch = 0  # the number of the current batch
        self.started = False
        self.waiting: deque[int] = deque()  # places in the batch that are yet to be handed out
        self.out: dict[Ticket, Array | None] = {}  # those whose values are awaited, with the point if it is to be kept
        self.halt: Status | None = None  # a reason to stop other than the budget and the search's own
        self.conflict: tuple[list[int], list[int]] | None = None  # rows and variables that leave no feasible point
        self._strictness: Array | None = None  # from which the record has its weights
        self._spares_residuals = settings.goal.is_bare_fit and not settings.nonlinear
        self._is_asynchronous = settings.options.asynchronous
        self._unseen: set[float] = set()  # the points that were out when the batch was made, some of them spare ones
        self._jacobian: object = None  # likewise for its jacobian
        self._origin = monotonic()  # of the run's time, which goes on from a journal's
        self.deadline = self._origin + settings.maxtime
        self._target = -math.inf if settings.options.noisy else settings.target  # a noisy value proves nothing
        try:
            with np.errstate(all="ignore"):
                kind = Lattice if settings.problem.has_discrete else Region
                self.region: Region | Lattice = kind(settings.problem, settings.options.scale)
        except EmptyRegionError as error:
            self.conflict = [int(row) for row in error.rows], [int(variable) for variable in error.variables]
            self.halt, self.lacks_only_whole_points = Status.EMPTY_REGION, error.is_lattice

    @property
    def done(self) -> bool:
        verdict = self.record.verdict
        return bool(verdict and verdict.stop) or self.halt is not None or self.nfev >= self.settings.maxfev

    @cached_property
    def terms(self) -> tuple[float, ...]:
        options = self.settings.options
        steps = 0.0 if options.diff_step is None else fingerprint(options.diff_step)
        return options.xtol, options.ftol, options.restarts, *([options.gtol, steps] if options.gtol or steps else [])

    def take(self, count: int) -> list[Ticket]:
        """Hand out up to `count` points of the batch, within the budget."""
        count = min(count, self.settings.maxfev - self.nfev - len(self.out))
        if self.settings.options.asynchronous:
            return list(islice(iter(self._take_at_once, None), max(count, 0)))
        tickets = [(self.batch, self.waiting.popleft()) for _ in range(min(count, len(self.waiting)))]
        self.out.update(dict.fromkeys(tickets))
        return tickets

    def _take_at_once(self) -> Ticket | None:
        """Of this batch, or of the next if the search can do without the values that are out, or else a spare one."""
        while not (self.waiting or self.done) and self.started and (self.stepper.can_go_on or not self.out):
            self._go_on()
        if self.done or not self.started:
            return None
        extra = None if self.waiting else self.stepper.extra_point(self._is_taken)
        if not (self.waiting or extra):
            return None
        place, x = extra or (place := self.waiting.popleft(), self.stepper.point(place))
        if not extra and self._unseen and fingerprint(x) in self._unseen:
            return self._take_at_once()  # the search takes it as late, and is offered the value when that comes
        self.out[self.batch, place], self.stepper.waited = x, self.stepper.waited if extra else 0
        return self.batch, place

    def _is_taken(self, x: Array) -> bool:
        is_out = any(np.array_equal(x, each) for each in self.out.values() if each is not None)
        return is_out or fingerprint(x) in self.record.column("fingerprint")[-RECENT:]

    def point(self, ticket: Ticket) -> Array:
        """A new array."""
        x = self.out.get(ticket)
        return self.stepper.point(ticket[1]) if x is None else x.copy()

    def points(self, tickets: list[Ticket]) -> Array:
        points = np.empty((len(tickets), self.record.n))
        for row, ticket in enumerate(tickets):
            points[row] = self.point(ticket)
        return points

    def allows(self, x: Array) -> bool:
        """Whether a point is within the bounds and linear constraints."""
        with np.errstate(all="ignore"):
            return self.region.contains(x)

    def add(self, batch: int, place: int, x: Array | None, reading: Reading, key: float = 0.0) -> None:
        """Record an evaluation. If `x` is None, it is found again when needed. `key` is its fingerprint, if known."""
        record, now = self.record, monotonic()
        row = len(record.entries) // ENTRY.size
        is_awaited = place >= 0 and batch == self.batch and self.started
        if self._is_asynchronous and place >= 0:
            x = self.point((batch, place)) if x is None else x
            is_awaited = is_awaited and self.stepper.awaits(place)
        maxcv = self._keep_vectors(row, reading) if self.reader.has_limits or reading[2].size else 0.0
        if place < 0 and x is not None and not self.allows(x):
            maxcv = math.inf
        rank, best = record.rank(batch, place, reading, maxcv, self.reader.ranges), record.best
        is_keyed = self.is_stored or not is_awaited or self.settings.options.noisy  # its repeats must be told apart
        if rank or is_keyed or record.window.kept <= row < record.window.room:
            x = self._keep_point(row, (batch, place), x, is_awaited)
            key = key or (fingerprint(x) if is_keyed else 0.0)
            if rank and not (is_awaited and (is_twin := self.stepper.progress.is_twin) and is_twin(x, reading[0])):
                best = Best(rank, row, x.copy(), maxcv)

        # Python delivers Ctrl-C at calls and loops. There is none between these changes, so all are made or none.
        record.entries += ENTRY.pack(batch, place, reading[0], maxcv, now - self._origin, key, self.batch)
        former, record.best = record.best, best
        self.nfev += place != WARM

        if self._spares_residuals and former and not self.is_stored:
            record.spare_residuals(row if best is former else former.row)
        if self.out:
            self.out.pop((batch, place), None)
        if is_awaited:
            self.stepper.fill(place, reading)
        elif self.started and x is not None:
            self.stepper.offer(x, maxcv, reading)
        if best is not former or now >= self.deadline or self.progress:
            self._check_ends(None if best is former else best, now)

    def _keep_vectors(self, row: int, reading: Reading) -> float:
        """Returns the largest violation of a limit."""
        self.record.vectors[row], self.record.form = reading[1:], self.reader.form
        return self.reader.ranges.violation(reading) if self.reader.has_limits else 0.0

    def _keep_point(self, row: int, ticket: Ticket, x: Array | None, is_awaited: bool) -> Array:
        """For the history, and for storage unless a replay can find it again."""
        record = self.record
        if x is None and row < record.window.kept:
            x = record.window.points[row]
        else:
            x = self.point(ticket) if x is None else x
            record.window.keep(row, x)
        if not is_awaited or (self.is_stored and record.n <= LARGE):
            record.points.put(row, x)
        elif self.is_stored:
            record.points.data.pop(row, None)  # left by a call that Ctrl-C cut short
        return x

    def _check_ends(self, new_best: Best | None, now: float) -> None:
        if new_best and new_best.rank[:2] <= (0.0, self._target):
            self.halt = Status.TARGET
        if now >= self.deadline and self.halt is None:
            self.halt = Status.MAXTIME
        if self.progress:
            self.progress.update(self.nfev, self.record.best, now)

    def save(self) -> None:
        if self.journal:
            self.record.halt = self.halt
            self.journal.save(self.record, self.out)

    def advance(self) -> None:
        """Move on to the next batch, if the search has all the values of this one."""
        if self.stepper.is_answered if self.started else not self.done:
            self._go_on()

    def _go_on(self) -> None:
        self._step()
        self.check_estimate()
        if self.callback and self.record.best:
            self._call_back(self.callback, len(self.stepper.progress.iterations))

    def take_up(self, record: Record) -> None:
        """Count what an earlier process recorded. The search is for `resume` to bring back."""
        self.record = record
        self.reader.adopt(record.form)
        if len(record):
            self._origin = monotonic() - record[len(record) - 1].seconds
            self.nfev = int(np.count_nonzero(record.column("place") != WARM))
        if record.best and record.best.rank[0] == 0 and record[record.best.row].fun <= self._target:
            self.halt = Status.TARGET

    def begin(self, plan: Plan) -> Stepper:
        record, settings = self.record, self.settings
        stepper = Stepper(self.region, settings.options, self.reader, settings.seed, plan)
        for row in plan.offered:
            if (x := record.points.get(row)) is not None:
                stepper.offer(x, record[row].maxcv, record.reading(row))
        return stepper

    def note_verdict(self) -> None:
        progress, earlier = self.stepper.progress, self.record.verdict
        if progress.strictness is not self._strictness and progress.strictness is not None:
            self.record.reweigh(self.reader.ranges.from_search(progress.strictness), self.record.sizes)
            self._strictness = progress.strictness
        if self.stepper.sizes is not self.record.sizes and self.stepper.sizes is not None:
            if self.record.best and self.record.best.rank[0]:
                self.record.reweigh(self.record.weights, self.stepper.sizes)
            self.record.sizes = self.stepper.sizes
        noise, estimate = progress.noise, progress.estimate
        if earlier and not estimate:  # a search that took over from another has yet to make its own
            noise, estimate = noise or earlier.noise, earlier.estimate
        maxfev = self.settings.maxfev
        if self.stepper.stop:
            self.note_jacobian()
        self.record.verdict = Verdict(
            self.batch,
            self.stepper.stop,
            progress.floor is not None,
            noise,
            estimate,
            maxfev,
            self.terms,
            progress.floor,
        )

    def note_jacobian(self) -> None:
        """Not at every batch, since a Jacobian may be far larger than all else that is saved."""
        if self.started and (jacobian := self.stepper.progress.jacobian) is not None and jacobian is not self._jacobian:
            with np.errstate(all="ignore"):
                self.record.jacobian, self._jacobian = jacobian(), jacobian

    def answer(self) -> Answer:
        """The point to report."""
        answer = find_answer(self.record, self.reader.ranges, self.settings.options.noisy)
        return answer or Answer(
            self.settings.problem.x0 if self.conflict else self.region.start, math.nan, math.nan, []
        )

    def outputs_at(self, answer: Answer) -> dict[str, object]:
        """The named outputs there, as their mean if the point was evaluated more than once."""
        goal, layout = self.settings.goal, self.record.form.layout
        readings = [self.record.reading(row) for row in answer.rows]
        table = as_table([outputs for fun, _, outputs in readings if math.isfinite(fun)], layout.size)
        outputs = layout.unpack(table.mean(axis=0) if len(table) else np.full(layout.size, np.nan))
        return outputs | {name: math.nan for name in (str(goal.objective), *goal.limits) if name not in outputs}

    def residuals_at(self, answer: Answer) -> Array:
        table = self.reader.ranges.residuals([self.record.reading(row) for row in answer.rows])
        table = table[np.isfinite(table).all(axis=1)]
        return table.mean(axis=0) if len(table) else np.full(table.shape[1], np.nan)

    def check_estimate(self) -> None:
        is_sought = self.settings.options.noisy and self.settings.target > -math.inf
        if is_sought and reaches_target(self.record, self.answer(), self.settings.target):
            self.halt = Status.TARGET

    def close(self) -> None:
        journal, self.journal = self.journal, None
        if self.progress:
            self.progress.close()
        if journal:
            try:
                self.note_jacobian()
                self.record.halt = self.halt
                journal.save(self.record, self.out)
            finally:
                journal.close()

    def _step(self) -> None:
        record, batch, fresh = self.record, self.batch + 1, not self.started
        # The search counts only what it is sent: neither the points told unasked, nor those before a fresh start.
        left = self.settings.maxfev - self.nfev - len(self.out) * self._is_asynchronous
        maxfev = max(left, 0) + (0 if fresh else self.stepper.sent + self.stepper.size)
        offered = self._rows_to_offer() if fresh else ()
        if fresh:
            self.stepper, self.started = self.begin(Plan(batch, maxfev, self.width, fresh, offered)), True
        stepper = self.stepper
        stepper.step(maxfev, self.width)
        if fresh or maxfev != record.plans[-1].maxfev or self.width != record.plans[-1].width:
            record.plans.append(Plan(batch, maxfev, self.width, fresh, offered))
        for iteration, jacobian_record in stepper.progress.iterations:
            if jacobian_record:
                record.jacobian_records[len(record.iterations)] = jacobian_record
            unsent = self.nfev - stepper.sent
            record.iterations.append((batch, iteration._replace(nfev=iteration.nfev + unsent) if unsent else iteration))
        self.batch, self.waiting = batch, deque(range(stepper.size))
        if self._is_asynchronous:
            may_repeat = self.settings.options.noisy or stepper.progress.noise
            self._unseen = {fingerprint(x) for x in self.out.values() if x is not None and not may_repeat}
        self.note_verdict()

    def _rows_to_offer(self) -> tuple[int, ...]:
        """All that came from elsewhere; and of an earlier search's points, the start and as many of the best as fit."""
        record = self.record
        rows = np.array(sorted(row for row in record.points.data if row < len(record)), np.intp)
        is_vital = (record.column("place") < 0) | (record.column("fingerprint") == fingerprint(self.region.start))
        violations = np.maximum(record.column("maxcv"), record.ctol)
        ranked = rows[np.lexsort((record.column("fun")[rows], violations[rows]))]
        return tuple(np.union1d(rows[is_vital[rows]], ranked[: max(POINT_MEMORY // (8 * record.n), 1)]).tolist())

    def _call_back(self, callback: Callback, count: int) -> None:
        last, goal = len(self.record.iterations), self.settings.goal
        for nit in range(last - count + 1, last + 1):
            answer = self.answer()
            facts: dict[str, object] = {"fun": goal.sign * answer.fun, "maxcv": answer.maxcv}
            facts |= {"outputs": self.outputs_at(answer)} if goal.objective else {}
            facts |= {"fun": self.residuals_at(answer), "cost": answer.fun} if goal.loss else {}
            facts |= {"params": space.params(answer.x)} if (space := self.settings.space) else {}
            if callback.wants_to_stop(answer.x, nfev=self.nfev, nit=nit, **facts):
                if self.halt is not Status.TARGET:
                    self.halt = Status.CALLBACK
                return
