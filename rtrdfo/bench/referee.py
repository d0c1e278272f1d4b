"""The referee stands between a solver and its objective: it counts, keeps the best value, and ends the run."""

import copy
import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import NonlinearConstraint

from rtrdfo._types import Array
from rtrdfo.bench.case import Case, cost_of
from rtrdfo.bench.design_case import DesignCase
from rtrdfo.bench.designs.design import Outputs
from rtrdfo.bench.results import CHECKPOINTS, Status
from rtrdfo.run.internal import as_value

# The best value is noted after each of the first 100 evaluations and then at steps of 1%, which keeps files small.
_MARK_GROWTH = 1.01
_HEARTBEAT_SECONDS = 0.2


class Tally(NamedTuple):
    """A run so far. Values are true values at feasible points, and infinite while there is none."""

    evaluations: int
    infeasible: int
    overhead: float  # CPU seconds spent outside the objective, the constraints and the referee
    first: float
    best: float  # under noise, at the point that looked best
    marked: bool  # whether it belongs in the trace


class Whistle(BaseException):
    """Ends a run from within the objective. It is no `Exception`, so that no solver takes it for a failed value."""

    def __init__(self, status: Status) -> None:
        self.status = status


class Referee:
    """Watches one run. It announces tallies as it goes, so that a crash loses next to nothing."""

    def __init__(self, case: Case, start: float, time_limit: float, announce: Callable[[Tally], None]) -> None:
        self._case, self._time_limit, self._announce = case, time_limit, announce
        self._checkpoints = {math.floor(share * case.budget) for share in CHECKPOINTS}
        self._evaluations = self._infeasible = 0
        self._next_mark = 1
        self._overhead = 0.0
        self._lowest_seen = math.inf
        # A feasible start is granted to every solver, whether or not it evaluates it.
        self._first = self._best = start if case.is_feasible(case.x0) else math.inf
        self._announce_tally(marked=True)
        self._left_at = time.process_time()

    def watched_case(self) -> Case:
        """The case for the solver. Its objective is counted, and its constraints cost neither budget nor time."""
        case = copy.copy(self._case)
        case.x0 = case.x0.copy()
        case.fun = partial(self._off_the_clock, self._evaluate)
        case.residuals = case.residuals and partial(self._off_the_clock, self._evaluate_residuals)
        if isinstance(case, DesignCase):
            case.outputs = partial(self._off_the_clock, self._evaluate_outputs)
        case.constraints = [
            NonlinearConstraint(partial(self._off_the_clock, limit.fun), limit.lb, limit.ub)
            if isinstance(limit, NonlinearConstraint)
            else limit
            for limit in case.constraints
        ]
        return case

    def close(self) -> None:
        self._stop_clock()
        self._announce_tally(marked=True)

    def _off_the_clock(self, function: Callable[[Array], Any], x: Array) -> Any:
        self._stop_clock()
        try:
            if self._overhead > self._time_limit:
                raise Whistle("timeout")
            return function(np.array(x, dtype=float))
        finally:
            self._left_at = time.process_time()

    def _evaluate(self, x: Array) -> float:
        self._check_budget()
        return self._count(x, as_value(self._case.fun(x.copy())))

    def _evaluate_residuals(self, x: Array) -> Array:
        assert self._case.residuals
        self._check_budget()
        self._count(x, cost_of(residuals := np.asarray(self._case.residuals(x.copy()), float)))
        return residuals

    def _evaluate_outputs(self, x: Array) -> Outputs:
        assert isinstance(self._case, DesignCase)
        self._check_budget()
        outputs = self._case.outputs(x)
        self._count(x, outputs[self._case.design.objective])
        return outputs

    def _check_budget(self) -> None:
        if self._evaluations >= self._case.budget:
            raise Whistle("budget")

    def _count(self, x: Array, value: float) -> float:
        self._evaluations += 1
        if not self._case.is_feasible(x):
            self._infeasible += 1
        elif -math.inf < value < self._lowest_seen:
            self._lowest_seen = value
            self._best = true_value(self._case, x) if self._case.noisy else min(value, self._best)
            if self._first == math.inf:
                self._first = self._best
        if self._evaluations >= self._next_mark or self._evaluations in self._checkpoints:
            self._next_mark = max(self._evaluations + 1, math.floor(self._evaluations * _MARK_GROWTH))
            self._announce_tally(marked=True)
        elif time.monotonic() - self._announced_at > _HEARTBEAT_SECONDS:
            self._announce_tally(marked=False)
        return value

    def _stop_clock(self) -> None:
        self._overhead += time.process_time() - self._left_at

    def _announce_tally(self, marked: bool) -> None:
        self._announce(Tally(self._evaluations, self._infeasible, self._overhead, self._first, self._best, marked))
        self._announced_at = time.monotonic()


def true_value(case: Case, x: Array) -> float:
    """The value of `x` without noise, at no charge to the budget. Infinite if the evaluation fails."""
    value = as_value((case.true_fun or case.fun)(x.copy()))
    return value if math.isfinite(value) else math.inf
