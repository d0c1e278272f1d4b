"""What the end of a descent proves. Nothing else in the search says CONVERGED.

A fitter stops where its own model sees no gain, which is also what a wrong unit, a kink or noise looks like from inside
that model. So each end is examined by fresh probes of every variable, and each doubt that they raise has a remedy.
"""

import math

import numpy as np

from rtrdfo._types import Indices
from rtrdfo.search.archive.archive import Atlas
from rtrdfo.search.local.derivatives.noise import measure_noise
from rtrdfo.search.local.derivatives.scaling import check_units
from rtrdfo.search.local.derivatives.stationarity import is_stationary
from rtrdfo.search.local.evaluator import HUGE
from rtrdfo.search.local.model import Advice, Evidence
from rtrdfo.search.local.models.choice import (
    DENSE,
    allow_for_error,
    by_central_differences,
    can_follow_kinks,
    follow_kinks,
    survey,
)
from rtrdfo.search.local.models.quasi_newton.model import SMALL
from rtrdfo.search.local.state import EPS, FAR, State, norm
from rtrdfo.search.local.steps.propose import solve_projected
from rtrdfo.search.local.steps.trials import refine
from rtrdfo.search.local.surrogate import Surrogate
from rtrdfo.search.local.termination.infeasibility import fix_weights
from rtrdfo.search.local.termination.null_space import find_unseen, probe_slack, shorten_units
from rtrdfo.search.local.termination.surroundings import Surroundings, look_around
from rtrdfo.search.local.trust_region import FIRST
from rtrdfo.search.problem.outputs import OBJECTIVE, Point
from rtrdfo.search.protocol import Reason, Search, Stop
from rtrdfo.subproblem import DiagonalPlusLowRank

FARTHEST = 1e30  # units; no sensible minimum lies beyond, and squares of it are still finite
RUNAWAY = 1e11  # units, and times the first value: from here on rounding swallows the steps of a runaway
SAME_PLACE = 1e-2  # units; a restart that comes this near to the best end is in its basin
RESUME = 1e-2  # the radius with which a descent goes on: its end was near a minimum, and not a unit away
SLIGHT = 1e-6  # of the descent: a gain that no step delivers is then put down to the error of the slopes
NEARER = 0.9  # a violation that falls to this share is progress
SAME_VALUE = 1e-12  # of a lattice's best value: a gain that is only rounding
SPARE = 10  # evaluations, beside the pairs, for the noise and one step
COARSE = 1e-4  # of the descent: error that repeats and is larger than this hides too much for any claim

WALL = "evaluations fail just beyond the best point; if you know where they begin, give that as a bound or constraint"
KINK = "the function has a kink here; raise maxfev, or try a smooth form, such as constraints in place of a maximum"
STEPS = "the values move in steps too coarse to show a minimum; return more digits, or try noisy=True"
UNSEEN = "no step gains, but the slopes are too rough or too few to prove a minimum; raise maxfev, or smooth the model"
PLATEAU = "a parameter has run off to where it no longer matters; give it bounds, or a nearer start"
IMPROVING = "each restart still found a better minimum; raise maxfev"
UNRANKED = "too few evaluations were left to tell the neighbouring points apart in the noise; raise maxfev"
EXHAUSTED = "the space is exhausted, since all {} of its points were evaluated"
BUDGET = "no step gains any more, but too few evaluations are left to check each variable; raise maxfev by {}"


def judge_fixed_point(state: State | None) -> Stop:
    """For a search that never had a step to take."""
    return Stop(Reason.CONVERGED, "no variable is free to move") if state else Stop(Reason.ALL_FAILED)


def judge_lattice(atlas: Atlas, stop: Stop | None, size: int | None = None, is_polled: bool = True) -> Stop:
    """For a best point that no neighbour beats. `stop` is that of the descent in its reals, if it has any.

    `size` is that of a space whose every point has been evaluated.
    """
    oracle, best = atlas.oracle, atlas.best
    assert best is not None
    if stop and stop.reason in (Reason.UNBOUNDED, Reason.STALLED, Reason.INFEASIBLE):
        return stop
    if atlas.excess(best.values) and not atlas.options.noisy:
        return Stop(Reason.INFEASIBLE, EXHAUSTED.format(size) if size else "")
    if not size and oracle.least == oracle.greatest and not oracle.outputs.constraints:
        return Stop(Reason.FLAT)
    if not is_polled:
        return Stop(Reason.STALLED, UNRANKED, wants_budget=True)
    if not atlas.options.noisy:
        oracle.settle(best.fun - SAME_VALUE * abs(best.fun))
    margin = ", to within the error of the values" if atlas.options.noisy else ""
    return Stop(Reason.CONVERGED, EXHAUSTED.format(size) if size else f"no neighbouring point is better{margin}")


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
        self._tried: set[str] = set()
        self._last = math.inf, math.inf  # the value and the violation where it last gained

    def examine(self, evidence: Evidence, surrogate: Surrogate) -> Search[Advice | Stop]:
        state = self._state
        if _has_run_away(state):
            return Stop(Reason.UNBOUNDED)
        self._note_progress()
        if state.walls and self._may("walls"):  # they were drawn from afar, and may be in the wrong place
            state.walls = []
            return (yield from self._resume(state.centre))
        if fix_weights(state):
            state.resume(state.centre, FIRST)
            return (yield from survey(state))
        if state.rival and not state.lead(state.centre, state.rival) > 0:
            return Stop(Reason.STALLED)  # it will not be the answer, and so is not worth the probes
        if better := self._better_point():
            if norm(better.z - state.centre.z) > RESUME and self._may("better point"):
                return (yield from self._resume(better))
            state.resume(better, RESUME)
        verdict = yield from (self._probe_fit(evidence, surrogate) if surrogate.fit else self._probe(evidence))
        if isinstance(verdict, Stop) and not verdict.wants_budget and (better := self._better_point()):
            return (yield from self._resume(better))
        return verdict

    def _probe_fit(self, evidence: Evidence, surrogate: Surrogate) -> Search[Advice | Stop]:
        """A fresh Jacobian is a probe of every variable already. Any other end is examined as that of one value."""
        state = self._state
        assert surrogate.fit is not None
        if evidence is Evidence.EXACT_FIT:
            return Stop(Reason.CONVERGED, "the residuals are zero, to their error")
        if self._may("columns") and shorten_units(state, surrogate.fit.jacobian):
            return (yield from survey(state))
        if evidence is Evidence.GAIN_NOT_DELIVERED or state.walls or not state.feasible:
            if state.region.n <= DENSE and not state.noise.is_random:
                return (yield from self._probe(evidence))
            return self._stall(WALL if state.walls else UNSEEN)._replace(wants_budget=state.oracle.remaining < SPARE)
        unseen = find_unseen(state, surrogate.fit.jacobian, surrogate.jacobian)
        if evidence is Evidence.SLOPES_ARE_FRESH and self._may("slack"):
            suspects = unseen if unseen.size <= DENSE else state.rng.permutation(unseen)[:SPARE]
            if (yield from probe_slack(state, surrogate.fit.jacobian, unseen)) and (
                yield from check_units(state, suspects, is_final=True)
            ):
                return (yield from survey(state))
        if _has_evaporated(state, unseen):
            return self._stall(PLATEAU)
        if _is_flat(state) and not state.noise.is_random:
            return Stop(Reason.FLAT)
        return Stop(Reason.CONVERGED, "to within the error of the values" if state.noise.level else "")

    def _probe(self, evidence: Evidence) -> Search[Advice | Stop]:
        state, noise = self._state, self._state.noise
        if _is_flat(state) and state.has_checked_units:
            return Stop(Reason.FLAT)
        is_rounded = evidence is Evidence.GAIN_WITHIN_ERROR and noise.digits.any() and not noise.is_random
        if is_rounded and _is_coarse(state) and state.has_stated_unit.all():
            return self._stall(STEPS)  # no probe could prove a minimum, so the rest of the budget goes to restarts
        if state.oracle.remaining < (cost := 2 * state.region.n + SPARE):
            return self._stall(BUDGET.format(2 * cost))._replace(wants_budget=True)
        if not (noise.is_random or noise.digits[OBJECTIVE]) and self._may("noise"):
            yield from measure_noise(state)
            hides_gains = noise.level > SLIGHT**1.5 * state.drop + SMALL * state.negligible and not state.is_kinked
            if (noise.is_random or hides_gains) and not state.allows_for_noise:
                return (yield from allow_for_error(state))
        seen = yield from look_around(state)
        if self._may("suspects") and (yield from check_units(state, seen.suspects, is_final=True)):
            return (yield from survey(state))
        if _is_flat(state):
            return Stop(Reason.FLAT)
        if noise.is_random:
            is_done = evidence is Evidence.GAIN_WITHIN_ERROR and state.feasible
            return Stop(Reason.CONVERGED, "to within the error of the values") if is_done else self._stall("")
        return (yield from self._weigh(evidence, seen))

    def _weigh(self, evidence: Evidence, seen: Surroundings) -> Search[Advice | Stop]:
        state = self._state
        is_coarse = seen.is_stepped if seen.is_plateau else _is_coarse(state)
        if state.multipliers.any() and not seen.is_walled:
            # A point that the stated constraints alone hold in place is a minimum, whatever fails beyond them.
            state.walls = []
        is_walled = seen.is_walled or bool(state.walls)
        if evidence is Evidence.PLANES_MEET and not (state.walls or is_coarse):
            state.is_kinked = True
            return Stop(Reason.CONVERGED, "at a kink, where the slopes on all sides leave no way down")
        if not (seen.is_kinked or is_walled):
            if not is_coarse and is_stationary(state, seen.slopes):
                return Stop(Reason.CONVERGED, "the gradient is in the cone of the active constraints")
            is_least, has_gained = yield from self._try_step(seen)
            if (is_least or (seen.is_plateau and state.feasible and not has_gained)) and not is_coarse:
                return Stop(Reason.CONVERGED)
            if has_gained and not seen.is_plateau and self._may("slopes"):
                return by_central_differences(state, float(seen.curvatures(state).mean()) or 1.0)
        is_unexplained = state.feasible and not (is_walled or is_coarse or seen.is_plateau)
        is_kinked = seen.is_kinked and not (is_coarse and state.noise.digits.any())
        if (is_kinked or is_unexplained) and can_follow_kinks(state) and self._may("planes"):
            return (yield from follow_kinks(state))
        if self._may("units") and (yield from check_units(state, np.arange(state.region.n), is_final=True)):
            return (yield from survey(state))
        if is_walled or "walls" in self._tried:
            return self._stall(WALL)
        return self._stall(STEPS if is_coarse else KINK if seen.is_kinked else "")

    def _try_step(self, seen: Surroundings) -> Search[tuple[bool, bool]]:
        """Whether no nearby step gains, and whether the one that the fresh slopes suggest did."""
        state, curvatures = self._state, seen.curvatures(self._state)
        state.resume(state.centre, 1.0)
        surrogate = Surrogate(seen.slopes, DiagonalPlusLowRank.from_diagonal(curvatures / 2))
        proposal = solve_projected(surrogate, state, exact=True)
        promise = proposal.gain - state.merit(state.centre.values) + state.centre.fun  # less what a repair would earn
        rounding = 10 * state.region.n * state.error + float(curvatures @ (4 * EPS * state.centre.z) ** 2)
        nothing = SMALL * state.negligible + rounding + state.leeway
        # Curvatures along the axes understate the gain along a valley, so a slight promise counts until it is broken.
        scale = min(state.drop, float(np.median(curvatures)) + norm(surrogate.gradient))
        slight = max(SLIGHT, 10 * state.options.xtol) * scale + nothing
        is_spent = norm(proposal.step) < SMALL * state.resolution or "slopes" in self._tried
        if state.feasible and promise <= (slight if is_spent else nothing):
            return True, False
        outcome = yield from refine(proposal, surrogate, state)
        state.adopt(outcome.point)
        has_gained = outcome.gain > (nothing if state.feasible else 0.0)
        return state.feasible and not has_gained and promise <= slight, has_gained

    def _better_point(self) -> Point | None:
        state, best = self._state, self._state.oracle.best
        is_better = best and best.fun < state.centre.fun - state.margin(best) and not state.noise.is_random
        return best if is_better else None

    def _resume(self, point: Point) -> Search[Advice]:
        state = self._state
        state.resume(point, min(max(RESUME, norm(point.z - state.centre.z)), 1.0))
        return (yield from survey(state))

    def _stall(self, detail: str) -> Stop:
        return Stop(Reason.STALLED, detail) if self._state.feasible else Stop(Reason.INFEASIBLE)

    def _may(self, remedy: str) -> bool:
        is_new = remedy not in self._tried
        self._tried.add(remedy)
        return is_new

    def _note_progress(self) -> None:
        state, (value, violation) = self._state, self._last
        now = state.centre.fun, max(state.oracle.excess(state.centre.values), state.options.ctol)
        if now[1] < NEARER * violation or (state.feasible and now[0] < value - 10 * state.margin(state.centre)):
            self._tried, self._last = set(), now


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
    return state.oracle.least == state.oracle.greatest and not state.outputs.constraints
