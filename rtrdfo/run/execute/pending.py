"""The evaluations that are under way on a pool, and what becomes of those that do not come back."""

from __future__ import annotations

import math
from collections import deque
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from time import monotonic
from typing import NamedTuple

from rtrdfo._types import Array
from rtrdfo._warn import warn
from rtrdfo.run.engine.record import Ticket
from rtrdfo.run.engine.run import Run
from rtrdfo.run.execute.evaluator import FAILED, Evaluation
from rtrdfo.run.execute.pool import Pool
from rtrdfo.run.status import Status

WAKE = 0.5  # seconds; on Windows, Ctrl-C cannot end a wait that has no timeout
STREAK = 3  # fatal points in a row that call for a check of the workers
OVERTIME, SLOWDOWN = 5.0, 2.0  # past maxtime, so many seconds are waited, and so many times the longest evaluation
HUNG = 4.0  # times the longest evaluation, beside the overtime, that an asynchronous run waits for its last values
_SHUT_DOWN = "workers: they were shut down or lost, or their tasks were cancelled, in the middle of the run"
_BROKEN = "workers: they now die at a point where they worked before; look for the cause in their output"


class _Attempt(NamedTuple):
    ticket: Ticket  # for a check, that of the point which called for it
    x: Array
    is_check: bool = False
    is_second: bool = False
    start: float = 0.0


class PendingEvaluations:
    """Records each value in the run as it arrives.

    A point whose worker dies gets a second attempt, since the cause may have lain elsewhere. If that is fatal too, the
    point counts as failed. Workers that die everywhere would so spend the budget, and fill the journal, with failures:
    a check at a point that has worked tells the two cases apart.
    """

    def __init__(self, pool: Pool, run: Run) -> None:
        self.errors: dict[Ticket, Exception] = {}
        self._pool, self._run = pool, run
        self._flying: dict[Future[Evaluation], _Attempt] = {}
        self._queue: deque[_Attempt] = deque()  # second attempts and checks that have yet to start
        self._fatal: list[Ticket] = []  # points that await the outcome of a check
        self._good_point = run.record.best.x if run.record.best else None
        self._patience = 1  # fatal points until a check; a resumed run has yet to see these workers work
        self._longest: float | None = None  # seconds

    def __bool__(self) -> bool:
        return bool(self._flying or self._queue)

    @property
    def room(self) -> int:
        """How many more points can start now."""
        if self.errors or (self._pool.blames_bystanders and self._is_in_doubt()):
            return 0
        return max(min(self._pool.size, self._run.width) - len(self._flying) - len(self._queue), 0)

    def start(self, ticket: Ticket) -> None:
        self._submit(_Attempt(ticket, self._run.point(ticket)))

    def advance(self) -> None:
        """Waits a moment for evaluations to end, and deals with those that have."""
        while self._queue and not (self._pool.blames_bystanders and self._flying):
            self._submit(self._queue.popleft())
        done = wait(self._flying, WAKE, FIRST_COMPLETED).done if self._flying else set()
        is_gone = not self._pool.keep_alive()
        # `wait` never reports what an executor cancels as it shuts down.
        done |= {future for future in self._flying if future.cancelled() or is_gone}
        for future in sorted(done, key=lambda future: self._flying[future].ticket):
            attempt = self._flying.pop(future)
            try:
                self._land(future, attempt)
            except Exception as error:
                self.errors.setdefault(attempt.ticket, error)
        if self.errors:
            self._queue.clear()
        self._keep_time()
        if self._run.settings.options.asynchronous and self._longest is not None and not done:
            self._outlast(self._longest)

    def _is_in_doubt(self) -> bool:
        return bool(self._queue) or any(each.is_second or each.is_check for each in self._flying.values())

    def _submit(self, attempt: _Attempt) -> None:
        try:
            self._flying[self._pool.submit(attempt.x)] = attempt._replace(start=monotonic())
        except Exception as error:
            self.errors.setdefault(attempt.ticket, error)

    def _land(self, future: Future[Evaluation], attempt: _Attempt) -> None:
        if future.cancelled() or not future.done():
            raise BrokenExecutor(_SHUT_DOWN)
        try:
            evaluation = self._pool.collect(future)
        except self._pool.deaths as death:
            self._judge(attempt, death)
            return
        if evaluation is None:
            self._submit(attempt)
            return
        self._longest = max(self._longest or 0.0, monotonic() - attempt.start)
        self._good_point, self._patience = attempt.x, STREAK
        if attempt.is_check:
            while self._fatal:
                self._count_as_failed(self._fatal.pop(0))
        else:
            self._run.add(*attempt.ticket, None, self._run.reader.read(*evaluation))

    def _judge(self, attempt: _Attempt, death: Exception) -> None:
        if not attempt.is_second:
            self._queue.append(attempt._replace(is_second=True))
        elif attempt.is_check:
            raise BrokenExecutor(_BROKEN) from death
        elif self._good_point is None:  # the fault is more likely the function's or the workers' than the point's
            raise death
        elif self._patience > 1 and not self._fatal:
            self._patience -= 1
            self._count_as_failed(attempt.ticket)
        else:
            if not self._fatal:
                self._queue.appendleft(_Attempt(attempt.ticket, self._good_point, is_check=True))
            self._fatal.append(attempt.ticket)

    def _count_as_failed(self, ticket: Ticket) -> None:
        warn("an evaluation killed each worker that tried it, and counts as failed")
        self._run.add(*ticket, None, self._run.reader.read(*FAILED))

    def _outlast(self, longest: float) -> None:
        """An asynchronous run that has nothing more to hand out does not wait for ever for what is under way."""
        run = self._run
        is_spent = run.done or self.room or run.nfev + len(run.out) >= run.settings.maxfev
        starts = [attempt.start for attempt in self._flying.values()]
        if is_spent and starts and monotonic() - max(starts) > OVERTIME + HUNG * longest and not self._queue:
            warn(f"gave up on {len(starts)} of the evaluations, which seem to hang; they count as failed")
            for attempt in self._flying.values():
                if not attempt.is_check:
                    run.add(*attempt.ticket, None, run.reader.read(*FAILED))
            self._flying.clear()

    def _keep_time(self) -> None:
        """What is under way at `maxtime` has been paid for, and is awaited unless it seems to hang."""
        run = self._run
        if not self or run.deadline == math.inf or (late := monotonic() - run.deadline) < 0:
            return
        usual = run.settings.maxtime if self._longest is None else self._longest
        if late > OVERTIME + SLOWDOWN * usual:
            run.halt = Status.MAXTIME if run.halt is None else run.halt
            warn(f"gave up on {len(run.out)} of the evaluations, which had not ended {late:.0f} s after maxtime")
            self._flying.clear()
            self._queue.clear()
            run.waiting.clear()
