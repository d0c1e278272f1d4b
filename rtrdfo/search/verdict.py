"""What the end of a descent proves. Nothing else in the search says CONVERGED."""

import numpy as np

from rtrdfo.search.core.fitter import Evidence
from rtrdfo.search.core.oracle import HUGE
from rtrdfo.search.core.state import State
from rtrdfo.search.protocol import Reason, Stop

FARTHEST = 1e30  # units; no sensible minimum lies beyond, and squares of it are still finite
RUNAWAY = 1e11  # units, and times the first value: from here on rounding swallows the steps of a runaway
SAME_PLACE = 1e-2  # units; a restart that comes this near to the best end is in its basin

PROOFS = {
    Evidence.NO_GAIN_IN_SIGHT: "",
    Evidence.BACK_AT_RIVAL: "",
    Evidence.HELD_BY_CONSTRAINTS: "the gradient is in the cone of the active constraints",
    Evidence.GAIN_WITHIN_ERROR: "to within the error of the values",
    Evidence.NO_RANDOM_DESCENT: "no random direction descends",
}


def judge_fixed_point(state: State | None) -> Stop:
    """For a search that never had a step to take."""
    return Stop(Reason.CONVERGED, "no variable is free to move") if state else Stop(Reason.ALL_FAILED)


def reason_to_abandon(state: State) -> Evidence | None:
    z, fun = state.centre.z, state.centre.fun
    if fun < -HUGE or np.abs(z).max() > FARTHEST:
        return Evidence.RUNAWAY
    if state.rival and fun >= state.rival.fun and np.abs(z - state.rival.z).max() < SAME_PLACE:
        state.resume(state.rival, state.radius)
        return Evidence.BACK_AT_RIVAL
    return None


def judge(state: State, evidence: Evidence) -> Stop:
    """One descent."""
    end = state.centre
    has_run_away = abs(end.z).max() > RUNAWAY and end.fun < -RUNAWAY * max(abs(state.first_value), 1.0)
    if has_run_away or evidence is Evidence.RUNAWAY:
        return Stop(Reason.UNBOUNDED)
    if not state.feasible:
        return Stop(Reason.INFEASIBLE)
    return Stop(Reason.CONVERGED, PROOFS[evidence]) if evidence in PROOFS else Stop(Reason.STALLED)


def revise(state: State, verdict: Stop, was_repeated: bool, settled: float) -> Stop:
    """The verdict on the best descent, given all that has been seen. A value under `settled` refutes it."""
    oracle = state.oracle
    if was_repeated and verdict.reason is Reason.STALLED:
        verdict = Stop(Reason.CONVERGED, "a restart ended at the same value")
    if oracle.least == oracle.greatest and not state.outputs.constraints:
        return Stop(Reason.FLAT)
    is_refuted = oracle.best and oracle.best.fun < settled and not state.noise.is_random
    return Stop(Reason.STALLED) if verdict.reason is Reason.CONVERGED and is_refuted else verdict
