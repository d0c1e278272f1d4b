"""Profile-likelihood intervals of a fit's parameters (Bates and Watts, Nonlinear Regression Analysis)."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from scipy.optimize import OptimizeResult

from rtrdfo._checks import as_count, as_positive
from rtrdfo._text import hint
from rtrdfo._types import Array
from rtrdfo.run.engine.fit_result import FitResult, Origin, parameter_names
from rtrdfo.run.engine.run import Run
from rtrdfo.run.execute.drive import attach_result, drive
from rtrdfo.run.execute.evaluator import Functions
from rtrdfo.run.execute.workers import check_workers, read_timeout
from rtrdfo.run.problem.settings import as_flag
from rtrdfo.run.status import Status

TOLERANCE = 0.01  # of the quantile, within which an end is interpolated; and of an end's distance from the estimate
RESOLUTION = 1e-3  # units of chi-square that a refit need not resolve
BETTER = 0.1  # units of chi-square by which a refit must beat the fit, to refute it
MAX_GROWTH = 10.0  # of the distance, from one refit to the next
OPEN = 1e6  # times the first distance or the estimate's size: a profile that is still low there sets no limit
MAX_REFITS = 40  # for one end
MAX_COVARIANCE_SIZE = 2000  # parameters up to which the covariance is formed, to place the first refits
SIDES = {-1: "lower", 1: "upper"}


@dataclass(frozen=True, eq=False)
class Intervals:
    """What `profile` found.

    Attributes:
        lower, upper: The ends for each parameter. They are infinite or a bound where the data set no limit, and NaN
            where they were not sought or not found.
        names: The parameters' names.
        level: The share of such intervals that hold the truth.
        nfev: The evaluations that they took.
        success: Whether every end that was sought was found and proved. If not, `message` says why.
        better_x: A point that fits clearly better than the fit's own, if one was met.
    """

    lower: Array
    upper: Array
    names: tuple[str, ...]
    level: float
    nfev: int
    success: bool
    message: str
    better_x: Array | None


def profile(
    residuals: Callable[..., Any],
    result: OptimizeResult,
    level: float = 0.95,
    *,
    parameters: Sequence[int | str] | None = None,
    absolute_sigma: bool | None = None,
    maxfev: int | None = None,
    workers: Any = None,
    timeout: float | None = None,
) -> Intervals:
    """For each parameter, the values at which a refit of the others is not significantly worse than the fit.

    The refits keep to the bounds and the constraints of the fit, and take its data and its options.

    Args:
        residuals: The function that was fitted: that of `least_squares`, or the curve of `curve_fit`.
        result: The result of the fit.
        parameters: The positions or names of those that get an interval; by default all that are continuous.
        absolute_sigma: Whether the residuals have a known variance of 1. If not, it is estimated, and the quantile is
            that of Student's t. By default as in the fit.
        maxfev: The budget of all refits together. Each also has the budget that the fit had.
        workers, timeout: As for `minimize`.

    Returns:
        An object with `lower`, `upper`, `success` and `message`. Ctrl-C returns the ends found so far, and an exception
        from `residuals` has them as its `partial_result`.
    """
    origin = _origin_of(result)
    if not callable(residuals):
        raise TypeError(f"residuals: expected a function, got {residuals!r:.80}")
    if not as_positive("level", level) < 1:
        raise ValueError(f"level: must lie between 0 and 1, such as 0.95, got {level}")
    check_workers(workers)
    if origin.vectorized and workers not in (None, 1):
        raise ValueError("workers: the fit was vectorized, and that cannot be combined with workers")
    is_absolute = result.history.fit.is_absolute if absolute_sigma is None else absolute_sigma
    budget = math.inf if maxfev is None else as_count("maxfev", maxfev)
    refits = _Refits(origin, residuals, budget, workers, read_timeout(timeout, workers))
    search = _Search(result, refits, level, as_flag("absolute_sigma", is_absolute))
    chosen = _read_parameters(parameters, search.names, origin.settings.problem.kinds()[0] > 0)
    try:
        search.check_function()
        for i in chosen:
            for side in SIDES:
                search.ends[side][i] = search.find_end(i, side)
    except _Stop as stop:
        search.doubts.insert(0, str(stop))
    except KeyboardInterrupt:
        search.doubts.insert(0, "interrupted by Ctrl-C")
    except Exception as error:
        search.doubts.insert(0, "stopped by an exception")
        attach_result(error, search.intervals())
        raise
    return search.intervals()


class _Stop(Exception):
    """Ends the search for all further ends, and says why."""


class _Refits:
    """Repeats the fit within other bounds, and keeps the budget."""

    def __init__(
        self, origin: Origin, residuals: Callable[..., Any], budget: float, workers: Any, timeout: float | None
    ) -> None:
        self.settings = origin.settings
        self.nfev = 0
        self._budget = budget
        self._functions = Functions(origin.wrap(residuals), origin.args, self.settings.nonlinear, self.settings.space)
        self._how = {"workers": workers, "timeout": timeout, "vectorized": origin.vectorized}

    def __call__(self, start: Array, held: int | slice, ftol: float) -> OptimizeResult:
        """The variables `held` keep their values in `start`."""
        settings, problem = self.settings, self.settings.problem
        lower, upper = problem.lower.copy(), problem.upper.copy()
        lower[held] = upper[held] = start[held]
        if self.nfev < self._budget:
            settings = replace(
                settings,
                problem=replace(problem, x0=start, lower=lower, upper=upper, has_start=True),
                options=replace(settings.options, ftol=max(ftol, settings.options.ftol), restarts=False, gtol=0.0),
                maxfev=int(min(settings.maxfev, self._budget - self.nfev)),
                target=-math.inf,
            )
            result = drive(Run(settings, None, False, None), self._functions, **self._how)
            self.nfev += result.nfev
            if result.status is Status.INTERRUPTED:
                raise KeyboardInterrupt
            if result.success or self.nfev < self._budget:
                return result
        raise _Stop(f"stopped at the budget of {self._budget} evaluations; raise maxfev, or choose fewer parameters")


class _Node(NamedTuple):
    """A refit with one parameter held at a distance from its estimate."""

    distance: float
    height: float  # the root of the rise in chi-square; infinite if no feasible point was evaluated with success
    x: Array
    status: Status


class _Search:
    """Finds each end by the secant method on the root of the rise in chi-square, which is nearly linear."""

    def __init__(self, result: OptimizeResult, refits: _Refits, level: float, is_absolute: bool) -> None:
        fit = result.history.fit
        if not is_absolute and (fit.freedom < 1 or result.cost == 0):
            raise ValueError("result: its residuals show no variance; if theirs is 1, give absolute_sigma=True")
        self.names = tuple(parameter_names(result.history))
        self.ends = {side: np.full(fit.n, np.nan) for side in SIDES}
        self.doubts: list[str] = []
        self._result = result
        self._refits = refits
        self._level = level
        self._variance = 1.0 if is_absolute else 2 * result.cost / fit.freedom
        tail = (1 + level) / 2
        self._quantile = float(special.ndtri(tail) if is_absolute else special.stdtrit(fit.freedom, tail))
        self._ftol = RESOLUTION / (2 * result.cost / self._variance + self._quantile**2)
        self._covariance = np.broadcast_to(np.nan, (fit.n, fit.n))
        if fit.n <= MAX_COVARIANCE_SIZE:
            self._covariance = fit.covariance(absolute=True) * self._variance
        self._better: Array | None = None

    def intervals(self) -> Intervals:
        message = "; ".join(self.doubts) or "found every end"
        ends = self.ends[-1], self.ends[1]
        return Intervals(*ends, self.names, self._level, self._refits.nfev, not self.doubts, message, self._better)

    def check_function(self) -> None:
        cost = self._refits(self._result.x, slice(None), 0.0).cost
        if not abs(self._rise(cost)) <= BETTER:
            raise ValueError(
                f"residuals: their cost at result.x is {cost:.6g}, and the fit's was {self._result.cost:.6g}; "
                "give the function that was fitted, which must not be random"
            )

    def find_end(self, i: int, side: int) -> float:
        x, problem = self._result.x, self._refits.settings.problem
        bound = float(problem.upper[i] if side > 0 else problem.lower[i])
        room = abs(bound - x[i])
        error = math.sqrt(self._covariance[i, i])
        distance = self._quantile * error if 0 < error < math.inf else 0.1 * (abs(x[i]) or min(room, 1.0))
        horizon = min(room, OPEN * max(distance, abs(x[i])))
        inner = last = _Node(0.0, 0.0, x, Status.CONVERGED)
        outer = None
        for _ in range(MAX_REFITS):
            if inner.distance >= horizon:
                return bound
            node = self._refit(i, side, min(distance, horizon), inner)
            inner, outer = (node, outer) if node.height < self._quantile else (inner, node)
            distance = self._next_distance(last, node, inner, outer)
            is_close = abs(node.height / self._quantile - 1) <= TOLERANCE and abs(distance / node.distance - 1) <= 0.1
            if is_close or (outer and outer.distance - inner.distance <= TOLERANCE**2 * outer.distance):
                self._doubt(i, side, node if is_close or not outer else outer)
                return bound if distance >= room else float(x[i] + side * distance)
            last = node
        self.doubts.append(f"{MAX_REFITS} refits did not find the {SIDES[side]} end of {self.names[i]}")
        return math.nan

    def _rise(self, cost: float) -> float:
        return float(2 * (cost - self._result.cost) / self._variance)

    def _refit(self, i: int, side: int, distance: float, inner: _Node) -> _Node:
        """Continues from the farthest refit that is inside the interval; at first along the covariance."""
        x, problem = self._result.x, self._refits.settings.problem
        with np.errstate(all="ignore"):
            tangent = side * self._covariance[i] / self._covariance[i, i]
        start = inner.x.copy() if inner.distance else x + distance * np.where(np.isfinite(tangent), tangent, 0.0)
        start[i] = x[i] + side * distance
        refit = self._refits(np.clip(start, problem.lower, problem.upper), i, self._ftol)
        if not (refit.feasible and math.isfinite(refit.cost)):
            return _Node(distance, math.inf, start, refit.status)
        if (rise := self._rise(refit.cost)) < -BETTER:
            self._better = refit.x
            for ends in self.ends.values():
                ends[:] = np.nan
            raise _Stop(f"the fit is not the best: better_x has a cost of {refit.cost:.6g}, so fit again from there")
        return _Node(distance, math.sqrt(max(rise, 0.0)), refit.x, refit.status)

    def _next_distance(self, last: _Node, node: _Node, inner: _Node, outer: _Node | None) -> float:
        slope = (node.height - last.height) / ((node.distance - last.distance) or math.inf)
        distance = node.distance + (self._quantile - node.height) / slope if 0 < slope < math.inf else math.inf
        if outer is None:
            return min(distance, MAX_GROWTH * node.distance)
        return distance if inner.distance < distance <= outer.distance else (inner.distance + outer.distance) / 2

    def _doubt(self, i: int, side: int, node: _Node) -> None:
        """A refit that has not reached its minimum makes an interval too short."""
        end = f"the {SIDES[side]} end of {self.names[i]}"
        if node.status is Status.ALL_FAILED:
            self.doubts.append(f"{end} is where the evaluations begin to fail")
        elif node.status not in (Status.CONVERGED, Status.INFEASIBLE):
            self.doubts.append(f"{end} may lie farther out, since the refit there ended as {node.status.name}")


def _origin_of(result: Any) -> Origin:
    if not isinstance(result, FitResult):
        raise TypeError(
            "result: expected the result of least_squares, or infodict['result'] of curve_fit with full_output=True, "
            f"got {type(result).__name__}"
        )
    if result._origin is None:
        raise ValueError(
            "result: a pickled or copied result has lost its constraints; "
            "repeat the fit with its checkpoint, or with warm_start=result"
        )
    if (loss := result.history.fit.loss) != "linear":
        raise ValueError(f"loss: an interval needs a likelihood, and so loss='linear', but the fit had {loss!r}")
    if result._origin.settings.options.noisy:
        raise ValueError("noisy: an interval rests on small differences of the cost, which random values do not show")
    for constraint in result._origin.settings.nonlinear:
        if constraint.fun is None:
            raise ValueError(f"constraints[{constraint.position}]: the fit was told its values, and has no function")
    if not (result.feasible and math.isfinite(result.cost)):
        raise ValueError(f"result: the fit has no feasible point: {result.message}")
    return result._origin


def _read_parameters(parameters: Any, names: Sequence[str], is_discrete: Any) -> list[int]:
    if parameters is None:
        return list(np.flatnonzero(~is_discrete).tolist())
    chosen = []
    for each in parameters if np.iterable(parameters) and not isinstance(parameters, str) else [parameters]:
        if isinstance(each, str) and each not in names:
            raise ValueError(f"parameters: there is no parameter {each!r}{hint(each, names)}")
        i = names.index(each) if isinstance(each, str) else as_count("parameters", each, least=0)
        if i >= len(names):
            raise ValueError(f"parameters: got position {i}, but there are only {len(names)}")
        if is_discrete[i]:
            raise ValueError(f"parameters: {names[i]} is discrete, and only a continuous parameter has an interval")
        chosen.append(i)
    return list(dict.fromkeys(chosen))
