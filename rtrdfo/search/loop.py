"""The trust-region loop."""

from dataclasses import replace
from functools import partial

import numpy as np

from rtrdfo.search.core.fitter import Advice
from rtrdfo.search.core.oracle import Oracle
from rtrdfo.search.core.state import State
from rtrdfo.search.infeasibility import InfeasibilityWatch
from rtrdfo.search.measure.kinks import KinkWatch
from rtrdfo.search.measure.units import check_units
from rtrdfo.search.models.choice import can_follow_kinks, follow_kinks, survey
from rtrdfo.search.protocol import Link, Options, Reason, Search, Stop
from rtrdfo.search.relay import Relay
from rtrdfo.search.restarts import Restarts
from rtrdfo.search.space.lattice import Lattice
from rtrdfo.search.space.region import Region
from rtrdfo.search.space.section import Section
from rtrdfo.search.start import begin
from rtrdfo.search.step.landing import Landings
from rtrdfo.search.step.propose import solve_projected
from rtrdfo.search.step.refine import refine
from rtrdfo.search.step.walls import Walls
from rtrdfo.search.tour import Tour, is_worth_exploring
from rtrdfo.search.verdict import Examiner, judge_fixed_point, reason_to_abandon


def search(region: Region | Lattice, options: Options, link: Link, rng: np.random.Generator) -> Search[Stop]:
    """Yields batches of points, is sent their values, and returns why it stopped."""
    searcher, problem = partial(search_reals, rng=rng), region.problem
    if (isinstance(region, Lattice) and region.whole.size) or is_worth_exploring(problem, options, link):
        lattice = region if isinstance(region, Lattice) else Lattice(replace(problem, x0=region.start), options.scale)
        return (yield from Tour(lattice, options, link, rng, searcher).run())
    if isinstance(region, Lattice):
        return (yield from Relay(Section(problem, region.start, options.scale), searcher, options, link).run_alone())
    return (yield from searcher(region, options, link))


def search_reals(region: Region, options: Options, link: Link, rng: np.random.Generator) -> Search[Stop]:
    state = yield from begin(Oracle(region, link, options.ctol), options, rng)
    if state is None or not region.dimension:
        return judge_fixed_point(state)
    restarts = Restarts(state)
    while (yield from restarts.go_on((yield from descend(state)))):
        pass
    return restarts.verdict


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
