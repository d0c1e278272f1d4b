"""The remedy for each doubt about the end of a descent, and the check that applies them."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from rtrdfo._types import Indices
from rtrdfo.search.local.derivatives.noise import measure_noise
from rtrdfo.search.local.derivatives.scaling import check_scales
from rtrdfo.search.local.model import Advice, Evidence
from rtrdfo.search.local.models.choice import allow_for_error, select_model, start_central_differences, switch_to_bundle
from rtrdfo.search.local.models.quasi_newton.model import TOLERANCE_FACTOR
from rtrdfo.search.local.state import EPS, MAX_DENSE_SIZE, State, norm
from rtrdfo.search.local.steps.propose import solve_projected
from rtrdfo.search.local.steps.trials import try_step
from rtrdfo.search.local.surrogate import GaussNewtonSurrogate, Surrogate
from rtrdfo.search.local.termination.diagnosis import (
    AT_KINK,
    CHECK_OVERHEAD,
    SAME_BASIN,
    Doubt,
    Findings,
    diagnose,
    find_better_point,
)
from rtrdfo.search.local.termination.null_space import find_inactive, probe_null_space, shorten_scales
from rtrdfo.search.local.termination.stencil import probe_stencil
from rtrdfo.search.local.trust_region import INITIAL_RADIUS
from rtrdfo.search.protocol import Search, Stop
from rtrdfo.subproblem import DiagonalPlusLowRank

SLIGHT_REDUCTION = 1e-6  # of the descent's: one that no step achieves is put down to the error of the gradient
VIOLATION_PROGRESS = 0.9  # a violation that falls to this share earns the descent its remedies again


class ConvergenceCheck:
    """Checks with fresh finite differences whether a descent has ended at a local minimum."""

    def __init__(self) -> None:
        self._tried: set[Doubt] = set()
        self._last = math.inf, math.inf  # the value and the violation where the descent last improved

    def examine(self, state: State, evidence: Evidence, surrogate: Surrogate) -> Search[Advice | Stop]:
        """A remedy that is not `REPEATABLE` is tried once, and again only after the descent has improved."""
        value = state.centre.fun
        violation = max(state.violation(state.centre), state.options.ctol)
        is_lower = state.feasible and value < self._last[0] - 10 * state.margin(state.centre)
        if is_lower or violation < VIOLATION_PROGRESS * self._last[1]:
            self._tried = set()
            self._last = (value, violation)
        findings = Findings(evidence, surrogate, self._tried)
        diagnosis = diagnose(state, findings)
        while True:
            try:
                doubt = next(diagnosis)
            except StopIteration as end:
                state.is_kinked |= end.value is AT_KINK
                return end.value
            if doubt in REPEATABLE or doubt not in self._tried:
                self._tried.add(doubt)
                if advice := (yield from REMEDIES[doubt](state, findings)):
                    return advice


def _drop_hidden_rows(state: State, _: Findings) -> Search[Advice]:
    state.hidden_rows = []
    state.resume(state.centre, SAME_BASIN)
    return select_model(state)


def _fix_weights(state: State, _: Findings) -> Search[Advice]:
    state.merit.fix_weights(state.archive.ranking.scales)
    state.resume(state.centre, INITIAL_RADIUS)
    return select_model(state)


def _move_to_better_point(state: State, _: Findings, goes_on: bool = True) -> Search[Advice | None]:
    """The radius is short, since the end was near a minimum and not a unit away."""
    better = find_better_point(state) or state.centre
    state.resume(better, min(max(SAME_BASIN, norm(better.z - state.centre.z)), INITIAL_RADIUS))
    return (yield from select_model(state)) if goes_on else None


def _shorten_columns(state: State, findings: Findings) -> Search[Advice | None]:
    assert isinstance(findings.surrogate, GaussNewtonSurrogate)
    return (yield from select_model(state)) if shorten_scales(state, findings.surrogate.fit.jacobian) else None


def _probe_null_space(state: State, findings: Findings) -> Search[Advice | None]:
    assert isinstance(findings.surrogate, GaussNewtonSurrogate)
    inactive = find_inactive(state, findings.surrogate)
    suspects = inactive if inactive.size <= MAX_DENSE_SIZE else state.rng.permutation(inactive)[:CHECK_OVERHEAD]
    they_matter = yield from probe_null_space(state, findings.surrogate.fit.jacobian, inactive)
    return (yield from _rescale(state, suspects)) if they_matter else None


def _measure_noise(state: State, _: Findings) -> Search[Advice | None]:
    yield from measure_noise(state)
    hides_reductions = (
        state.noise.level > SLIGHT_REDUCTION**1.5 * state.total_reduction + TOLERANCE_FACTOR * state.negligible
        and not state.is_kinked
    )
    is_news = (state.noise.is_random or hides_reductions) and not state.allows_for_noise
    return (yield from allow_for_error(state)) if is_news else None


def _probe_stencil(state: State, findings: Findings) -> Search[None]:
    findings.stencil = yield from probe_stencil(state)
    if state.multipliers.any() and not findings.stencil.has_failures:
        state.hidden_rows = []  # a point that the stated constraints hold is a minimum, whatever fails beyond them


def _rescale(state: State, suspects: Indices) -> Search[Advice | None]:
    return (yield from select_model(state)) if (yield from check_scales(state, suspects, is_final=True)) else None


def _try_step(state: State, findings: Findings) -> Search[None]:
    """The step that the fresh gradient and the curvatures along the axes suggest."""
    curvatures = findings.stencil.curvatures(state)
    state.resume(state.centre, INITIAL_RADIUS)
    surrogate = Surrogate(findings.stencil.gradients, DiagonalPlusLowRank.from_diagonal(curvatures / 2))
    proposal = solve_projected(surrogate, state, exact=True)
    # Less what a repair would earn.
    predicted_reduction = proposal.reduction - state.merit(state.centre.values) + state.centre.fun
    rounding = 10 * state.region.n * state.error + float(curvatures @ (4 * EPS * state.centre.z) ** 2)
    nothing = TOLERANCE_FACTOR * state.negligible + rounding + state.tolerated_reduction
    # Curvatures along the axes understate the reduction along a valley, so even a slight one is tried.
    size = min(state.total_reduction, float(np.median(curvatures)) + norm(surrogate.gradient))
    slight = max(SLIGHT_REDUCTION, 10 * state.options.xtol) * size + nothing
    is_spent = norm(proposal.step) < TOLERANCE_FACTOR * state.resolution or Doubt.MISSED_REDUCTION in findings.tried
    if not (state.feasible and predicted_reduction <= (slight if is_spent else nothing)):
        outcome = yield from try_step(proposal, surrogate, state)
        state.adopt(outcome.point)
        findings.has_improved = outcome.reduction > (nothing if state.feasible else 0.0)
    findings.is_least = state.feasible and not findings.has_improved and predicted_reduction <= slight


def _use_central_differences(state: State, findings: Findings) -> Search[Advice]:
    yield from ()
    return start_central_differences(state, float(findings.stencil.curvatures(state).mean()) or 1.0)


# A remedy returns advice if the descent is to go on, and None if the diagnosis is.
REMEDIES: dict[Doubt, Callable[[State, Findings], Search[Advice | None]]] = {
    Doubt.MISPLACED_HIDDEN_ROWS: _drop_hidden_rows,
    Doubt.CHANGING_WEIGHTS: _fix_weights,
    Doubt.DISTANT_BETTER_POINT: _move_to_better_point,
    Doubt.NEARBY_BETTER_POINT: partial(_move_to_better_point, goes_on=False),
    Doubt.BETTER_PROBE: _move_to_better_point,
    Doubt.LONG_COLUMNS: _shorten_columns,
    Doubt.NULL_SPACE: _probe_null_space,
    Doubt.UNKNOWN_NOISE: _measure_noise,
    Doubt.UNKNOWN_GRADIENT: _probe_stencil,
    Doubt.SUSPECT_SCALES: lambda state, findings: _rescale(state, findings.stencil.suspects),
    Doubt.UNTRIED_STEP: _try_step,
    Doubt.MISSED_REDUCTION: _use_central_differences,
    Doubt.KINK: lambda state, _: switch_to_bundle(state),
    Doubt.ANY_SCALE: lambda state, _: _rescale(state, np.arange(state.region.n)),
}
REPEATABLE = {
    Doubt.CHANGING_WEIGHTS,
    Doubt.NEARBY_BETTER_POINT,
    Doubt.BETTER_PROBE,
    Doubt.UNKNOWN_GRADIENT,
    Doubt.UNTRIED_STEP,
}
