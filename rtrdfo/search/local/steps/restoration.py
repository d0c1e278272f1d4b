"""Steps follow curved constraints from outside, and a run that ended there would have nothing to show for them.

So when the centre leads the best feasible point by more than the gain in sight, a few evaluations go to finding a
feasible point beside it.
"""

import math

import numpy as np

from rtrdfo import lp
from rtrdfo._matrices import stack
from rtrdfo._types import Array
from rtrdfo.search.local.state import State
from rtrdfo.search.local.steps.projection import step_inside
from rtrdfo.search.local.surrogate import OutputModel, Proposal, Surrogate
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
        oracle, point = state.oracle, state.centre
        if state.feasible or state.noise.is_random or not self._is_due(state, surrogate, proposal):
            return
        before = oracle.nfev
        if surrogate.outputs:
            yield from _land_by_model(state, point, surrogate.outputs)
        else:
            yield from _land(state, point, surrogate.jacobian)
        self._spent += oracle.nfev - before
        self._ended = oracle.nfev
        self._origin = point

    def _is_due(self, state: State, surrogate: Surrogate, proposal: Proposal) -> bool:
        oracle, point = state.oracle, state.centre
        cost = float(np.abs(state.multipliers) @ state.outputs.violations(point.values))
        lead = (oracle.best.fun if oracle.best else math.inf) - point.fun - cost
        if surrogate.outputs:
            is_last = oracle.remaining <= TRIES
            is_worth = lead > MIN_LEAD * proposal.gain and oracle.nfev - self._ended >= MIN_SPACING
            return proposal.is_within_reach and point is not self._origin and (lead > 0 if is_last else is_worth)
        is_last = oracle.remaining < 2 * (state.region.dimension + TRIES)
        return lead > 0 if is_last else lead > proposal.gain and self._spent + USUAL < SHARE * oracle.nfev


def _land_by_model(state: State, point: Point, model: OutputModel) -> Search[None]:
    oracle, violation = state.oracle, state.merit.violation
    for _ in range(TRIES):
        predictor = model.refit(point)
        if predictor is None or (step := step_inside(predictor, SAFETY * model.caution, state, point)) is None:
            return
        (nearer,) = yield from oracle.step(point.z, [step])
        state.adopt(nearer)
        is_nearer = violation(nearer.values) < MAX_REMAINDER * violation(point.values)
        if not (is_nearer and oracle.excess(nearer.values) > state.options.ctol):
            return
        point = nearer


def _land(state: State, point: Point, jacobian: Array) -> Search[None]:
    """By Broyden's method. The centre stays where it is, since the merit knows better where to go on from."""
    oracle, violation = state.oracle, state.merit.violation
    for attempt in range(TRIES):
        if (step := _way_in(state, point, jacobian, INSIDE * (1 + attempt))) is None:
            return
        (nearer,) = yield from oracle.step(point.z, [step])
        step = nearer.z - point.z
        is_nearer = violation(nearer.values) < NEARER * violation(point.values)
        if not (is_nearer and step.any() and oracle.excess(nearer.values) > state.options.ctol):
            return
        jacobian = jacobian + np.outer(nearer.constraints - point.constraints - jacobian @ step, step / (step @ step))
        point = nearer


def _way_in(state: State, point: Point, jacobian: Array, share: float) -> Array | None:
    """The shortest step that meets the linearized constraints, with room to spare in the inequalities."""
    count, limits = state.outputs.inequalities, state.region.lp_arguments(point.z)
    lengths = np.linalg.norm(jacobian, axis=1)
    lengths[lengths == 0] = 1.0
    rows, room = jacobian / lengths[:, None], -point.constraints / lengths
    margin = share * float(np.max(state.outputs.violations(point.values) / lengths))
    limits |= {"A": stack([limits["A"], rows[:count]]), "b": np.append(limits["b"], room[:count] - margin)}
    limits |= {"A_eq": stack([limits["A_eq"], rows[count:]]), "b_eq": np.append(limits["b_eq"], room[count:])}
    try:
        return lp.nearest_point(np.zeros(point.z.size), **limits).x
    except ArithmeticError:
        return None
