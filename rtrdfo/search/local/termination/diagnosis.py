"""What the end of a descent proves. Nothing here evaluates a point or changes the state.

A model stops where it sees no gain, which is also what a wrong unit, a kink or noise looks like from inside that model.
So `diagnose` raises each doubt that is left, in the order of what it costs to clear, and `remedies` answers them.
"""

from collections.abc import Generator
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import TypeAlias

import numpy as np

from rtrdfo._types import Indices
from rtrdfo.search.archive.archive import MAX_VALUE
from rtrdfo.search.local.derivatives.stationarity import is_stationary
from rtrdfo.search.local.model import Evidence
from rtrdfo.search.local.models.choice import can_follow_kinks
from rtrdfo.search.local.state import FAR, MAX_DENSE_SIZE, State, norm
from rtrdfo.search.local.surrogate import GaussNewtonSurrogate, Surrogate
from rtrdfo.search.local.termination.infeasibility import can_fix_weights
from rtrdfo.search.local.termination.null_space import find_unseen
from rtrdfo.search.local.termination.surroundings import Surroundings
from rtrdfo.search.problem.outputs import OBJECTIVE, Point
from rtrdfo.search.protocol import Reason, Stop

FARTHEST = 1e30  # units; no sensible minimum lies beyond, and squares of it are still finite
RUNAWAY = 1e11  # units, and times the first value: from here on rounding swallows the steps of a runaway
SAME_PLACE = 1e-2  # units; points this near to each other are in one basin
SPARE = 10  # evaluations, beside the pairs, for the noise and one step
COARSE = 1e-4  # of the descent: error that repeats and is larger than this hides too much for any claim

WALL = "evaluations fail just beyond the best point; if you know where they begin, give that as a bound or constraint"
KINK = "the function has a kink here; raise maxfev, or try a smooth form, such as constraints in place of a maximum"
STEPS = "the values move in steps too coarse to show a minimum; return more digits, or try noisy=True"
UNSEEN = "no step gains, but the slopes are too rough or too few to prove a minimum; raise maxfev, or smooth the model"
PLATEAU = "a parameter has run off to where it no longer matters; give it bounds, or a nearer start"
BUDGET = "no step gains any more, but too few evaluations are left to check each variable; raise maxfev by {}"
AT_KINK = Stop(Reason.CONVERGED, "at a kink, where the slopes on all sides leave no way down")
WITHIN_ERROR = Stop(Reason.CONVERGED, "to within the error of the values")


class Doubt(Enum):
    """Names a reason not to believe the end yet."""

    MISPLACED_WALLS = auto()  # they were located from afar
    CHANGING_WEIGHTS = auto()  # no point is feasible, and the merit is not the infeasibility
    DISTANT_BETTER_POINT = auto()
    NEARBY_BETTER_POINT = auto()
    BETTER_PROBE = auto()  # the examination itself has found a better point
    LONG_COLUMNS = auto()  # of a fit's Jacobian, beside which the trust region hides the others
    NULL_SPACE = auto()  # of that Jacobian, in which a saddle looks like a minimum
    UNKNOWN_NOISE = auto()
    UNKNOWN_SURROUNDINGS = auto()
    SUSPECT_UNITS = auto()
    UNTRIED_STEP = auto()  # along the fresh gradient
    MISSED_GAIN = auto()  # that step has gained, so the model's gradient was wrong
    KINK = auto()
    ANY_UNIT = auto()  # nothing else explains the end


@dataclass
class Findings:
    """Collects what is known of one end. Some remedies add a measurement to it."""

    evidence: Evidence
    surrogate: Surrogate
    tried: set[Doubt]  # those whose remedies the descent has had since it last gained
    surroundings: Surroundings = field(init=False, repr=False)
    is_least: bool = False  # no step along the fresh gradient promises or delivers a gain
    has_gained: bool = False  # that step did


Diagnosis: TypeAlias = Generator[Doubt, None, Stop]


def diagnose(state: State, findings: Findings) -> Diagnosis:
    """Yields each doubt. It is resumed if the remedy was not to go on with the descent, and returns the verdict."""
    if _has_run_away(state):
        return Stop(Reason.UNBOUNDED)
    if state.walls:
        yield Doubt.MISPLACED_WALLS
    if can_fix_weights(state):
        yield Doubt.CHANGING_WEIGHTS
    if not state.is_ahead:
        return Stop(Reason.STALLED)  # it will not be the answer, and so is not worth the probes
    if better := find_better_point(state):
        if norm(better.z - state.centre.z) > SAME_PLACE:
            yield Doubt.DISTANT_BETTER_POINT
        yield Doubt.NEARBY_BETTER_POINT
    if isinstance(findings.surrogate, GaussNewtonSurrogate):
        stop = yield from _diagnose_fit(state, findings, findings.surrogate)
    else:
        stop = yield from _diagnose_value(state, findings)
    if not stop.wants_budget and find_better_point(state):
        yield Doubt.BETTER_PROBE
    return stop


def _diagnose_fit(state: State, findings: Findings, surrogate: GaussNewtonSurrogate) -> Diagnosis:
    """A fresh Jacobian is a probe of every variable already. Any other end is examined as that of one value."""
    if findings.evidence is Evidence.EXACT_FIT:
        return Stop(Reason.CONVERGED, "the residuals are zero, to their error")
    yield Doubt.LONG_COLUMNS
    if findings.evidence is Evidence.GAIN_NOT_DELIVERED or state.walls or not state.feasible:
        if state.region.n <= MAX_DENSE_SIZE and not state.noise.is_random:
            return (yield from _diagnose_value(state, findings))
        return _stall(state, WALL if state.walls else UNSEEN, state.evaluator.remaining < SPARE)
    if findings.evidence is Evidence.SLOPES_ARE_FRESH:
        yield Doubt.NULL_SPACE
    if _has_evaporated(state, find_unseen(state, surrogate)):
        return _stall(state, PLATEAU)
    if _is_flat(state) and not state.noise.is_random:
        return Stop(Reason.FLAT)
    return WITHIN_ERROR if state.noise.level else Stop(Reason.CONVERGED)


def _diagnose_value(state: State, findings: Findings) -> Diagnosis:
    noise, is_within_error = state.noise, findings.evidence is Evidence.GAIN_WITHIN_ERROR
    if _is_flat(state) and state.has_checked_units:
        return Stop(Reason.FLAT)
    is_rounded = is_within_error and noise.digits.any() and not noise.is_random
    if is_rounded and _is_coarse(state) and state.has_stated_unit.all():
        return _stall(state, STEPS)  # no probe could prove a minimum, so the rest of the budget goes to restarts
    if state.evaluator.remaining < (cost := 2 * state.region.n + SPARE):
        return _stall(state, BUDGET.format(2 * cost), wants_budget=True)
    if not (noise.is_random or noise.digits[OBJECTIVE]):
        yield Doubt.UNKNOWN_NOISE
    yield Doubt.UNKNOWN_SURROUNDINGS
    yield Doubt.SUSPECT_UNITS
    if _is_flat(state):
        return Stop(Reason.FLAT)
    if noise.is_random:
        return WITHIN_ERROR if is_within_error and state.feasible else _stall(state, "")
    return (yield from _diagnose_surroundings(state, findings))


def _diagnose_surroundings(state: State, findings: Findings) -> Diagnosis:
    seen = findings.surroundings
    is_coarse = seen.is_stepped if seen.is_plateau else _is_coarse(state)
    is_walled = seen.is_walled or bool(state.walls)
    if findings.evidence is Evidence.PLANES_MEET and not (state.walls or is_coarse):
        return AT_KINK
    if not (seen.is_kinked or is_walled):
        if not is_coarse and is_stationary(state, seen.slopes):
            return Stop(Reason.CONVERGED, "the gradient is in the cone of the active constraints")
        yield Doubt.UNTRIED_STEP
        is_on_floor = seen.is_plateau and state.feasible and not findings.has_gained
        if (findings.is_least or is_on_floor) and not is_coarse:
            return Stop(Reason.CONVERGED)
        if findings.has_gained and not seen.is_plateau:
            yield Doubt.MISSED_GAIN
    is_unexplained = state.feasible and not (is_walled or is_coarse or seen.is_plateau)
    is_kinked = seen.is_kinked and not (is_coarse and state.noise.digits.any())
    if (is_kinked or is_unexplained) and can_follow_kinks(state):
        yield Doubt.KINK
    yield Doubt.ANY_UNIT
    if is_walled or Doubt.MISPLACED_WALLS in findings.tried:
        return _stall(state, WALL)
    return _stall(state, STEPS if is_coarse else KINK if seen.is_kinked else "")


def find_better_point(state: State) -> Point | None:
    best = state.evaluator.best
    is_better = best and best.fun < state.centre.fun - state.margin(best) and not state.noise.is_random
    return best if is_better else None


def is_unbounded(state: State) -> bool:
    """For any iteration: whether the descent has gone beyond all sense."""
    return state.centre.fun < -MAX_VALUE or np.abs(state.centre.z - state.region.origin).max() > FARTHEST


def has_returned(state: State, rival: Point) -> bool:
    """For any iteration: whether a restart has come back to the end of the best earlier descent."""
    centre = state.centre
    is_level = not state.archive.ranking.lead(centre.values, rival.values, state.margin(rival))
    return centre.fun >= rival.fun and (is_level or np.abs(centre.z - rival.z).max() < SAME_PLACE)


def _stall(state: State, detail: str, wants_budget: bool = False) -> Stop:
    return Stop(Reason.STALLED, detail, wants_budget) if state.feasible else Stop(Reason.INFEASIBLE, "", wants_budget)


def _has_run_away(state: State) -> bool:
    is_far = abs(state.centre.z - state.region.origin).max() > RUNAWAY
    return bool(is_far and state.centre.fun < -RUNAWAY * max(abs(state.first_value), 1.0))


def _has_evaporated(state: State, unseen: Indices) -> bool:
    """Whether a variable has run far off, to where it no longer matters, as the rate of a decay can."""
    region = state.region
    first = np.where(region.origin != 0, np.abs(region.origin), region.default_unit / region.unit)
    return bool((np.abs(state.centre.z) > FAR * first)[unseen].any())


def _is_coarse(state: State) -> bool:
    return state.noise.level * state.region.n > COARSE * max(state.drop, abs(state.centre.fun) / 10)


def _is_flat(state: State) -> bool:
    return not (state.archive.has_varied or state.outputs.constraints)
