"""The archive as one descent sees it, in the coordinates of its region."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from rtrdfo._types import Array
from rtrdfo.search.archive.archive import Archive, Purpose, Reply
from rtrdfo.search.archive.samples import Evaluation
from rtrdfo.search.problem.outputs import Point
from rtrdfo.search.problem.region import RELATIVE_ROUNDING, Region
from rtrdfo.search.protocol import Batch, Search

LATEST_SAMPLES = 40  # for each dimension and one more, among which a model looks for the nearest


class Evaluator:
    """Maps a descent's points to the user's variables and back. It remembers no evaluation itself."""

    def __init__(self, archive: Archive, region: Region) -> None:
        self.archive = archive
        self.region = region
        self.reserve = 0  # evaluations that are kept for repeats at the answer
        self._first = archive.nfev
        self._earlier_samples = archive.samples.count

    @property
    def nfev(self) -> int:
        """The evaluations since this descent began."""
        return self.archive.nfev - self._first

    @property
    def remaining(self) -> int:
        return self.archive.remaining - self.reserve

    @property
    def best(self) -> Point | None:
        """The best point of this descent and of those that it restarts, if it is feasible."""
        best = self.archive.local_best
        return self.locate(best) if best and not self.archive.ranking.infeasibility(best.values) else None

    def locate(self, evaluation: Evaluation | None) -> Point | None:
        """None for an evaluation that has other discrete values."""
        if evaluation is None or not self.region.holds(evaluation.x):
            return None
        return Point(self.region.to_search(evaluation.x), *evaluation[1:])

    def neighbours(self, centre: Point, reach: float) -> tuple[Array, Array]:
        """The steps to the latest samples of the archive, and the changes of the values there, as rows.

        Those from before this descent count only within `reach` of the centre in each variable, since the outputs
        farther off may be of another order of magnitude.
        """
        region = self.region
        n = self.region.start.size
        count = LATEST_SAMPLES * (self.region.dimension + 1)
        rows = self.archive.samples.table().reshape(-1, n + centre.values.size)
        own = self.archive.samples.count - self._earlier_samples
        kept = slice(-count, None) if region.n == n else np.flatnonzero(region.holds(rows[:, :n]))[-count:]
        steps = region.to_search(rows[kept, :n]) - centre.z
        squares = np.einsum("ij,ij->i", steps, steps)
        # A logarithm does not give the centre back to the last bit.
        rounding = RELATIVE_ROUNDING * (np.abs(centre.z) + 1 / region.scale) if region.transform.is_log.any() else 0.0
        is_useful = squares > np.dot(rounding, rounding)
        if own < len(rows):
            is_useful &= (np.arange(len(rows), 0, -1) <= own)[kept] | (np.abs(steps).max(axis=1) <= reach)
        return steps.compress(is_useful, 0), rows[kept, n:].compress(is_useful, 0) - centre.values

    def probe(self, size: int, build: Callable[[int], Array], stand_ins: int = 0) -> Search[Reply]:
        """`build` makes each point in the user's variables. Under noise a point that is known is evaluated again."""
        again = self.archive.is_repeatable is False
        return (yield from self.archive.evaluate(Batch(size, build, None, stand_ins), Purpose.PROBE, again))

    def repeat(self, z: Array, count: int) -> Search[list[Point]]:
        """New evaluations of one point, without those that fail."""
        batch = Batch(count, lambda _: self.region.to_user(z))
        rows = (yield from self.archive.evaluate(batch, Purpose.PROBE, again=True)).rows
        return [point for row in rows if not (point := self.archive.outputs.point(z, row)).failed]

    def evaluate(self, points: Sequence[Array], share: float | None = None) -> Search[dict[int, Point]]:
        """Feasible points, by their positions. An asynchronous run waits only for that share, and leaves out the rest.

        With no share, or where nothing has come, a point that seems to hang has failed.
        """
        enough = None if share is None else math.ceil(share * len(points))
        batch = Batch(len(points), lambda i: self.region.to_user(points[i]), enough)
        rows, late, _ = yield from self.archive.evaluate(batch, Purpose.STEP)
        kept = range(len(points)) if share is None or late.all() else (~late).nonzero()[0].tolist()
        return {i: self.archive.outputs.point(points[i], rows[i]) for i in kept}

    def step(self, origin: Array, steps: Sequence[Array] | Array) -> Search[list[Point]]:
        """Evaluates the feasible point nearest to each step from `origin`."""
        return list((yield from self.race(origin, steps, None)).values())

    def race(self, origin: Array, steps: Sequence[Array] | Array, share: float | None) -> Search[dict[int, Point]]:
        """As `step`, for steps of which that share is enough."""
        return (yield from self.evaluate([self.region.move(origin, step) for step in steps], share))
