"""The remedy for each doubt about the end of a descent, and the check that applies them."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from rtrdfo._types import Indices
from rtrdfo.search.local.derivatives.noise import measure_noise
from rtrdfo.search.local.derivatives.scaling import check_units
from rtrdfo.search.local.model import Advice, Evidence
from rtrdfo.search.local.models.choice import allow_for_error, by_central_differences, follow_kinks, survey
from rtrdfo.search.local.models.quasi_newton.model import SMALL
from rtrdfo.search.local.state import EPS, MAX_DENSE_SIZE, State, norm
from rtrdfo.search.local.steps.propose import solve_projected
from rtrdfo.search.local.steps.trials import refine
from rtrdfo.search.local.surrogate import GaussNewtonSurrogate, Surrogate
from rtrdfo.search.local.termination.diagnosis import (
    AT_KINK,
    SAME_PLACE,
    SPARE,
    Doubt,
    Findings,
    diagnose,
    find_better_point,
)
from rtrdfo.search.local.termination.null_space import find_unseen, probe_slack, shorten_units
from rtrdfo.search.local.termination.surroundings import look_around
from rtrdfo.search.local.trust_region import FIRST
from rtrdfo.search.protocol import Search, Stop
from rtrdfo.subproblem import DiagonalPlusLowRank

SLIGHT = 1e-6  # of the descent: a gain that no step delivers is then put down to the error of the slopes
NEARER = 0.9  # a violation that falls to this share is progress


class ConvergenceCheck:
    """Checks with fresh finite differences whether a descent has ended at a local minimum."""

    def __init__(self) -> None:
        self._tried: set[Doubt] = set()
        self._last = math.inf, math.inf  # the value and the violation where the descent last gained

    def examine(self, state: State, evidence: Evidence, surrogate: Surrogate) -> Search[Advice | Stop]:
        """A remedy that is not `REPEATABLE` is tried once, and again only after the descent has gained."""
        value, violation = state.centre.fun, max(state.violation(state.centre), state.options.ctol)
        is_lower = state.feasible and value < self._last[0] - 10 * state.margin(state.centre)
        if is_lower or violation < NEARER * self._last[1]:
            self._tried, self._last = set(), (value, violation)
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


def _drop_walls(state: State, _: Findings) -> Search[Advice]:
    state.walls = []
    state.resume(state.centre, SAME_PLACE)
    return survey(state)


def _fix_weights(state: State, _: Findings) -> Search[Advice]:
    state.merit.fix_weights(state.archive.ranking.scales)
    state.resume(state.centre, FIRST)
    return survey(state)


def _move_to_better_point(state: State, _: Findings, goes_on: bool = True) -> Search[Advice | None]:
    """The radius is short, since the end was near a minimum and not a unit away."""
    better = find_better_point(state) or state.centre
    state.resume(better, min(max(SAME_PLACE, norm(better.z - state.centre.z)), FIRST))
    return (yield from survey(state)) if goes_on else None


def _shorten_columns(state: State, findings: Findings) -> Search[Advice | None]:
    assert isinstance(findings.surrogate, GaussNewtonSurrogate)
    return (yield from survey(state)) if shorten_units(state, findings.surrogate.fit.jacobian) else None


def _probe_null_space(state: State, findings: Findings) -> Search[Advice | None]:
    assert isinstance(findings.surrogate, GaussNewtonSurrogate)
    unseen = find_unseen(state, findings.surrogate)
    suspects = unseen if unseen.size <= MAX_DENSE_SIZE else state.rng.permutation(unseen)[:SPARE]
    they_matter = yield from probe_slack(state, findings.surrogate.fit.jacobian, unseen)
    return (yield from _rescale(state, suspects)) if they_matter else None


def _measure_noise(state: State, _: Findings) -> Search[Advice | None]:
    yield from measure_noise(state)
    hides_gains = state.noise.level > SLIGHT**1.5 * state.drop + SMALL * state.negligible and not state.is_kinked
    is_news = (state.noise.is_random or hides_gains) and not state.allows_for_noise
    return (yield from allow_for_error(state)) if is_news else None


def _look_around(state: State, findings: Findings) -> Search[None]:
    findings.surroundings = yield from look_around(state)
    if state.multipliers.any() and not findings.surroundings.is_walled:
        state.walls = []  # a point that the stated constraints alone hold is a minimum, whatever fails beyond them


def _rescale(state: State, suspects: Indices) -> Search[Advice | None]:
    return (yield from survey(state)) if (yield from check_units(state, suspects, is_final=True)) else None


def _try_step(state: State, findings: Findings) -> Search[None]:
    """The step that the fresh gradient and the curvatures along the axes suggest."""
    curvatures = findings.surroundings.curvatures(state)
    state.resume(state.centre, FIRST)
    surrogate = Surrogate(findings.surroundings.slopes, DiagonalPlusLowRank.from_diagonal(curvatures / 2))
    proposal = solve_projected(surrogate, state, exact=True)
    promise = proposal.gain - state.merit(state.centre.values) + state.centre.fun  # less what a repair would earn
    rounding = 10 * state.region.n * state.error + float(curvatures @ (4 * EPS * state.centre.z) ** 2)
    nothing = SMALL * state.negligible + rounding + state.leeway
    # Curvatures along the axes understate the gain along a valley, so a slight promise counts until it is broken.
    scale = min(state.drop, float(np.median(curvatures)) + norm(surrogate.gradient))
    slight = max(SLIGHT, 10 * state.options.xtol) * scale + nothing
    is_spent = norm(proposal.step) < SMALL * state.resolution or Doubt.MISSED_GAIN in findings.tried
    if not (state.feasible and promise <= (slight if is_spent else nothing)):
        outcome = yield from refine(proposal, surrogate, state)
        state.adopt(outcome.point)
        findings.has_gained = outcome.gain > (nothing if state.feasible else 0.0)
    findings.is_least = state.feasible and not findings.has_gained and promise <= slight


def _use_central_differences(state: State, findings: Findings) -> Search[Advice]:
    yield from ()
    return by_central_differences(state, float(findings.surroundings.curvatures(state).mean()) or 1.0)


# A remedy returns advice if the descent is to go on, and None if the diagnosis is.
REMEDIES: dict[Doubt, Callable[[State, Findings], Search[Advice | None]]] = {
    Doubt.MISPLACED_WALLS: _drop_walls,
    Doubt.CHANGING_WEIGHTS: _fix_weights,
    Doubt.DISTANT_BETTER_POINT: _move_to_better_point,
    Doubt.NEARBY_BETTER_POINT: partial(_move_to_better_point, goes_on=False),
    Doubt.BETTER_PROBE: _move_to_better_point,
    Doubt.LONG_COLUMNS: _shorten_columns,
    Doubt.NULL_SPACE: _probe_null_space,
    Doubt.UNKNOWN_NOISE: _measure_noise,
    Doubt.UNKNOWN_SURROUNDINGS: _look_around,
    Doubt.SUSPECT_UNITS: lambda state, findings: _rescale(state, findings.surroundings.suspects),
    Doubt.UNTRIED_STEP: _try_step,
    Doubt.MISSED_GAIN: _use_central_differences,
    Doubt.KINK: lambda state, _: follow_kinks(state),
    Doubt.ANY_UNIT: lambda state, _: _rescale(state, np.arange(state.region.n)),
}
REPEATABLE = {
    Doubt.CHANGING_WEIGHTS,
    Doubt.NEARBY_BETTER_POINT,
    Doubt.BETTER_PROBE,
    Doubt.UNKNOWN_SURROUNDINGS,
    Doubt.UNTRIED_STEP,
}
