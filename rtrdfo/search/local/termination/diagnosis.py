"""What the end of a descent proves. Nothing here evaluates a point or changes the state.

A model stops where it predicts no reduction, which is also how a wrong scale, a kink or noise looks to that model.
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
from rtrdfo.search.local.models.choice import can_use_bundle
from rtrdfo.search.local.state import FAR_FROM_ZERO, MAX_DENSE_SIZE, State, norm
from rtrdfo.search.local.surrogate import GaussNewtonSurrogate, Surrogate
from rtrdfo.search.local.termination.infeasibility import can_fix_weights
from rtrdfo.search.local.termination.null_space import find_inactive
from rtrdfo.search.local.termination.stencil import Stencil
from rtrdfo.search.problem.outputs import OBJECTIVE, Point
from rtrdfo.search.protocol import Reason, Stop

UNBOUNDED_DISTANCE = 1e30  # units; no sensible minimum lies beyond, and squares of it are still finite
DIVERGENCE_SIZE = 1e11  # units, and times the first value: from here on rounding swallows the steps
SAME_BASIN = 1e-2  # units; points this near to each other belong to one minimum
CHECK_OVERHEAD = 10  # evaluations, beside the central differences, for the noise and one step
MAX_ERROR_SHARE = 1e-4  # of the descent's reduction: a deterministic error above it hides too much for any claim

AT_FAILURES = (
    "evaluations fail just beyond the best point; if you know where they begin, give that as a bound or constraint"
)
UNRESOLVED_KINK = (
    "the function has a kink here; raise maxfev, or try a smooth form, such as constraints in place of a maximum"
)
COARSE_VALUES = "the values move in steps too coarse to show a minimum; return more digits, or try noisy=True"
ROUGH_JACOBIAN = (
    "no step gains, but the slopes are too rough or too few to prove a minimum; raise maxfev, or smooth the model"
)
ON_PLATEAU = "a parameter has run off to where it no longer matters; give it bounds, or a nearer start"
SHORT_BUDGET = "no step gains any more, but too few evaluations are left to check each variable; raise maxfev by {}"
AT_KINK = Stop(Reason.CONVERGED, "at a kink, where the slopes on all sides leave no way down")
WITHIN_ERROR = Stop(Reason.CONVERGED, "to within the error of the values")


class Doubt(Enum):
    """Names a reason not to believe the end yet."""

    MISPLACED_HIDDEN_ROWS = auto()  # they were located from afar
    CHANGING_WEIGHTS = auto()  # no point is feasible, and the merit is not the infeasibility
    DISTANT_BETTER_POINT = auto()
    NEARBY_BETTER_POINT = auto()
    BETTER_PROBE = auto()  # the examination itself has found a better point
    LONG_COLUMNS = auto()  # of a fit's Jacobian, beside which the trust region hides the others
    NULL_SPACE = auto()  # of that Jacobian, in which a saddle looks like a minimum
    UNKNOWN_NOISE = auto()
    UNKNOWN_GRADIENT = auto()
    SUSPECT_SCALES = auto()
    UNTRIED_STEP = auto()  # along the fresh gradient
    MISSED_REDUCTION = auto()  # that step has lowered the merit, so the model's gradient was wrong
    KINK = auto()
    ANY_SCALE = auto()  # nothing else explains the end


@dataclass
class Findings:
    """Collects what is known of one end. Some remedies add a measurement to it."""

    evidence: Evidence
    surrogate: Surrogate
    tried: set[Doubt]  # those whose remedies the descent has had since it last improved
    stencil: Stencil = field(init=False, repr=False)
    is_least: bool = False  # no step along the fresh gradient predicts or achieves a reduction
    has_improved: bool = False  # that step did


Diagnosis: TypeAlias = Generator[Doubt, None, Stop]


def diagnose(state: State, findings: Findings) -> Diagnosis:
    """Yields each doubt. It is resumed if the remedy was not to go on with the descent, and returns the verdict."""
    if _has_diverged(state):
        return Stop(Reason.UNBOUNDED)
    if state.hidden_rows:
        yield Doubt.MISPLACED_HIDDEN_ROWS
    if can_fix_weights(state):
        yield Doubt.CHANGING_WEIGHTS
    if not state.is_ahead:
        return Stop(Reason.STALLED)  # it will not be the answer, and so is not worth the probes
    if better := find_better_point(state):
        if norm(better.z - state.centre.z) > SAME_BASIN:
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
    if findings.evidence is Evidence.WITHIN_STANDARD_ERRORS:
        return Stop(Reason.CONVERGED, "to within the standard errors, since the model is rough on shorter scales")
    yield Doubt.LONG_COLUMNS
    if findings.evidence is Evidence.REDUCTION_NOT_ACHIEVED or state.hidden_rows or not state.feasible:
        if state.region.n <= MAX_DENSE_SIZE and not state.noise.is_random:
            return (yield from _diagnose_value(state, findings))
        return _stall(
            state, AT_FAILURES if state.hidden_rows else ROUGH_JACOBIAN, state.evaluator.remaining < CHECK_OVERHEAD
        )
    if findings.evidence is Evidence.FRESH_JACOBIAN:
        yield Doubt.NULL_SPACE
    if _has_run_off_to_plateau(state, find_inactive(state, surrogate)):
        return _stall(state, ON_PLATEAU)
    if _is_flat(state) and not state.noise.is_random:
        return Stop(Reason.FLAT)
    return WITHIN_ERROR if state.noise.level else Stop(Reason.CONVERGED)


def _diagnose_value(state: State, findings: Findings) -> Diagnosis:
    noise = state.noise
    is_within_error = findings.evidence is Evidence.REDUCTION_WITHIN_ERROR
    if _is_flat(state) and state.has_checked_scales:
        return Stop(Reason.FLAT)
    is_rounded = is_within_error and noise.digits.any() and not noise.is_random
    if is_rounded and _is_coarse(state) and state.has_stated_scale.all():
        return _stall(
            state, COARSE_VALUES
        )  # no probe could prove a minimum, so the rest of the budget goes to restarts
    if state.evaluator.remaining < (cost := 2 * state.region.n + CHECK_OVERHEAD):
        return _stall(state, SHORT_BUDGET.format(2 * cost), wants_budget=True)
    if not (noise.is_random or noise.digits[OBJECTIVE]):
        yield Doubt.UNKNOWN_NOISE
    yield Doubt.UNKNOWN_GRADIENT
    yield Doubt.SUSPECT_SCALES
    if _is_flat(state):
        return Stop(Reason.FLAT)
    if noise.is_random:
        return WITHIN_ERROR if is_within_error and state.feasible else _stall(state, "")
    return (yield from _diagnose_stencil(state, findings))


def _diagnose_stencil(state: State, findings: Findings) -> Diagnosis:
    seen = findings.stencil
    is_coarse = seen.is_stepped if seen.is_plateau else _is_coarse(state)
    has_failures = seen.has_failures or bool(state.hidden_rows)
    if findings.evidence is Evidence.ZERO_SUBGRADIENT and not (state.hidden_rows or is_coarse):
        return AT_KINK
    if not (seen.is_kinked or has_failures):
        if not is_coarse and is_stationary(state, seen.gradients):
            return Stop(Reason.CONVERGED, "the gradient is in the cone of the active constraints")
        yield Doubt.UNTRIED_STEP
        is_on_floor = seen.is_plateau and state.feasible and not findings.has_improved
        if (findings.is_least or is_on_floor) and not is_coarse:
            return Stop(Reason.CONVERGED)
        if findings.has_improved and not seen.is_plateau:
            yield Doubt.MISSED_REDUCTION
    is_unexplained = state.feasible and not (has_failures or is_coarse or seen.is_plateau)
    is_kinked = seen.is_kinked and not (is_coarse and state.noise.digits.any())
    if (is_kinked or is_unexplained) and can_use_bundle(state):
        yield Doubt.KINK
    yield Doubt.ANY_SCALE
    if has_failures or Doubt.MISPLACED_HIDDEN_ROWS in findings.tried:
        return _stall(state, AT_FAILURES)
    return _stall(state, COARSE_VALUES if is_coarse else UNRESOLVED_KINK if seen.is_kinked else "")


def find_better_point(state: State) -> Point | None:
    best = state.evaluator.best
    is_better = best and best.fun < state.centre.fun - state.margin(best) and not state.noise.is_random
    return best if is_better else None


def is_unbounded(state: State) -> bool:
    """For any iteration: whether the descent has gone beyond all sense."""
    return state.centre.fun < -MAX_VALUE or np.abs(state.centre.z - state.region.origin).max() > UNBOUNDED_DISTANCE


def has_returned(state: State, incumbent: Point) -> bool:
    """For any iteration: whether a restart has come back to the end of the best earlier descent."""
    centre = state.centre
    is_level = not state.archive.ranking.lead(centre.values, incumbent.values, state.margin(incumbent))
    return centre.fun >= incumbent.fun and (is_level or np.abs(centre.z - incumbent.z).max() < SAME_BASIN)


def _stall(state: State, detail: str, wants_budget: bool = False) -> Stop:
    return Stop(Reason.STALLED, detail, wants_budget) if state.feasible else Stop(Reason.INFEASIBLE, "", wants_budget)


def _has_diverged(state: State) -> bool:
    is_far = abs(state.centre.z - state.region.origin).max() > DIVERGENCE_SIZE
    return bool(is_far and state.centre.fun < -DIVERGENCE_SIZE * max(abs(state.first_value), 1.0))


def _has_run_off_to_plateau(state: State, inactive: Indices) -> bool:
    """Whether a variable has run far off, to where it no longer matters, as the rate of a decay can."""
    region = state.region
    first = np.where(region.origin != 0, np.abs(region.origin), region.default_scale / region.scale)
    return bool((np.abs(state.centre.z) > FAR_FROM_ZERO * first)[inactive].any())


def _is_coarse(state: State) -> bool:
    return state.noise.level * state.region.n > MAX_ERROR_SHARE * max(state.total_reduction, abs(state.centre.fun) / 10)


def _is_flat(state: State) -> bool:
    return not (state.archive.has_varied or state.outputs.constraints)
