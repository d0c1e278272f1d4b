"""The one gate through which every point passes on its way to being evaluated."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from rtrdfo._types import Array, Indices
from rtrdfo.membership import PointIndex
from rtrdfo.search.archive.samples import Recent
from rtrdfo.search.problem.outputs import CONSTRAINTS, OBJECTIVE, Outputs, Point
from rtrdfo.search.problem.region import Region
from rtrdfo.search.protocol import Batch, Link, Options, Search, Values

# Users mark a failure with a huge number as often as with NaN.
HUGE = 1e100
CLIFF = 1e10  # times every earlier value, and at least this
ROUNDING = 1e-13  # of a constraint's size: what a long sum, and steps that must land on it, can be held to
KEPT_RESIDUALS = 10_000_000  # numbers, or 80 MB
KEPT_NUMBERS = 50_000  # coordinates of past points that are kept for reuse


class Oracle:
    """Counts evaluations, marks the failed ones, spares repeated ones, and remembers the best."""

    def __init__(self, region: Region, link: Link, ctol: float) -> None:
        self.region, self.link, self.ctol = region, link, ctol
        self.nfev = 0
        self.late = np.zeros(0, bool)  # for each point of the last batch
        self.turns: Indices = np.zeros(0, np.intp)
        self.outputs = Outputs()  # known once an evaluation has succeeded
        self.strictness: Array | float = 1.0  # the weight of each violation
        self.allowance: Array | float = 0.0  # the violation of each constraint that its noise could explain
        self.reserve = 0  # evaluations that are kept for repeats at the answer
        self.best: Point | None = None  # the least value among points that meet the nonlinear constraints
        self.least, self.greatest = math.inf, -math.inf  # over all points that did not fail
        self.recent = Recent(max(2, KEPT_NUMBERS // max(region.n, 30)))
        self._index = PointIndex(max(region.n, 1), keep_points=False, seed=0)
        self._known: dict[int, Array] = {}

    @property
    def remaining(self) -> int:
        return self.link.maxfev - self.nfev - self.reserve

    def excess(self, values: Array) -> float:
        """The largest violation, weighted so that `ctol` is its limit."""
        if not self.outputs.constraints:
            return 0.0
        return float((self.strictness * np.maximum(self.outputs.violations(values) - self.allowance, 0.0)).max())

    def infeasibility(self, values: Array) -> Array:
        """For each row, the length of its violations as shares of their scales, which depends on no unit."""
        shares = self.outputs.violations(values) / (1.0 if self.link.scales is None else self.link.scales)
        return np.hypot.reduce(shares, axis=-1, initial=0.0)

    def judge_by_sizes(self, sizes: Array, centre: Point) -> None:
        """From now on a small constraint must hold to `ctol` of its size, and a huge one only to its rounding."""
        if 0 < self.ctol <= Options.ctol:  # a looser one was chosen for these constraints, in their own units
            tolerances = np.maximum(self.ctol * np.minimum(sizes, 1.0), ROUNDING * sizes)
            self.strictness = self.link.strictness = np.where(tolerances > 0, self.ctol / tolerances, 1.0)
            known = (point for point in (self.best, centre, *self.recent) if point and not point.failed)
            feasible = (point for point in known if self.excess(point.values) <= self.ctol)
            self.best = min(feasible, key=lambda point: point.fun, default=None)

    def sample(
        self, size: int, build: Callable[[int], Array], enough: int | None = None, stand_ins: int = 0
    ) -> Search[Array]:
        """One row of values for each point that `build` makes in the user's variables. They must be feasible.

        `enough` and `stand_ins` are those of a `Batch`; what came of them is then in `late` and `turns`.
        """
        rows = yield from self.sample_whole(size, build, enough, stand_ins)
        return rows[:, : self.outputs.size]

    def sample_whole(
        self, size: int, build: Callable[[int], Array], enough: int | None = None, stand_ins: int = 0
    ) -> Search[Array]:
        """The same, with the residuals."""
        sent = yield Batch(size, build, enough, stand_ins)
        self.nfev += size
        self.late = np.zeros(size, bool) if sent.late is None else sent.late
        self.turns = np.zeros(size, np.intp) if sent.turns is None else sent.turns
        return self.receive(sent, lambda i: self.region.to_search(build(i)))

    def evaluate(self, points: Sequence[Array], again: bool = False) -> Search[list[Point]]:
        """Evaluate feasible points. Unless `again`, one that was evaluated before gets its earlier values."""
        if not again:
            return list((yield from self.gather(points)).values())
        numbers = [self._index.add(z) if z.size else 0 for z in points]
        rows = yield from self.sample_whole(len(points), lambda i: self.region.to_user(points[i]))
        self._known.update(zip(numbers, rows, strict=True))
        return list(map(self.outputs.point, points, rows))

    def gather(self, points: Sequence[Array], share: float | None = None) -> Search[dict[int, Point]]:
        """By their positions. An asynchronous run waits only for that share, and leaves out the rest.

        With no share, or where nothing has come, a point that seems to hang has failed.
        """
        numbers = [self._index.add(z) if z.size else 0 for z in points]
        if new := {k: z for k, z in zip(numbers, points, strict=True) if k not in self._known}:
            fresh, enough = list(new.values()), None if share is None else math.ceil(share * len(new))
            rows = yield from self.sample_whole(len(fresh), lambda i: self.region.to_user(fresh[i]), enough)
            for number, z, row, is_late in zip(new, fresh, rows, self.late.tolist(), strict=True):
                if not is_late or enough is None or (enough and self.late.all()):
                    self._known[number] = row
                    self.recent.add(self.outputs.point(z, row))
        known = {i: self.outputs.point(points[i], self._known[k]) for i, k in enumerate(numbers) if k in self._known}
        while self.outputs.residuals * len(self._known) > KEPT_RESIDUALS:
            del self._known[next(iter(self._known))]
        return known

    def step(self, origin: Array, steps: Sequence[Array] | Array) -> Search[list[Point]]:
        """Evaluate the feasible point nearest to each step from `origin`."""
        return (yield from self.evaluate([self.region.move(origin, step) for step in steps]))

    def race(self, origin: Array, steps: Sequence[Array], share: float) -> Search[dict[int, Point]]:
        """As `step`, for steps of which that share is enough, as in `gather`."""
        return (yield from self.gather([self.region.move(origin, step) for step in steps], share))

    def forget(self, points: Sequence[Point]) -> None:
        """Keep these points out of later fits."""
        kept = (point for point in self.recent if all(point.z is not other.z for other in points))
        self.recent = Recent(self.recent.most, kept)

    def take_offered(self) -> list[Point]:
        """Record the points that were evaluated elsewhere since the last call, and return those that did not fail."""
        points = []
        for x, sent in self.link.offered:
            z = self.region.to_search(x)
            self._known[self._index.add(z)] = row = self.receive(sent, lambda _, z=z: z)[0]  # type: ignore[misc]
            points.append(self.outputs.point(z, row))
            self.recent.add(points[-1])
        self.link.offered.clear()
        return [point for point in points if not point.failed]

    def settle(self, value: float | None) -> None:
        """Claim convergence until a value below this one is seen. None withdraws the claim."""
        self.link.floor, self.link.converged = value, value is not None

    def change_region(self, region: Region) -> None:
        """Carry what is remembered over to the same set in other units."""
        factors, self.region = self.region.unit / region.unit, region
        points = [point.scaled(factors) for point in self.recent]
        self.recent = Recent(self.recent.most, points)
        self._index = PointIndex(self.region.n, keep_points=False, seed=0)
        self._known = {self._index.add(point.z): np.append(point.values, point.residuals) for point in points}
        self.best = self.best and self.best.scaled(factors)

    def receive(self, sent: Values, locate: Callable[[int], Array]) -> Array:
        self.outputs, rows = Outputs.read(sent)
        fun = rows[:, OBJECTIVE]
        if rows.size == 1 and self.best and self.best.fun <= fun[0] <= self.greatest:
            return rows  # the usual case of a small problem, in which there is nothing to note
        sound = np.isfinite(fun) & (np.abs(rows[:, CONSTRAINTS]) < HUGE).all(axis=1)
        if not (fun < CLIFF * max(-self.least, self.greatest)).all():
            sound &= fun < self._ceiling(fun[sound])
        if not sound.all():
            rows[~sound] = np.nan
            if not sound.any():
                return rows
        self.least, self.greatest = min(self.least, fun[sound].min()), max(self.greatest, fun[sound].max())
        if self.outputs.constraints:
            sound &= (self.strictness * self.outputs.violations(rows[:, : self.outputs.size])).max(axis=1) <= self.ctol
        i = int(np.where(sound, fun, np.inf).argmin())
        if sound[i] and (self.best is None or fun[i] < self.best.fun):
            self.best = self.outputs.point(locate(i), rows[i].copy())
            if self.link.floor is not None and fun[i] < self.link.floor:
                self.settle(None)
        return rows

    def _ceiling(self, fun: Array) -> float:
        """The value from which one of these marks a failure. A lone first value may be near 0 by chance."""
        usual = max(-self.least, self.greatest, 0.0)
        if self.least >= self.greatest and fun.size:
            usual = max(usual, float(np.quantile(np.abs(fun), 0.25, method="lower")))
        return min(CLIFF * max(usual, 1.0), HUGE) if 0 < usual < HUGE else HUGE
