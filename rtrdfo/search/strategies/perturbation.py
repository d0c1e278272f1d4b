"""Iterated local search, as in Lourenço, Martin and Stützle, *Iterated local search: framework and applications*."""

from functools import partial

import numpy as np

from rtrdfo.search.archive.archive import Archive
from rtrdfo.search.local.loop import Descent
from rtrdfo.search.local.state import spare_point
from rtrdfo.search.local.trust_region import INITIAL_RADIUS
from rtrdfo.search.problem.region import Region
from rtrdfo.search.protocol import Options, Search
from rtrdfo.search.strategies.strategy import Minimum, Strategy, begin_descent, end_of

# The factors on the perturbation after a restart has come back to the same minimum, and after it has found a worse one.
PERTURBATION_GROWTH = 2.0
PERTURBATION_SHRINKAGE = 0.8
# While no feasible point is known, every other restart begins on the far side of the start from the best end, at this
# share of its distance: the first descent may have gone down the wrong side of a ridge.
REFLECTION_SHARE = 0.5
MAX_CHEAP_DIMENSION = 30  # beyond it one return is enough, if no other minimum has been seen


class PerturbationStrategy(Strategy):
    """Descends from the start, and then from random perturbations of the best minimum."""

    max_failed_restarts = 8

    def __init__(self, region: Region, archive: Archive, options: Options, rng: np.random.Generator) -> None:
        super().__init__(archive, options, rng)
        self.return_cost = 3 if region.dimension <= MAX_CHEAP_DIMENSION else self.max_failed_restarts
        self._region = region
        self._size = 1.0  # by which each variable is perturbed, in units
        self._reflects = False

    def start(self) -> Search[bool]:
        if (descent := (yield from self._first_descent())) is not None:
            self._descent = descent
        return descent is not None

    def _first_descent(self) -> Search[Descent | None]:
        region = self._region
        self.archive.publish(
            spare=partial(spare_point, region, region.origin, INITIAL_RADIUS) if region.dimension else None
        )
        return begin_descent(self.archive, region, self.options, self.rng)

    def minimize(self) -> Search[Minimum]:
        while not self._descent.stop:
            yield from self._descent.iterate()
        return end_of(self._descent)

    def restart(self, lead: float) -> Search[bool]:
        state = self._descent.state
        region = state.region
        best = state.incumbent if state.incumbent and lead <= 0 else state.centre
        if state.incumbent and lead:  # the function has more than one minimum, so a return says less
            self.return_cost = 2
        self._size *= 1.0 if lead > 0 else PERTURBATION_SHRINKAGE if lead < 0 else PERTURBATION_GROWTH
        self._reflects = not (state.evaluator.best or self._reflects)
        for _ in range(self.max_failed_restarts):
            if state.evaluator.remaining <= 2 * region.dimension + 5:
                break
            step = self._size * region.hull.tangent(self.rng.standard_normal(region.n))
            if self._reflects:
                step = step / 3 + (1 + REFLECTION_SHARE) * (region.origin - best.z)
            (point,) = yield from state.evaluator.step(best.z, [step])
            if not point.failed:
                state.restart(point, best)
                self._descent = Descent(state)
                return True
            self._size /= PERTURBATION_GROWTH
        return False
