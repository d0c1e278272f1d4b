"""A descent that finds no feasible point: when it turns to the least infeasible one, and when it gives up."""

import math

from rtrdfo.search.local.state import State
from rtrdfo.search.local.surrogate import Proposal

PATIENCE = 2  # steps by finite differences, or as many evaluations, in which the infeasibility must fall
RESTART_COST = 8  # such steps, or as many evaluations, which a descent from afar needs
# The share of the infeasibility by which it must fall: usually, and where no other basin is left to try.
MIN_REDUCTION, MIN_FINAL_REDUCTION = 0.1, 1e-3


class InfeasibilityWatch:
    """Fixes the weights of the merit when the infeasibility stops falling, since changing ones can lead in circles."""

    def __init__(self) -> None:
        self._least = math.inf
        self._was_fixed = False
        self._improved_at = 0  # the count of evaluations

    def has_given_up(self, state: State, proposal: Proposal) -> bool:
        """Call after each step. Units that the user did not state may be the cause, and are left to the verdict."""
        if not _is_lost(state):
            return False
        infeasibility = state.infeasibility(state.centre)
        reduction = MIN_FINAL_REDUCTION if state.merit.is_fixed and not _can_start_afresh(state) else MIN_REDUCTION
        has_fallen = infeasibility < (1 - reduction) * self._least
        # Steps along a curved constraint stay outside it, but within reach of it.
        if has_fallen or proposal.is_within_reach or state.merit.is_fixed != self._was_fixed:
            self._was_fixed = state.merit.is_fixed
            self._least = infeasibility
            self._improved_at = state.oracle.nfev
        if state.oracle.nfev - self._improved_at <= PATIENCE * state.gradient_step_cost:
            return False
        return not fix_weights(state) and bool(state.has_stated_unit.all())


def _can_start_afresh(state: State) -> bool:
    """Whether the budget is better spent on another basin than on the last digits of this one's infeasibility."""
    return (
        state.options.restarts and not state.rival and state.oracle.remaining > RESTART_COST * state.gradient_step_cost
    )


def _is_lost(state: State) -> bool:
    """Whether no feasible point is known."""
    return not (state.feasible or state.oracle.best or state.noise.is_random)


def fix_weights(state: State) -> bool:
    """Has the merit measure what an infeasible answer is judged by. Returns whether that was a change."""
    if not _is_lost(state) or state.merit.is_fixed or state.link.scales is None:
        return False
    state.merit.fix_weights(state.link.scales)
    return True
