"""Evaluates an optimizer's points until it is done: one at a time, as arrays, or on workers."""

from __future__ import annotations

from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import closing, suppress
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from rtrdfo._warn import warn
from rtrdfo.run.engine.result import summarize
from rtrdfo.run.engine.run import Run
from rtrdfo.run.execute.evaluator import FAILED, Evaluation, Evaluator, as_value, unstack
from rtrdfo.run.execute.workers import Pool, open_pool
from rtrdfo.run.optimizer import Optimizer
from rtrdfo.run.problem.constraints import NO_VALUES
from rtrdfo.run.status import Status

ARRAY_MEMORY = 32 * 2**20  # bytes of points in one call of a vectorized function
WAKE = 0.5  # seconds; on Windows, Ctrl-C cannot end a wait that has no timeout


def drive(
    optimizer: Optimizer, evaluate: Evaluator, workers: Any = None, *, vectorized: bool = False
) -> OptimizeResult:
    """Run a new optimizer to its end and close it.

    Ctrl-C returns the result so far. Any other exception passes through, with that result as its `partial_result`.
    """
    run, width = optimizer._run, optimizer._width
    # Hashing every point is the largest cost of a cheap evaluation. Only a journal needs it, and a noisy run's answer.
    run.replayable = bool(run.journal or (run.settings.options.noisy and run.settings.nonlinear))
    run.width = width or 1
    try:
        with closing(run):
            if vectorized:
                _evaluate_arrays(run, evaluate, width or max(ARRAY_MEMORY // (8 * run.record.n), 1))
            elif pool := open_pool(workers, width, evaluate):
                with closing(pool):
                    run.width = width or pool.size
                    _evaluate_on(pool, run)
            else:
                _evaluate_in_turn(run, evaluate)
    except KeyboardInterrupt:
        run.halt = Status.INTERRUPTED
    except BaseException as error:
        run.halt = Status.ERROR
        _attach_result(error, run)
        raise
    return summarize(run)


def _evaluate_in_turn(run: Run, evaluate: Evaluator) -> None:
    record, maxfev = run.record, run.settings.maxfev
    row, record.expected = len(record), maxfev
    evaluate = evaluate.__call__  # type: ignore[operator]  # the bound method is quicker to call
    is_plain = not (run.replayable or run.constraints or run.progress)
    run.advance()
    while not run.done:
        waiting, point = run.waiting, run.stepper.point
        while waiting and run.halt is None and run.nfev < maxfev:
            place = waiting.popleft()
            x = point(place)
            record.keep(row, x)  # before the objective can change it
            row += 1
            evaluation = evaluate(x)
            if not (is_plain and isinstance(evaluation[0], float) and run.add_ordinary(place, evaluation[0])):
                _add(run, place, evaluation)
                run.save()
        run.advance()


def _evaluate_arrays(run: Run, evaluate: Evaluator, most: int) -> None:
    run.advance()
    while not run.done:
        if places := run.take(most):
            points = run.points(places)
            for row, x in enumerate(points, len(run.record)):
                run.record.keep(row, x)
            evaluations = unstack(evaluate(points), len(places), run.settings.nonlinear)
            for place, evaluation in zip(places, evaluations, strict=True):
                _add(run, place, evaluation)
            run.save()
        run.advance()


def _evaluate_on(pool: Pool, run: Run) -> None:
    """After an exception, the evaluations in flight are still awaited and recorded, since they have been paid for."""
    flying: dict[Future[Evaluation], int] = {}
    errors: dict[int, Exception] = {}
    run.advance()
    while flying or (not errors and (not run.done or _round_is_unfinished(run))):
        for place in [] if errors else run.take(_vacancies(run, pool, len(flying))):
            flying[pool.submit(run.stepper.point(place))] = place
        for future in sorted(wait(flying, WAKE, FIRST_COMPLETED).done, key=flying.__getitem__):
            place = flying.pop(future)
            try:
                evaluation = _collect(pool, future, run)
                if evaluation is None:
                    flying[pool.submit(run.stepper.point(place), again=True)] = place
                else:
                    _add(run, place, evaluation)
            except Exception as error:
                errors[place] = error
        run.save()
        run.advance()
    if errors:
        raise errors[min(errors)]


def _collect(pool: Pool, future: Future[Evaluation], run: Run) -> Evaluation | None:
    try:
        return pool.collect(future)
    except pool.deaths:
        if not run.nfev:  # the fault is more likely the function's or the workers' than the point's
            raise
        warn("an evaluation killed each worker that tried it, and counts as failed")
        return FAILED


def _vacancies(run: Run, pool: Pool, flying: int) -> int:
    """How many more points to start now.

    With a target, the points go in whole rounds of `width`. Otherwise the order in which they finish would decide how
    many had been started by the time that one of them reached it.
    """
    if not run.waiting or (run.done and not _round_is_unfinished(run)):
        return 0
    free = min(pool.size, run.width) - flying
    if run.settings.target == -np.inf:
        return free
    end = (min(run.out, default=run.waiting[0]) // run.width + 1) * run.width
    return sum(run.waiting[i] < end for i in range(min(free, len(run.waiting))))


def _round_is_unfinished(run: Run) -> bool:
    """Whether the target was reached in a round of which some points have not been started."""
    if run.halt is not Status.TARGET or not run.waiting or not run.record.best or run.nfev >= run.settings.maxfev:
        return False
    best = run.record[run.record.best.row]
    return best.batch == run.batch and run.waiting[0] // run.width <= best.place // run.width


def _add(run: Run, place: int, evaluation: Evaluation) -> None:
    value, returned = evaluation
    run.add(place, None, as_value(value), run.constraints.join(returned) if len(returned) else NO_VALUES)


def _attach_result(error: BaseException, run: Run) -> None:
    with suppress(AttributeError):  # an exception can be frozen
        error.partial_result = summarize(run)  # type: ignore[attr-defined]
        if run.nfev:
            error.add_note(f"rtrdfo: this exception's .partial_result holds the {run.nfev} evaluations made so far")
