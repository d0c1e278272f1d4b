"""Continuous variables in a box, where one descent from the start would spend a small budget in one corner."""

from dataclasses import replace

import numpy as np

from rtrdfo.search.archive.archive import Archive
from rtrdfo.search.local.loop import Descent
from rtrdfo.search.problem.lattice import Lattice
from rtrdfo.search.problem.region import Region
from rtrdfo.search.problem.scales import is_tight_box
from rtrdfo.search.protocol import Budget, Options, Problem, Search
from rtrdfo.search.strategies.hybrid import MIN_DESCENT_BUDGET, Hybrid
from rtrdfo.search.strategies.perturbation import PerturbationStrategy

MAX_SMALL_BUDGET = 100
MAX_SIZE_WITH_START = 10  # variables up to which a box is explored within such a budget
MAX_SIZE_WITHOUT_START = 40  # and with any budget, if the user has given no start


def is_worth_exploring(problem: Problem, options: Options, budget: Budget, is_warm: bool) -> bool:
    n = int(np.count_nonzero(problem.lower < problem.upper))
    if options.loss or not n:
        return False
    if not problem.has_start:
        return n <= MAX_SIZE_WITHOUT_START
    is_usual = options.restarts and options.scale is None and options.model == "quadratic" and options.guided
    is_small = n <= MAX_SIZE_WITH_START and MIN_DESCENT_BUDGET * (n + 2) <= budget.maxfev <= MAX_SMALL_BUDGET
    return is_usual and is_small and is_tight_box(problem) and not (options.noisy or problem.row_lower.size or is_warm)


class BoxStrategy(PerturbationStrategy):
    """Lets Bayesian optimization choose where the first descent begins."""

    def __init__(self, region: Region, archive: Archive, options: Options, rng: np.random.Generator) -> None:
        super().__init__(region, archive, options, rng)
        self._hybrid = Hybrid(Lattice(replace(region.problem, x0=region.start), options.scale), archive, options, rng)

    def _first_descent(self) -> Search[Descent | None]:
        if not (yield from self._hybrid.start()):
            return None
        yield from self._hybrid.explore_under_noise() if self.options.noisy else self._hybrid.explore()
        self.archive.listener = None
        return (yield from self._hybrid.descent_from_centre())
