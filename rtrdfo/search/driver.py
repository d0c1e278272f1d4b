"""The outer loop: local searches from where a strategy chooses, for as long as they find better minima."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from rtrdfo._types import Array
from rtrdfo.search.archive.archive import Archive
from rtrdfo.search.problem.lattice import Lattice
from rtrdfo.search.problem.region import Region
from rtrdfo.search.protocol import Batch, Budget, Offer, Options, Progress, Reason, Search, Stop, Values
from rtrdfo.search.strategies.box import BoxStrategy, is_worth_exploring
from rtrdfo.search.strategies.mixed_integer import MixedIntegerStrategy
from rtrdfo.search.strategies.perturbation import PerturbationStrategy
from rtrdfo.search.strategies.strategy import Minimum, Strategy

TIE_SHARE = 1e-3  # of the margin between minima: what the rounding and the tolerances of two descents make of one value
IMPROVING = "each restart still found a better minimum; raise maxfev"


class Driver:
    """Runs one search, a batch at a time. Only it claims a minimum for the whole run."""

    def __init__(self, domain: Region | Lattice, options: Options, rng: np.random.Generator) -> None:
        self._domain = domain
        self._options = options
        self._rng = rng
        self._archive = Archive(domain.polyhedron, options.ctol)
        self._batches: Search[Stop] | None = None

    def step(self, budget: Budget, values: Values | None, offers: Sequence[Offer]) -> tuple[Batch | Stop, Progress]:
        """`values` are those of the last batch, or None at the first step."""
        archive = self._archive
        archive.budget = budget
        self._batches = self._batches or self._search(self._choose_strategy(is_warm=bool(offers)))
        for offer in offers:
            archive.offer(*offer)
        try:
            request: Batch | Stop = self._batches.send(values)  # type: ignore[arg-type]
        except StopIteration as end:
            request = end.value
        if (floor := archive.progress.floor) is not None and self._is_undercut(floor):
            archive.publish(floor=None)
        if self._options.noisy and archive.is_repeatable:
            archive.publish(estimate=(archive.best.x, archive.best.fun), noise=0.0)
        if (progress := archive.progress).iterations:
            archive.publish(iterations=())
        return request, progress

    def _choose_strategy(self, is_warm: bool) -> Strategy:
        domain = self._domain
        shared = (self._archive, self._options, self._rng)
        if isinstance(domain, Lattice):
            return MixedIntegerStrategy(domain, *shared)
        explores = is_worth_exploring(domain.problem, self._options, self._archive.budget, is_warm)
        return (BoxStrategy if explores else PerturbationStrategy)(domain, *shared)

    def _search(self, strategy: Strategy) -> Search[Stop]:
        if not (yield from strategy.start()):
            return Stop(Reason.ALL_FAILED)
        best = minimum = yield from strategy.minimize()
        lead = 1.0
        failures = 0
        wins = 0
        while True:
            verdict = self._claim(best, wins)
            if minimum.is_final or verdict.reason is Reason.UNBOUNDED or self._archive.is_repeatable is False:
                return verdict
            if is_restart := not (yield from strategy.look_beside()):
                if not self._options.restarts or failures >= strategy.max_failed_restarts:
                    return verdict
                if not (yield from strategy.restart(lead)):
                    return verdict._replace(wants_budget=True)
            minimum = yield from strategy.minimize()
            lead = self._archive.ranking.lead(minimum.point.values, best.point.values, minimum.margin)
            if lead > 0 or minimum.is_final or (lead == 0 and minimum.stop.reason is Reason.CONVERGED):
                best = minimum
            failures = 0 if lead > 0 else failures + (1 if lead < 0 else strategy.return_cost)
            wins = wins + 1 if lead > 0 and is_restart and not minimum.is_final else 0

    def _claim(self, best: Minimum, wins: int) -> Stop:
        """The verdict on the best minimum, given all that has been seen since. `wins` are the latest restarts'."""
        archive = self._archive
        verdict = best.stop
        floor = best.point.fun - best.margin
        is_exact = archive.is_repeatable is not False and not archive.progress.noise
        if verdict.reason is Reason.FLAT and archive.least < archive.greatest:
            verdict = Stop(Reason.STALLED)
        elif verdict.reason is Reason.CONVERGED and is_exact and (wins > 1 or self._is_undercut(floor)):
            verdict = Stop(Reason.STALLED, IMPROVING if wins > 1 else "")
        is_claimed = verdict.reason is Reason.CONVERGED
        archive.publish(floor=floor if is_claimed else None, is_twin=partial(_is_twin, best) if is_claimed else None)
        return verdict

    def _is_undercut(self, floor: float) -> bool:
        return self._archive.ranking.key(self._archive.best.values) < (0.0, floor)


def _is_twin(best: Minimum, x: Array, fun: float) -> bool:
    return fun > best.point.fun - TIE_SHARE * best.margin and bool((np.abs(x - best.point.x) > best.basin).any())
