"""A line search, by parabolas through the best values."""

import math
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from rtrdfo._types import Array
from rtrdfo.search.local.state import State, norm
from rtrdfo.search.problem.outputs import Point
from rtrdfo.search.protocol import Search

MAX_TRIALS = 16  # enough to backtrack over the whole precision of a float
MAX_PARALLEL_TRIALS = 6  # in an asynchronous run
AWAITED_TRIAL_SHARE = 0.5  # of those, that is waited for
MAX_GROWTH = 8.0  # of the step in one trial, beyond which a parabola is not trusted
MIN_TRIAL_WORTH = 1.0  # a trial must predict this share of what an evaluation of the iteration earns on average
MAX_FIRST_MOVE = 0.1  # of a unit, or of the distance from the start if that is more, in the first trial
# Of the reduction that the derivative predicts: a parabola's minimum gives 0.5, a quartic's 0.25.
MIN_LINEAR_SHARE = 0.25
PARALLEL_TRIAL_RATIO = 1.6  # between the lengths of trials that are made side by side


class Trial(NamedTuple):
    """Holds a point of the line, at t times the step."""

    t: float
    merit: float
    point: Point


def search_line(state: State, origin: Point, step: Array, slope: float) -> Search[list[Trial]]:
    """Trials of ``origin + t step`` in order of t, from t = 0."""
    trials = [Trial(0.0, state.merit(origin.values), origin)]
    longest = _limit(state, origin.z, step)
    shortest = state.resolution / norm(step)
    width = state.width
    share = MIN_TRIAL_WORTH / (state.region.dimension + 10)
    t = _first_length(state, origin.z, step)
    spread = PARALLEL_TRIAL_RATIO
    most = MAX_PARALLEL_TRIALS if state.options.asynchronous else MAX_TRIALS
    for attempt in range(MAX_TRIALS):
        lengths = [t] if width == 1 else _around(t, spread, min(width, most), longest)
        lengths = [length for length in lengths if all(length != trial.t for trial in trials)]
        points = yield from state.evaluator.race(origin.z, [length * step for length in lengths], AWAITED_TRIAL_SHARE)
        trials += [Trial(lengths[i], state.merit(point.values), point) for i, point in points.items()]
        trials.sort(key=lambda trial: trial.t)
        best = min(range(len(trials)), key=lambda i: trials[i].merit)
        reduction = trials[0].merit - trials[best].merit
        t, predicted_reduction = _backtrack(trials, slope) if best == 0 else _improve(trials, best, slope)
        t = min(t, longest)
        spread = 1 + (PARALLEL_TRIAL_RATIO - 1) / min(width, 8)
        if best == 0:
            spread = PARALLEL_TRIAL_RATIO
            if t < shortest or -slope * t < state.error:
                break
        elif t > trials[best].t and reduction < -MIN_LINEAR_SHARE * slope * trials[best].t:
            break  # a steep slope has been left behind, and its direction means nothing farther on
        elif (
            predicted_reduction < max(share * reduction, state.error)
            or any(abs(t - trial.t) < 1e-3 * t for trial in trials)
            or (width > 3 and (attempt or predicted_reduction < 0.03 * reduction) and best < len(trials) - 1)
        ):
            break
    return trials


def _first_length(state: State, z: Array, step: Array) -> float:
    """Where no box gives the scales, begin near, so as not to leave the basin."""
    region = state.region
    moves = np.abs(step) / np.maximum(np.abs(z - region.origin), 1.0)
    if region.has_bounds:
        moves *= np.isinf(region.upper - region.lower)
    return MAX_FIRST_MOVE / max(float(moves.max()), MAX_FIRST_MOVE)


def best_of(trials: list[Trial]) -> tuple[Point, Array | None]:
    """The best point, and if the next one along the line failed, the failure nearest to the step as proposed."""
    index = min(range(len(trials)), key=lambda i: trials[i].merit)
    beyond = list(takewhile(lambda trial: trial.point.failed, trials[index + 1 :]))
    return trials[index].point, min(beyond, key=lambda trial: abs(trial.t - 1)).point.z if beyond else None


def _limit(state: State, z: Array, step: Array) -> float:
    """Rows and hidden constraints end the line. Bounds only bend it."""
    region = state.region
    limit = math.inf if region.is_box else region.room(z, step)[0]
    for normal, offset in state.hidden_rows:
        if (rate := normal @ step) > 0:
            limit = min(limit, float((offset - normal @ z) / rate))
    return max(limit, 1.0)


def _around(t: float, spread: float, count: int, longest: float) -> list[float]:
    return sorted({min(t * spread ** (i - count // 2), longest) for i in range(count)})


def _backtrack(trials: list[Trial], slope: float) -> tuple[float, float]:
    t = trials[1].t
    rise = trials[1].merit - trials[0].merit
    if rise == math.inf:
        return t / 3, math.inf
    return t * min(0.5, max(0.1 if len(trials) < 4 else 0.01, -slope * t / (2 * (rise - slope * t)))), math.inf


def _improve(trials: list[Trial], best: int, slope: float) -> tuple[float, float]:
    """The next t, and the reduction that it predicts beyond the best trial."""
    before = trials[best - 1]
    (t, merit, _) = trials[best]
    after = trials[best + 1] if best + 1 < len(trials) else None
    secant = (merit - before.merit) / (t - before.t)
    # A parabola through the best trial and the two nearest facts. The slope at 0 counts as a trial there.
    other = trials[max(best - 2, 0)]
    if after is not None and after.merit < math.inf and after.t - t <= 3 * (t - other.t):
        curvature = ((after.merit - merit) / (after.t - t) - secant) / (after.t - before.t)
    else:
        earlier = slope if best == 1 else (before.merit - other.merit) / (before.t - other.t)
        curvature = (secant - earlier) / (t - other.t)
    derivative = secant + curvature * (t - before.t)
    if not math.isfinite(derivative):
        return t, 0.0
    farthest = MAX_GROWTH * t if after is None else (t + after.t) / 2 if after.t < 9 * t else 3 * t
    move = min(max(-derivative / (2 * curvature) if curvature > 0 else math.inf, 0.7 * (before.t - t)), farthest - t)
    predicted_reduction = -(derivative + curvature * move) * move
    # Closing in on a failure is worth less than locating the boundary of the failures.
    return t + move, predicted_reduction / 30 if after is not None and after.merit == math.inf else predicted_reduction
