"""Bayesian optimization of all the variables, in turn with descents in the continuous ones."""

import math
from collections.abc import Hashable

import numpy as np

from rtrdfo._grid import EXACT
from rtrdfo._types import Array
from rtrdfo.search.archive.archive import Archive
from rtrdfo.search.archive.samples import Evaluation
from rtrdfo.search.local.loop import Descent
from rtrdfo.search.problem.lattice import Lattice
from rtrdfo.search.problem.outputs import OBJECTIVE
from rtrdfo.search.problem.region import Region
from rtrdfo.search.problem.scales import BOX_SHARE
from rtrdfo.search.protocol import Options, Search, Stop
from rtrdfo.search.strategies.bayesian.search import BayesianSearch
from rtrdfo.search.strategies.strategy import Minimum, begin_descent, end_of

# The discrete variables have settled after so many evaluations without a change, and more for each of them.
SETTLING_EVALUATIONS = 10
SETTLING_EVALUATIONS_EACH = 3
MAX_SETTLING_VARIABLES = 20  # with more, a poll finds out sooner
MAX_LOW_IMPROVEMENT_STEPS = 3
MIN_BAYESIAN_RADIUS = 0.01  # below it a descent is quicker
MIN_DESCENT_BUDGET = 5  # evaluations for each continuous variable, and two more
# Under noise, Bayesian optimization gets this share of the budget, or so many evaluations for each variable.
NOISY_BUDGET_SHARE = 0.4
NOISY_BUDGET_EACH = 40
SLOW_REDUCTION = 0.01  # of its reduction so far: a descent that earns less in a stretch is suspended
MIN_CATCH_UP = 0.2  # of its distance behind the incumbent: likewise for a descent elsewhere
DESCENT_RADIUS_SHARE = 0.25  # of the radius, which moves of the discrete variables keep wide: a descent's first step


class Hybrid:
    """Explores a box or a lattice, and keeps the descents that it has suspended, by their discrete values."""

    def __init__(self, lattice: Lattice, archive: Archive, options: Options, rng: np.random.Generator) -> None:
        self.bayesian = BayesianSearch(lattice, archive, options, rng)
        self.end: Minimum | None = None  # of the last descent
        self._lattice = lattice
        self._archive = archive
        self._options = options
        self._rng = rng
        self._descents: dict[Hashable, tuple[Descent | None, Array]] = {}  # the last, and its best point
        self._first_value = math.nan  # a usual one

    def start(self) -> Search[bool]:
        """Returns whether any evaluation has succeeded."""
        archive = self._archive
        lattice = self._lattice
        if not (yield from self.bayesian.sample_design()):
            return False
        self._first_value = float(np.nanmedian(self.bayesian.training.values[:, OBJECTIVE]))
        is_design = lattice.problem.has_start and archive.outputs.constraints and not self._options.noisy
        if is_design and not math.isnan(archive.look_up(lattice.start[None])[0, OBJECTIVE]):
            # A designer's start is often in the only basin that has feasible points.
            archive.start_at(lattice.start)
            yield from self.descend()
            archive.local_best = archive.incumbent
        return True

    def explore(self) -> Search[None]:
        """Until the discrete variables have settled or the radius is small, if there is budget for a descent then."""
        archive = self._archive
        bayesian = self.bayesian
        lattice = self._lattice
        patience = SETTLING_EVALUATIONS + SETTLING_EVALUATIONS_EACH * min(lattice.discrete.size, MAX_SETTLING_VARIABLES)
        since = archive.arrived
        values = bayesian.centre.x[lattice.discrete]
        while (yield from bayesian.step()) and np.abs(values).max(initial=0.0) < EXACT / 2:
            if (bayesian.centre.x[lattice.discrete] != values).any():
                since = archive.arrived
                values = bayesian.centre.x[lattice.discrete]
            has_settled = lattice.discrete.size and archive.arrived - since > patience
            finest = lattice.cube.strides(bayesian.centre.x)
            is_near = bayesian.radius < finest[finest > 0].min(initial=MIN_BAYESIAN_RADIUS)
            is_short = lattice.continuous.size and archive.remaining < MIN_DESCENT_BUDGET * (
                lattice.continuous.size + 2
            )
            if (has_settled or is_near or bayesian.low_improvements >= MAX_LOW_IMPROVEMENT_STEPS) and not is_short:
                return

    def explore_under_noise(self) -> Search[None]:
        archive = self._archive
        lattice = self._lattice
        end = archive.nfev + min(NOISY_BUDGET_SHARE * archive.remaining, NOISY_BUDGET_EACH * lattice.cube.n)
        while archive.nfev < end or archive.remaining < 4 * MIN_DESCENT_BUDGET * (lattice.continuous.size + 2):
            if not (yield from self.bayesian.step()):
                break

    def has_descended(self, x: Array) -> bool:
        """Whether a descent has had these discrete values."""
        return self._key(x) in self._descents

    def descend(self, to_the_end: bool = False) -> Search[Stop | None]:
        """From the centre. None if the descent was suspended, for slowing down or because a point overtook it."""
        archive = self._archive
        bayesian = self.bayesian
        stretch = 3 * (self._lattice.continuous.size + 1)
        if not self._lattice.continuous.size or (descent := (yield from self.descent_from_centre())) is None:
            return None
        start = mark = bayesian.centre
        region = descent.state.region
        count = archive.nfev
        while not descent.stop and region.holds(bayesian.centre.x):
            yield from descent.iterate()
            if not to_the_end and archive.nfev - count > stretch:
                if self._has_slowed(start, mark, bayesian.centre):
                    break
                mark = bayesian.centre
                count = archive.nfev
        archive.publish(spare=bayesian.spare_point)
        self.end = end_of(descent)
        self._descents[self._key(region.start)] = descent, bayesian.centre.x
        return descent.stop if region.holds(bayesian.centre.x) else None

    def descent_from_centre(self) -> Search[Descent | None]:
        """The one that was suspended there, or a new one. Of the others, only that of the incumbent is kept."""
        archive = self._archive
        lattice = self._lattice
        x = self.bayesian.centre.x
        descent, end = self._descents.get(self._key(x), (None, x))
        if descent and np.array_equal(end, x):
            return descent
        kept = self._key(archive.best.x)
        self._descents = {key: (each if key == kept else None, end) for key, (each, end) in self._descents.items()}
        is_wide = lattice.discrete.size and not self._options.noisy
        share = max(self.bayesian.radius, MIN_BAYESIAN_RADIUS) * (DESCENT_RADIUS_SHARE if is_wide else 1.0)
        scale = np.ones(x.size)
        scale[lattice.cube.free] = min(share, BOX_SHARE) * lattice.cube.rates(x)
        archive.start_at(x)
        return (
            yield from begin_descent(
                archive, Region(lattice.section(x), scale), self._options, self._rng, self._first_value
            )
        )

    def _key(self, x: Array) -> Hashable:
        return (x[self._lattice.discrete] + 0.0).tobytes()

    def _has_slowed(self, start: Evaluation, mark: Evaluation, now: Evaluation) -> bool:
        best = self._archive.best
        before, after, least = self._archive.ranking.infeasibility(np.array([mark.values, now.values, best.values]))
        if before:
            return bool(after > 0.9 * before)
        behind = 0.0 if least else now.fun - best.fun
        return mark.fun - now.fun <= max(SLOW_REDUCTION * abs(start.fun - now.fun), MIN_CATCH_UP * behind)
