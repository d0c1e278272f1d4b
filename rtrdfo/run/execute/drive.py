"""Evaluates a run's points until it is done: one at a time, as arrays, or on workers."""

from __future__ import annotations

from contextlib import closing, suppress
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from rtrdfo.run.engine.result import summarize
from rtrdfo.run.engine.run import Run
from rtrdfo.run.execute.evaluator import Evaluator, unstack
from rtrdfo.run.execute.pending import PendingEvaluations
from rtrdfo.run.execute.pool import Pool
from rtrdfo.run.execute.workers import open_pool
from rtrdfo.run.status import Status

ARRAY_MEMORY = 32 * 2**20  # bytes of points in one call of a vectorized function


def drive(
    run: Run, evaluate: Evaluator, workers: Any = None, *, vectorized: bool = False, timeout: float | None = None
) -> OptimizeResult:
    """Take a run to its end and close it.

    Ctrl-C returns the result so far. Any other exception passes through, with that result as its `partial_result`.
    """
    width, settings = run.fixed_width, run.settings
    # Storing every point is the largest cost of a cheap evaluation. A noisy fit needs the residuals of its repeats.
    run.is_stored = bool(
        run.journal or (settings.options.noisy and settings.goal.loss) or settings.options.asynchronous
    )
    run.width = width or 1
    lost = [place for batch, place in run.out if run.started and batch == run.batch and place < run.stepper.size]
    run.waiting.extendleft(sorted(lost, reverse=True))
    run.out.clear()
    try:
        with closing(run):
            if vectorized:
                _evaluate_arrays(run, evaluate, width or max(ARRAY_MEMORY // (8 * run.record.n), 1))
            elif pool := open_pool(workers, width, evaluate, timeout):
                with closing(pool):
                    run.width = width or pool.size
                    _evaluate_on(pool, run)
            elif settings.options.asynchronous:
                _evaluate_as_asked(run, evaluate)
            else:
                _evaluate_in_turn(run, evaluate)
    except KeyboardInterrupt:
        run.halt = Status.INTERRUPTED
    except BaseException as error:
        run.halt = Status.ERROR
        attach_result(error, summarize(run))
        raise
    return summarize(run)


def _evaluate_in_turn(run: Run, evaluate: Evaluator) -> None:
    window, maxfev = run.record.window, run.settings.maxfev
    row, window.expected = len(run.record), maxfev
    # Bound methods are quicker to call.
    evaluate, read, add, keep = evaluate.__call__, run.reader.read, run.add, window.keep  # type: ignore[operator]
    run.advance()
    while not run.done:
        waiting, point, batch = run.waiting, run.stepper.point, run.batch
        while waiting and run.halt is None and run.nfev < maxfev:
            place = waiting.popleft()
            x = point(place)
            keep(row, x)  # before the objective can change it
            row += 1
            returned, parts = evaluate(x)
            add(batch, place, None, read(returned, parts))
            if run.journal:
                run.save()
        run.advance()


def _evaluate_as_asked(run: Run, evaluate: Evaluator) -> None:
    """An asynchronous run with no workers, which may be resuming one that had them."""
    run.advance()
    while not run.done:
        for ticket in run.take(1):
            run.add(*ticket, None, run.reader.read(*evaluate(run.point(ticket))))
        run.save()
        run.advance()


def _evaluate_arrays(run: Run, evaluate: Evaluator, most: int) -> None:
    run.advance()
    while not run.done:
        if tickets := run.take(most):
            points = run.points(tickets)
            for row, x in enumerate(points, len(run.record)):
                run.record.window.keep(row, x)
            for ticket, evaluation in zip(tickets, unstack(evaluate(points), len(tickets), run.settings), strict=True):
                run.add(*ticket, None, run.reader.read(*evaluation))
            run.save()
        run.advance()


def _evaluate_on(pool: Pool, run: Run) -> None:
    """After an exception, the evaluations under way are still awaited and recorded, since they have been paid for."""
    pending = PendingEvaluations(pool, run)
    run.advance()
    while pending or (not pending.errors and (not run.done or _round_is_unfinished(run))):
        for ticket in run.take(_vacancies(run, pending.room)):
            pending.start(ticket)
        pending.advance()
        run.save()
        run.advance()
    if pending.errors:
        raise pending.errors[min(pending.errors)]


def _vacancies(run: Run, free: int) -> int:
    """How many of the free workers to give a point now.

    With a target, the points go in whole rounds of `width`. Otherwise the order in which they finish would decide how
    many had been started by the time that one of them reached it.
    """
    if run.settings.options.asynchronous:
        return free
    if not run.waiting or (run.done and not _round_is_unfinished(run)):
        return 0
    if run.settings.target == -np.inf:
        return free
    end = (min((place for _, place in run.out), default=run.waiting[0]) // run.width + 1) * run.width
    return sum(run.waiting[i] < end for i in range(min(free, len(run.waiting))))


def _round_is_unfinished(run: Run) -> bool:
    """Whether the target was reached in a round of which some points have not been started."""
    if run.settings.options.asynchronous:
        return False
    if run.halt is not Status.TARGET or not run.waiting or not run.record.best or run.nfev >= run.settings.maxfev:
        return False
    best = run.record[run.record.best.row]
    return best.batch == run.batch and run.waiting[0] // run.width <= best.place // run.width


def attach_result(error: BaseException, result: OptimizeResult) -> None:
    with suppress(AttributeError):  # an exception can be frozen
        error.partial_result = result  # type: ignore[attr-defined]
        if result.nfev:
            error.add_note(f"rtrdfo: this exception's .partial_result holds the {result.nfev} evaluations made so far")
