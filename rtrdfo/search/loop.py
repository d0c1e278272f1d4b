"""The trust-region loop."""

import numpy as np

from rtrdfo.search.core.fitter import Advice, Evidence
from rtrdfo.search.core.oracle import Oracle
from rtrdfo.search.core.state import State
from rtrdfo.search.models.choice import second_look, survey
from rtrdfo.search.protocol import Link, Options, Search, Stop
from rtrdfo.search.restarts import Restarts
from rtrdfo.search.space.region import Region
from rtrdfo.search.start import begin
from rtrdfo.search.step.propose import solve_projected
from rtrdfo.search.step.refine import refine
from rtrdfo.search.step.walls import Walls
from rtrdfo.search.verdict import judge_fixed_point, reason_to_abandon


def search(region: Region, options: Options, link: Link, rng: np.random.Generator) -> Search[Stop]:
    """Yields batches of points, is sent their values, and returns why it stopped."""
    state = yield from begin(Oracle(region, link, options.ctol), options, rng)
    if state is None or not region.dimension:
        return judge_fixed_point(state)
    restarts = Restarts(state)
    while (yield from restarts.go_on((yield from descend(state)))):
        pass
    return restarts.verdict


def descend(state: State) -> Search[Evidence]:
    walls = Walls()
    advice: Advice | Evidence = yield from survey(state)
    while isinstance(advice, Advice):
        state.trust.at_least(advice.least_radius)
        state.take_offered()
        surrogate = yield from advice.fitter.fit(state)
        state.trust.at_most(surrogate.reach)
        proposal = solve_projected(surrogate, state)
        outcome = yield from refine(proposal, surrogate, state)
        state.conclude(surrogate, proposal, outcome)
        yield from walls.watch(state, outcome.failure)
        if evidence := reason_to_abandon(state):
            return evidence
        advice = yield from advice.fitter.review(state, proposal, outcome)
        if isinstance(advice, Evidence):
            advice = (yield from second_look(state)) or advice
    return advice
