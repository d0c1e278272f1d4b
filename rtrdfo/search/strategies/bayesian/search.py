"""Steps across a lattice or a box, each to the greatest expected improvement within a trust region.

The trust region is that of Eriksson and others, *Scalable global optimization via local Bayesian optimization*.
"""

import math

import numpy as np

from rtrdfo._types import Array
from rtrdfo.search.archive.archive import Archive
from rtrdfo.search.archive.samples import Evaluation
from rtrdfo.search.problem.lattice import Lattice
from rtrdfo.search.protocol import Iteration, Options, Search
from rtrdfo.search.strategies.bayesian.acquisition import Acquisition
from rtrdfo.search.strategies.bayesian.candidates import Candidates
from rtrdfo.search.strategies.bayesian.gaussian_process import Kernel
from rtrdfo.search.strategies.bayesian.training import TrainingSet
from rtrdfo.search.strategies.neighbourhood import Neighbourhood
from rtrdfo.search.strategies.strategy import MAX_FAILED_STARTS

MAX_DESIGN_SHARE = 0.2  # of the budget
MAX_DESIGN_SIZE = 30  # more points say no more of a box in many dimensions
INITIAL_RADIUS = 0.4  # as a share of each range
RADIUS_GROWTH = 1.5
MAX_FAILED_STEPS = 3  # in a row, and one more for every two variables, halve the radius
VARIABLES_PER_PROPOSAL = 12  # one fit proposes a point for so many variables, since a fit of many is slow


class BayesianSearch:
    """Fits a Gaussian process near the centre, the archive's local best, and evaluates where it expects the most."""

    def __init__(self, lattice: Lattice, archive: Archive, options: Options, rng: np.random.Generator) -> None:
        self._lattice = lattice
        self._archive = archive
        self._options = options
        self._rng = rng
        self.training = TrainingSet(lattice.cube, archive)
        self.neighbourhood = Neighbourhood(lattice, rng)
        self.radius = INITIAL_RADIUS
        self._failures = 0
        self.low_improvements = 0  # points in a row from which next to no improvement was expected
        # Those of the objective and of the constraints go from one fit to the next.
        self._kernels = Kernel(lattice.cube.n, not options.noisy), Kernel(lattice.cube.n, False)
        self._estimate: Evaluation | None = None  # under noise, the point that seems best, with its smoothed values
        self._neighbours: tuple[Array, Array] | None = None

    @property
    def centre(self) -> Evaluation:
        return self._estimate or self._archive.local_best or self._archive.best

    def sample_design(self) -> Search[bool]:
        """The start, and a Latin hypercube as far as earlier points have not done its work. False if all fail."""
        archive = self._archive
        (maxfev, width) = self._archive.budget
        archive.publish(spare=self.spare_point)
        wanted = min(self._lattice.cube.n + 2, MAX_DESIGN_SIZE, int(MAX_DESIGN_SHARE * maxfev))
        count = max(wanted - len(self.training.points), 0 if archive.incumbent else width - 1)
        yield from archive.sample(np.vstack([self._lattice.start, self.scatter(count, self._rng)]), self._options.noisy)
        while archive.incumbent is None and archive.arrived < MAX_FAILED_STARTS:
            if len(points := self._new_points(archive.budget.width, self._rng)):
                yield from archive.sample(points)
            elif archive.awaited():
                yield from archive.wait()
            else:
                break
        return archive.incumbent is not None

    def scatter(self, count: int, rng: np.random.Generator) -> Array:
        """A Latin hypercube, moved onto the linear constraints."""
        cube = self._lattice.cube
        strata = rng.permuted(np.tile(np.arange(count), (cube.n, 1)), axis=1).T
        return self._lattice.onto_rows(cube.points(cube.spread((strata + rng.random(strata.shape)) / max(count, 1))))

    def spare_point(self, rng: np.random.Generator) -> Array:
        """For an idle worker: a new point anywhere, as long as there is one."""
        return next(iter(self._new_points(1, rng)), self._lattice.start).copy()

    def step(self) -> Search[bool]:
        """Returns whether it found a new point to try."""
        archive = self._archive
        cube = self._lattice.cube
        centre = self.centre
        arrived = self._archive.arrived
        acquisition = Acquisition(cube, archive, self.training, self._kernels, centre, self._options.noisy)
        count = max(1 if self._options.asynchronous else archive.budget.width, cube.n // VARIABLES_PER_PROPOSAL)
        if self._neighbours is None or not np.array_equal(self._neighbours[0], centre.x):
            self._neighbours = centre.x, next(self.neighbourhood.around(centre.x))
        is_allowed = (lambda _: True) if self._options.noisy else lambda x: archive.is_new(x[None])[0]
        candidates = Candidates(self._lattice, is_allowed, acquisition, centre.x, self.radius, self._rng)
        points, score = candidates.best(self._neighbours[1], count)
        self.low_improvements = self.low_improvements + len(points) if acquisition.is_low(score) else 0
        if self._options.noisy:
            self._smooth(acquisition)
        if not len(points):
            return False
        yield from archive.sample(points, self._options.noisy)
        self._adapt(not np.array_equal(self.centre.x, centre.x), archive.arrived - arrived)
        maxcv = archive.outputs.maxcv(self.centre.values)
        archive.log(Iteration(archive.nfev, self.centre.fun, maxcv, self.radius, cube.n, math.nan, math.nan, math.nan))
        return True

    def widen(self, share: float = 1.0) -> None:
        self.radius = share * INITIAL_RADIUS
        self._failures = 0
        self.low_improvements = 0

    def believe(self, estimate: Evaluation, noise: float) -> None:
        self._estimate = estimate
        self._archive.publish(estimate=(estimate.x, estimate.fun), noise=noise)

    def _new_points(self, count: int, rng: np.random.Generator) -> Array:
        """Up to so many, anywhere."""
        points = self.scatter(max(count, 8), rng)
        if not self._archive.is_new(points).any() and self._lattice.everything is not None:
            points = self._lattice.everything
        return points[self._archive.is_new(points)][:count]

    def _adapt(self, has_moved: bool, tried: int) -> None:
        cube = self._lattice.cube
        self._failures = 0 if has_moved else self._failures + tried
        if has_moved:
            self.radius = min(RADIUS_GROWTH * self.radius, 1.0 if cube.is_boxed else math.inf)
        elif self._failures >= MAX_FAILED_STEPS + cube.n / 2:
            self.radius = self.radius / 2
            self._failures = 0

    def _smooth(self, acquisition: Acquisition) -> None:
        values = acquisition.smoothed()
        values[np.isnan(self.training.values[acquisition.rows])] = np.nan
        row = self._archive.ranking.order(values)[0]
        self.believe(
            Evaluation(self.training.points[acquisition.rows[row]], values[row]), float(acquisition.objective.noise[0])
        )
