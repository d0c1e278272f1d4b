"""Problems with discrete variables: integers, variables with a step, and choices."""

from dataclasses import replace

import numpy as np

from rtrdfo._grid import EXACT
from rtrdfo.search.archive.archive import Archive
from rtrdfo.search.problem.lattice import Lattice
from rtrdfo.search.problem.outputs import OBJECTIVE
from rtrdfo.search.protocol import Options, Reason, Search, Stop
from rtrdfo.search.strategies.hybrid import Hybrid
from rtrdfo.search.strategies.poll import poll, race, sample_all
from rtrdfo.search.strategies.strategy import Minimum, Strategy

NEIGHBOUR_DESCENT_BUDGET = 40  # evaluations that must be left for each continuous variable, and two more, for each
MIN_EXHAUSTED_POINTS = 100  # so many are evaluated to exhaust a space, even where the run has cost less so far
FINAL_RACE_BUDGET = 8  # evaluations that a noisy descent leaves for each discrete variable, and one more
SAME_VALUE = 1e-12  # of the best value: a reduction that is only rounding

UNRANKED = "too few evaluations were left to tell the neighbouring points apart in the noise; raise maxfev"
EXHAUSTED = "the space is exhausted, since all {} of its points were evaluated"


class MixedIntegerStrategy(Strategy):
    """Alternates Bayesian optimization, descents in the continuous variables, and polls of the discrete neighbours."""

    max_failed_restarts = 12
    return_cost = 3

    def __init__(self, lattice: Lattice, archive: Archive, options: Options, rng: np.random.Generator) -> None:
        super().__init__(archive, options, rng)
        self._lattice = lattice
        self._everything = lattice.everything
        self._hybrid = Hybrid(lattice, archive, replace(options, restarts=False), rng)
        self._bayesian = self._hybrid.bayesian

    def start(self) -> Search[bool]:
        return self._hybrid.start()

    def minimize(self) -> Search[Minimum]:
        archive = self.archive
        size = 0 if self._everything is None else len(self._everything)
        if self.options.noisy:
            return Minimum((yield from self._settle_under_noise()), self._bayesian.centre, 0.0, is_final=True)
        if not self._is_exhausted():
            stop = yield from self._settle()
        if is_final := self._is_exhausted():
            is_infeasible = archive.ranking.infeasibility(archive.best.values)
            stop = Stop(Reason.INFEASIBLE if is_infeasible else Reason.CONVERGED, EXHAUSTED.format(size))
        point = archive.best if is_final else self._bayesian.centre
        margin = max(self._hybrid.end.margin if self._hybrid.end else 0.0, SAME_VALUE * abs(point.fun))
        return Minimum(stop, point, margin, is_final=is_final)

    def look_beside(self) -> Search[bool]:
        """Descends from the best neighbours, and exhausts a small space if that at most doubles the cost."""
        archive = self.archive
        everything = self._everything
        if archive.is_leading and (yield from self._descend_from_neighbours()):
            return True
        affordable = min(archive.remaining, max(archive.nfev, MIN_EXHAUSTED_POINTS)) * self.options.restarts
        if everything is None or len(everything) > archive.arrived + affordable or not archive.is_new(everything).any():
            return False
        yield from sample_all(archive, self._bayesian, everything)
        return True

    def restart(self, lead: float) -> Search[bool]:
        """From the incumbent with a wide radius again, or after a failure from the best of a few points anywhere."""
        archive = self.archive
        self._bayesian.widen()
        archive.start_at(None)
        if not lead > 0:
            yield from archive.sample(self._bayesian.scatter(max(archive.budget.width, 4), self.rng))
        archive.local_best = archive.local_best or archive.incumbent
        return True

    def _is_exhausted(self) -> bool:
        everything = self._everything
        archive = self.archive
        return everything is not None and archive.arrived >= len(everything) and archive.knows(everything)

    def _settle(self) -> Search[Stop]:
        """Until no neighbour beats the centre, or a centre that is not the incumbent has slowed down."""
        archive = self.archive
        hybrid = self._hybrid
        bayesian = self._bayesian
        while np.abs(bayesian.centre.x[self._lattice.discrete]).max() < EXACT / 2:
            if self.options.loss:  # a few Gauss-Newton steps say more of these discrete values than a Gaussian process
                yield from hybrid.descend()
            yield from hybrid.explore()
            yield from hybrid.descend()
            if (yield from poll(self._lattice, archive, bayesian)):
                continue
            if not archive.is_leading:
                return Stop(Reason.STALLED)
            if archive.ranking.infeasibility(archive.best.values) and (yield from self._descend_from_neighbours()):
                continue  # other discrete values are likelier to help than the last digits of a violation
            stop = yield from hybrid.descend(to_the_end=True)
            was_overtaken = stop is None and self._lattice.continuous.size
            if not (was_overtaken or (yield from poll(self._lattice, archive, bayesian))):
                return self._judge(stop)
        return Stop(Reason.UNBOUNDED)

    def _settle_under_noise(self) -> Search[Stop]:
        """Races the neighbours, descends in the continuous variables, and races again where the descent has led."""
        archive = self.archive
        hybrid = self._hybrid
        bayesian = self._bayesian
        has_continuous = bool(self._lattice.continuous.size)
        yield from hybrid.explore_under_noise()
        has_moved: bool | None = True
        while has_moved:
            has_moved = yield from race(archive, bayesian, archive.remaining // (1 + has_continuous))
        while has_moved is None and not has_continuous and (yield from bayesian.step()):
            pass
        stop = None
        while has_continuous:
            archive.reserve = min(FINAL_RACE_BUDGET * (self._lattice.discrete.size + 1), archive.remaining // 4)
            stop = (yield from hybrid.descend(to_the_end=True)) or Stop(Reason.STALLED)
            archive.reserve = 0
            earlier = archive.progress
            if hybrid.end and stop.reason is Reason.CONVERGED:
                bayesian.believe(hybrid.end.point, earlier.noise)
                if has_moved := (yield from race(archive, bayesian, archive.remaining)):
                    continue
                archive.publish(estimate=earlier.estimate, noise=earlier.noise)  # it rests on more values
            break
        stop = self._judge(stop)
        is_unproved = stop.reason is Reason.CONVERGED and has_moved is None
        return Stop(Reason.STALLED, UNRANKED, wants_budget=True) if is_unproved else stop

    def _judge(self, stop: Stop | None) -> Stop:
        """For an incumbent that no neighbour beats. `stop` is that of its descent, if it has continuous variables."""
        archive = self.archive
        if stop and stop.reason in (Reason.UNBOUNDED, Reason.STALLED, Reason.INFEASIBLE):
            return stop
        if archive.ranking.infeasibility(archive.best.values) and not self.options.noisy:
            return Stop(Reason.INFEASIBLE)
        if archive.least == archive.greatest and not archive.outputs.constraints:
            return Stop(Reason.FLAT)
        margin = ", to within the error of the values" if self.options.noisy else ""
        return Stop(Reason.CONVERGED, f"no neighbouring point is better{margin}")

    def _descend_from_neighbours(self) -> Search[bool]:
        """A neighbour may be worse only because the continuous values suit the incumbent. Returns whether one won."""
        archive = self.archive
        lattice = self._lattice
        best = self.archive.best
        if not lattice.continuous.size:
            return False
        points = next(self._bayesian.neighbourhood.around(best.x))
        values = archive.look_up(points)
        if archive.ranking.infeasibility(best.values):
            order = archive.ranking.order(values)
            most = len(points)
        else:
            order = np.argsort(values[:, OBJECTIVE])
            most = max(archive.remaining // (NEIGHBOUR_DESCENT_BUDGET * (lattice.continuous.size + 2)), 1)
        points = points[order[~np.isnan(values[order, OBJECTIVE])]]
        for x in [x for x in points if not self._hybrid.has_descended(x)][:most]:
            archive.start_at(None)
            yield from archive.sample(x[None])
            self._bayesian.widen()
            yield from self._hybrid.descend()
            if archive.best is not best:
                break
        archive.local_best = archive.incumbent
        self._bayesian.widen(0.25)
        return archive.best is not best
