"""Steps follow curved constraints from outside, and a run that ended there would have nothing to show for them.

So when the centre leads the best feasible point by more than the reduction in sight, a few evaluations go to finding a
feasible point beside it.
"""

import math

import numpy as np

from rtrdfo._matrices import row_lengths
from rtrdfo.search.local.state import State
from rtrdfo.search.local.steps.projection import shortest_step, step_inside
from rtrdfo.search.local.surrogate import KrigingSurrogate, Proposal, Surrogate
from rtrdfo.search.problem.outputs import Point
from rtrdfo.search.protocol import Search

MAX_BUDGET_SHARE = 0.15  # of the evaluations so far, since restoration does not advance the descent
USUAL_COST = 3  # evaluations for one restoration
MAX_TRIALS = 5  # Newton's method needs no more where it converges
INEQUALITY_MARGIN = 0.1  # of the distance to the constraints, by which a trial aims beyond the inequalities
MAX_REMAINDER = 0.7  # of the violation: a trial that leaves more is the last
MIN_KRIGING_LEAD = 3.0  # times the reduction that one of its short steps predicts
MIN_KRIGING_SPACING = 2  # evaluations between two restorations, each of which also improves the model
KRIGING_MARGIN = 1.5  # standard errors by which a trial aims beyond the inequalities
MAX_KRIGING_REMAINDER = 0.3  # of the violation: a trial that leaves more is the last


class FeasibilityRestoration:
    """Decides when to restore feasibility beside the centre, and does so."""

    def __init__(self) -> None:
        self._spent = 0
        self._ended = 0  # the count of evaluations after the last restoration
        self._origin: Point | None = None  # from which it set out

    def watch(self, state: State, surrogate: Surrogate, proposal: Proposal) -> Search[None]:
        evaluator = state.evaluator
        point = state.centre
        if state.feasible or state.noise.is_random or not self._is_due(state, surrogate, proposal):
            return
        before = evaluator.nfev
        yield from _restore(state, point, surrogate)
        self._spent += evaluator.nfev - before
        self._ended = evaluator.nfev
        self._origin = point

    def _is_due(self, state: State, surrogate: Surrogate, proposal: Proposal) -> bool:
        evaluator = state.evaluator
        point = state.centre
        cost = float(np.abs(state.multipliers) @ state.outputs.violations(point.values))
        lead = (best.fun if (best := evaluator.best) else math.inf) - point.fun - cost
        if isinstance(surrogate, KrigingSurrogate):
            is_last = evaluator.remaining <= MAX_TRIALS
            is_worth = (
                lead > MIN_KRIGING_LEAD * proposal.reduction and evaluator.nfev - self._ended >= MIN_KRIGING_SPACING
            )
            return proposal.is_within_reach and point is not self._origin and (lead > 0 if is_last else is_worth)
        is_last = evaluator.remaining < 2 * (state.region.dimension + MAX_TRIALS)
        return (
            lead > 0
            if is_last
            else lead > proposal.reduction and self._spent + USUAL_COST < MAX_BUDGET_SHARE * evaluator.nfev
        )


def _restore(state: State, point: Point, surrogate: Surrogate) -> Search[None]:
    """Newton steps onto the constraints, with a kriging model that is refitted or a Jacobian under Broyden's update.

    With the latter the centre stays where it is, since the merit knows better where to go on from.
    """
    jacobian = surrogate.jacobian
    violation = state.merit.violation
    model = surrogate if isinstance(surrogate, KrigingSurrogate) else None
    for attempt in range(1, MAX_TRIALS + 1):
        if model:
            predictor = model.refit(point)
            step = None if predictor is None else step_inside(predictor, KRIGING_MARGIN * model.caution, state, point)
        else:
            lengths = row_lengths(jacobian)
            distance = np.max(state.outputs.violations(point.values) / np.where(lengths > 0, lengths, 1.0))
            margins = attempt * INEQUALITY_MARGIN * distance * lengths * state.outputs.is_inequality
            step = shortest_step(state, point.z, jacobian, -point.constraints - margins)
        if step is None:
            return
        (nearer,) = yield from state.evaluator.step(point.z, [step])
        if model:
            state.adopt(nearer)
        is_nearer = violation(nearer.values) < (MAX_KRIGING_REMAINDER if model else MAX_REMAINDER) * violation(
            point.values
        )
        if not (is_nearer and state.violation(nearer) > state.options.ctol):
            return
        step = nearer.z - point.z
        jacobian = jacobian + np.outer(nearer.constraints - point.constraints - jacobian @ step, step / (step @ step))
        point = nearer
