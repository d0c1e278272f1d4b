"""The trust-region loop."""

import numpy as np

from rtrdfo.search.core.oracle import Oracle
from rtrdfo.search.core.state import Fitter, State
from rtrdfo.search.models.choice import second_look, survey
from rtrdfo.search.protocol import Link, Options, Search, Stop
from rtrdfo.search.restarts import Restarts
from rtrdfo.search.space.region import Region
from rtrdfo.search.start import begin
from rtrdfo.search.step.propose import solve_projected
from rtrdfo.search.step.refine import refine
from rtrdfo.search.step.walls import Walls


def search(region: Region, options: Options, link: Link, rng: np.random.Generator) -> Search[Stop]:
    """Yields batches of points, is sent their values, and returns why it stopped."""
    state = yield from begin(Oracle(region, link, options.ctol), options, rng)
    if isinstance(state, Stop):
        return state
    restarts = Restarts(state)
    while (yield from restarts.go_on((yield from descend(state)))):
        pass
    return restarts.verdict


def descend(state: State) -> Search[Stop]:
    walls = Walls()
    fitter: Fitter | Stop = yield from survey(state)
    while not isinstance(fitter, Stop):
        state.take_offered()
        surrogate = yield from fitter.fit(state)
        proposal = solve_projected(surrogate, state)
        outcome = yield from refine(proposal, surrogate, state)
        state.conclude(surrogate, proposal, outcome)
        yield from walls.watch(state, outcome.failure)
        if stop := state.reason_to_abandon():
            return stop
        fitter = yield from fitter.review(state, proposal, outcome)
        if isinstance(fitter, Stop):
            fitter = yield from second_look(state, fitter)
    return fitter
