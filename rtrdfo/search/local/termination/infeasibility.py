"""A descent that finds no feasible point: when it turns to the least infeasible one, and when it gives up."""

import math

from rtrdfo.search.local.state import State
from rtrdfo.search.local.surrogate import Proposal

MAX_IDLE_STEPS = 2  # by finite differences, or as many evaluations, in which the infeasibility must fall
RESTART_COST = 8  # such steps, or as many evaluations, which a descent from afar needs
MIN_REDUCTION = 0.1  # the share of the infeasibility by which it must fall
MIN_FINAL_REDUCTION = 1e-3  # the same, where no other basin is left to try


class InfeasibilityMonitor:
    """Fixes the weights of the merit when the infeasibility stops falling, since changing ones can lead in circles."""

    def __init__(self) -> None:
        self._least = math.inf
        self._was_fixed = False
        self._improved_at = 0  # the count of evaluations

    def has_given_up(self, state: State, proposal: Proposal) -> bool:
        """Call after each step. Scales that the user did not state may be the cause, and are left to the diagnosis."""
        if not _is_lost(state):
            return False
        infeasibility = float(state.archive.ranking.infeasibility(state.centre.values))
        reduction = MIN_FINAL_REDUCTION if state.merit.is_fixed and not _can_start_afresh(state) else MIN_REDUCTION
        has_fallen = infeasibility < (1 - reduction) * self._least
        # Steps along a curved constraint stay outside it, but within reach of it.
        if has_fallen or proposal.is_within_reach or state.merit.is_fixed != self._was_fixed:
            self._was_fixed = state.merit.is_fixed
            self._least = infeasibility
            self._improved_at = state.evaluator.nfev
        if state.evaluator.nfev - self._improved_at <= MAX_IDLE_STEPS * state.gradient_step_cost:
            return False
        if can_fix_weights(state):
            state.merit.fix_weights(state.archive.ranking.scales)
            return False
        return bool(state.has_stated_scale.all())


def _can_start_afresh(state: State) -> bool:
    """Whether the budget is better spent on another basin than on the last digits of this one's infeasibility."""
    return (
        state.options.restarts
        and not state.incumbent
        and state.evaluator.remaining > RESTART_COST * state.gradient_step_cost
    )


def _is_lost(state: State) -> bool:
    """Whether no feasible point is known."""
    return not (state.feasible or state.evaluator.best or state.noise.is_random)


def can_fix_weights(state: State) -> bool:
    """Whether the merit has yet to measure what an infeasible answer is judged by."""
    return _is_lost(state) and not state.merit.is_fixed
