"""What the end of a descent proves. Nothing else in the search says CONVERGED.

A fitter stops where its own model sees no gain, which is also what a wrong unit, a kink or noise looks like from inside
that model. So each end is examined by fresh probes of every variable, and each doubt that they raise has a remedy.
"""

import math

import numpy as np

from rtrdfo._types import Array
from rtrdfo.search.core.fitter import Advice, Evidence, hand_over
from rtrdfo.search.core.oracle import HUGE
from rtrdfo.search.core.outputs import OBJECTIVE, Point
from rtrdfo.search.core.state import EPS, State, norm
from rtrdfo.search.core.surrogate import Surrogate
from rtrdfo.search.measure.noise import measure_noise
from rtrdfo.search.measure.surroundings import Surroundings, look_around
from rtrdfo.search.measure.units import check_units
from rtrdfo.search.models.choice import by_probes, can_follow_kinks, follow_kinks, survey
from rtrdfo.search.models.secant.fitter import Secant
from rtrdfo.search.protocol import Reason, Search, Stop
from rtrdfo.search.step.propose import solve_projected
from rtrdfo.search.step.refine import refine
from rtrdfo.subproblem import DiagonalPlusLowRank

FARTHEST = 1e30  # units; no sensible minimum lies beyond, and squares of it are still finite
RUNAWAY = 1e11  # units, and times the first value: from here on rounding swallows the steps of a runaway
SAME_PLACE = 1e-2  # units; a restart that comes this near to the best end is in its basin
RESUME = 1e-2  # the radius with which a descent goes on: its end was near a minimum, and not a unit away
SLIGHT = 1e-6  # of the descent: a gain that no step delivers is then put down to the error of the slopes
COARSE = 1e-4  # of the descent: error that repeats and is larger than this hides too much for any claim

WALL = "the best point lies against a region where evaluations fail; if you know its edge, give it as a bound or constraint"
KINK = "the function has a kink or a step here, and no step along it gains; try a smooth form, such as a constraint in place of a maximum"
STEPS = "the values move in steps too coarse to show a minimum; return more digits, or try noisy=True"
IMPROVING = "each restart still found a better minimum; raise maxfev"
BUDGET = "too few evaluations are left to check each variable; raise maxfev by {}"


def judge_fixed_point(state: State | None) -> Stop:
    """For a search that never had a step to take."""
    return Stop(Reason.CONVERGED, "no variable is free to move") if state else Stop(Reason.ALL_FAILED)


def reason_to_abandon(state: State) -> Stop | None:
    z, fun, rival = state.centre.z, state.centre.fun, state.rival
    if fun < -HUGE or np.abs(z - state.region.origin).max() > FARTHEST:
        return Stop(Reason.UNBOUNDED)
    if rival and fun >= rival.fun and (np.abs(z - rival.z).max() < SAME_PLACE or not state.lead(state.centre, rival)):
        state.resume(rival, state.radius)
        return Stop(Reason.STALLED)
    return None


class Examiner:
    """Of one descent. Each remedy is tried once, and again only after the descent has gained."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._is_walled = False  # failures have held it up, and it has not gained since
        self._tried: set[str] = set()
        self._last = math.inf, math.inf  # the value and the violation at the previous end

    def examine(self, evidence: Evidence) -> Search[Advice | Stop]:
        state = self._state
        best, fun = state.oracle.best, state.centre.fun
        if abs(state.centre.z - state.region.origin).max() > RUNAWAY and fun < -RUNAWAY * max(
            abs(state.first_value), 1.0
        ):
            return Stop(Reason.UNBOUNDED)
        if self._is_flat() and state.has_checked_units:
            return Stop(Reason.FLAT)
        self._note_progress()
        if state.walls and self._may("walls"):
            state.walls, self._is_walled = [], True
            return (yield from self._resume())
        if state.rival and not state.lead(state.centre, state.rival) > 0:
            return Stop(Reason.STALLED)  # it will not be the answer, and so is not worth the probes
        if not state.noise.is_random and best and best.fun < fun - state.margin(best):
            is_far = norm(best.z - state.centre.z) > RESUME
            state.resume(best, RESUME)
            if is_far and self._may("better point"):
                return (yield from survey(state))
        if state.oracle.remaining < (cost := 2 * state.region.n + 10):
            return self._stall(BUDGET.format(2 * cost))._replace(wants_budget=True)
        if not (state.noise.is_random or state.is_kinked) and self._may("noise"):
            yield from measure_noise(state)
            if (
                state.noise.is_random or state.noise.level > 1e-9 * state.drop + 100 * state.negligible
            ) and not state.allows_for_noise:
                return (yield from by_probes(state))
        return (yield from self._weigh(evidence, (yield from look_around(state))))

    def _weigh(self, evidence: Evidence, seen: Surroundings) -> Search[Advice | Stop]:
        state = self._state
        if self._may("suspects") and (yield from check_units(state, seen.suspects, is_final=True)):
            return (yield from survey(state))
        if self._is_flat():
            return Stop(Reason.FLAT)
        if state.noise.is_random:
            is_done = evidence is Evidence.GAIN_WITHIN_ERROR and state.feasible
            return Stop(Reason.CONVERGED, "to within the error of the values") if is_done else self._stall("")
        is_coarse = state.noise.level * state.region.n > COARSE * max(state.drop, 0.1 * abs(state.centre.fun))
        if evidence is Evidence.PLANES_MEET and not (state.walls or is_coarse):
            return Stop(Reason.CONVERGED, "at a kink, where the slopes on all sides leave no way down")
        curvatures = np.abs(state.outputs.join(1.0, state.multipliers) @ seen.bends)
        is_walled = seen.is_walled or bool(state.walls)
        if not (seen.is_kinked or is_walled):
            is_least, has_gained = yield from self._try_step(seen, curvatures)
            if is_least and not is_coarse:
                return Stop(Reason.CONVERGED)
            if has_gained and self._may("slopes"):
                return hand_over(Secant(state, float(np.mean(curvatures)) or 1.0, careful=True), state)
        may_be_kinked = seen.is_kinked or (state.feasible and not (is_walled or is_coarse))
        if may_be_kinked and can_follow_kinks(state) and self._may("planes"):
            return (yield from follow_kinks(state))
        if self._may("units") and (yield from check_units(state, np.arange(state.region.n), is_final=True)):
            return (yield from survey(state))
        return self._stall(WALL if is_walled or self._is_walled else STEPS if is_coarse else KINK * seen.is_kinked)

    def _try_step(self, seen: Surroundings, curvatures: Array) -> Search[tuple[bool, bool]]:
        """Whether no nearby step gains, and whether this one did."""
        state = self._state
        state.resume(state.centre, 1.0)
        Q = DiagonalPlusLowRank.from_diagonal(np.maximum(curvatures, 1e-12 * curvatures.max()) / 2)
        surrogate = Surrogate(seen.slopes, Q)
        proposal = solve_projected(surrogate, state, exact=True)
        rounding = float(curvatures @ (4 * EPS * state.centre.z) ** 2)
        scale = min(state.drop, float(np.median(curvatures)) + norm(seen.slopes[OBJECTIVE]))
        nothing = 100 * state.negligible + 10 * state.region.n * state.error + rounding + state.leeway
        slight = max(SLIGHT, 10 * state.options.xtol) * scale + nothing
        is_short = norm(proposal.step) < 100 * state.resolution
        promise = (
            proposal.gain - state.merit(state.centre.values) + state.centre.fun
        )  # without what a repair would earn
        if state.feasible and promise <= (slight if is_short or "slopes" in self._tried else nothing):
            return True, False
        outcome = yield from refine(proposal, surrogate, state)
        state.adopt(outcome.point)
        has_gained = outcome.gain > (nothing if state.feasible else 0.0)
        return state.feasible and not has_gained and promise <= slight, has_gained

    def _is_flat(self) -> bool:
        return self._state.oracle.least == self._state.oracle.greatest and not self._state.outputs.constraints

    def _stall(self, detail: str) -> Stop:
        return Stop(Reason.STALLED, detail) if self._state.feasible else Stop(Reason.INFEASIBLE)

    def _resume(self) -> Search[Advice]:
        self._state.resume(self._state.centre, RESUME)
        return (yield from survey(self._state))

    def _may(self, remedy: str) -> bool:
        is_new = remedy not in self._tried
        self._tried.add(remedy)
        return is_new

    def _note_progress(self) -> None:
        state = self._state
        now = state.centre.fun, max(state.oracle.excess(state.centre.values), state.options.ctol)
        if now[1] < 0.9 * self._last[1] or (
            state.feasible and now[0] < self._last[0] - 10 * state.margin(state.centre)
        ):
            self._tried, self._last, self._is_walled = set(), now, False


def revise(state: State, verdict: Stop, best: Point, wins: int) -> Stop:
    """The verdict on the best descent, given all that has been seen since."""
    oracle = state.oracle
    if verdict.reason is Reason.FLAT and oracle.least < oracle.greatest:
        return Stop(Reason.STALLED)
    if verdict.reason is not Reason.CONVERGED or state.noise.is_random:
        return verdict
    if oracle.best and oracle.best.fun < best.fun - state.margin(best):
        return Stop(Reason.STALLED)
    return Stop(Reason.STALLED, IMPROVING) if wins > 1 else verdict
