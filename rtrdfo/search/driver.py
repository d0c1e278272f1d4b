"""The outer loop."""

from dataclasses import replace
from functools import partial

import numpy as np

from rtrdfo.search.local.evaluator import Oracle
from rtrdfo.search.local.loop import descend
from rtrdfo.search.local.termination.diagnosis import judge_fixed_point
from rtrdfo.search.problem.lattice import Lattice
from rtrdfo.search.problem.region import Region
from rtrdfo.search.problem.transform import Section
from rtrdfo.search.protocol import Link, Options, Search, Stop
from rtrdfo.search.strategies.mixed_integer import Tour, is_worth_exploring
from rtrdfo.search.strategies.perturbation import Restarts
from rtrdfo.search.strategies.relay import Relay
from rtrdfo.search.strategies.start import begin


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
