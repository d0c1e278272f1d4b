"""Steps follow curved constraints from outside, and a run that ended there would have nothing to show for them.

So when the centre leads the best feasible point by more than the gain in sight, a few evaluations go to finding a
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

SHARE = 0.15  # of the evaluations so far, at most
USUAL, TRIES = 3, 5  # evaluations for one landing, and the most
INSIDE = 0.1  # of the step's length, by which it aims beyond the inequalities
NEARER = 0.7  # of the violation: a try that leaves more is the last
# With a model of the outputs, steps are short and every try improves the model, so other terms hold.
MIN_LEAD = 3.0  # times the gain that one step promises
MIN_SPACING = 2  # evaluations between two landings
SAFETY = 1.5  # standard errors by which a try aims beyond the inequalities
MAX_REMAINDER = 0.3  # of the violation: a try that leaves more is the last


class Landings:
    """Decides when to restore feasibility beside the centre, and does so."""

    def __init__(self) -> None:
        self._spent = 0
        self._ended = 0  # the count of evaluations after the last landing
        self._origin: Point | None = None  # from which it set out

    def watch(self, state: State, surrogate: Surrogate, proposal: Proposal) -> Search[None]:
        evaluator, point = state.evaluator, state.centre
        if state.feasible or state.noise.is_random or not self._is_due(state, surrogate, proposal):
            return
        before = evaluator.nfev
        yield from _restore(state, point, surrogate)
        self._spent += evaluator.nfev - before
        self._ended = evaluator.nfev
        self._origin = point

    def _is_due(self, state: State, surrogate: Surrogate, proposal: Proposal) -> bool:
        evaluator, point = state.evaluator, state.centre
        cost = float(np.abs(state.multipliers) @ state.outputs.violations(point.values))
        lead = (best.fun if (best := evaluator.best) else math.inf) - point.fun - cost
        if isinstance(surrogate, KrigingSurrogate):
            is_last = evaluator.remaining <= TRIES
            is_worth = lead > MIN_LEAD * proposal.gain and evaluator.nfev - self._ended >= MIN_SPACING
            return proposal.is_within_reach and point is not self._origin and (lead > 0 if is_last else is_worth)
        is_last = evaluator.remaining < 2 * (state.region.dimension + TRIES)
        return lead > 0 if is_last else lead > proposal.gain and self._spent + USUAL < SHARE * evaluator.nfev


def _restore(state: State, point: Point, surrogate: Surrogate) -> Search[None]:
    """Newton steps onto the constraints, with a kriging model that is refitted or a Jacobian under Broyden's update.

    With the latter the centre stays where it is, since the merit knows better where to go on from.
    """
    jacobian, violation = surrogate.jacobian, state.merit.violation
    model = surrogate if isinstance(surrogate, KrigingSurrogate) else None
    for attempt in range(1, TRIES + 1):
        if model:
            predictor = model.refit(point)
            step = None if predictor is None else step_inside(predictor, SAFETY * model.caution, state, point)
        else:
            lengths = row_lengths(jacobian)
            distance = np.max(state.outputs.violations(point.values) / np.where(lengths > 0, lengths, 1.0))
            margins = attempt * INSIDE * distance * lengths * state.outputs.is_inequality
            step = shortest_step(state, point.z, jacobian, -point.constraints - margins)
        if step is None:
            return
        (nearer,) = yield from state.evaluator.step(point.z, [step])
        if model:
            state.adopt(nearer)
        is_nearer = violation(nearer.values) < (MAX_REMAINDER if model else NEARER) * violation(point.values)
        if not (is_nearer and state.violation(nearer) > state.options.ctol):
            return
        step = nearer.z - point.z
        jacobian = jacobian + np.outer(nearer.constraints - point.constraints - jacobian @ step, step / (step @ step))
        point = nearer
