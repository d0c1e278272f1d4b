"""The trust-region loop."""

from rtrdfo.search.local.derivatives.kinks import KinkWatch
from rtrdfo.search.local.derivatives.scaling import check_units
from rtrdfo.search.local.model import Advice
from rtrdfo.search.local.models.choice import can_follow_kinks, follow_kinks, survey
from rtrdfo.search.local.state import State
from rtrdfo.search.local.steps.hidden_constraints import Walls
from rtrdfo.search.local.steps.propose import solve_projected
from rtrdfo.search.local.steps.restoration import Landings
from rtrdfo.search.local.steps.trials import refine
from rtrdfo.search.local.termination.diagnosis import Examiner, reason_to_abandon
from rtrdfo.search.local.termination.infeasibility import InfeasibilityWatch
from rtrdfo.search.protocol import Reason, Search, Stop


def descend(state: State) -> Search[Stop]:
    walls, landings, kinks, examiner = Walls(), Landings(), KinkWatch(), Examiner(state)
    infeasibility = InfeasibilityWatch()
    advice: Advice | Stop = yield from survey(state)
    while isinstance(advice, Advice):
        state.trust.keep_between(advice.least_radius, advice.most_radius)
        state.take_offered()
        surrogate = yield from advice.fitter.fit(state)
        if surrogate.suspects.size and (yield from check_units(state, surrogate.suspects)):
            advice = yield from survey(state)
            continue
        proposal = solve_projected(surrogate, state)
        outcome = yield from refine(proposal, surrogate, state)
        state.conclude(surrogate, proposal, outcome)
        yield from walls.watch(state, surrogate, outcome.failure)
        yield from landings.watch(state, surrogate, proposal)
        if stop := reason_to_abandon(state):
            return stop
        if infeasibility.has_given_up(state, proposal):
            return Stop(Reason.INFEASIBLE)
        if (
            can_follow_kinks(state)
            and not state.is_kinked
            and (yield from kinks.watch(state, surrogate, proposal, outcome))
        ):
            state.is_kinked = True
            advice = yield from follow_kinks(state)
            continue
        review = yield from advice.fitter.review(state, proposal, outcome)
        advice = review if isinstance(review, Advice) else (yield from examiner.examine(review, surrogate))
    return advice
