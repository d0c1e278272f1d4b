"""One search, and the values gathered so far for its current batch."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from rtrdfo._types import Array
from rtrdfo.run.constraints import NO_VALUES, Constraints
from rtrdfo.run.record import Plan
from rtrdfo.search.loop import search
from rtrdfo.search.protocol import Batch, Iteration, Link, Options, Stop, Values
from rtrdfo.search.region import Region

NO_BATCH = Batch(0, lambda _: NO_VALUES)


class Course:
    def __init__(self, region: Region, options: Options, constraints: Constraints, seed: int, plan: Plan) -> None:
        self.link = Link(plan.maxfev, plan.width)
        self.batch = NO_BATCH
        self.stop: Stop | None = None
        self.sent = 0  # evaluations that the search has been sent
        self.missing = 0  # values that the batch still lacks
        self.broken = False  # an exception, such as Ctrl-C, passed through the search and ended it
        self._region, self._constraints = region, constraints
        self._steps = search(region, options, self.link, np.random.default_rng([seed, plan.batch - 1]))
        self._fun: list[float] = []
        self._rows: list[Array] = []

    def fill(self, place: int, fun: float, constraint_values: Array) -> None:
        self._fun[place] = fun
        self._rows[place] = constraint_values
        self.missing -= 1

    def offer(self, x: Array, fun: float, constraint_values: Array) -> None:
        """Pass on an evaluation from elsewhere, unless it lies where the search may not go."""
        if self._region.contains(x):
            self.link.offered.append((x.copy(), self._values([fun], [constraint_values])))

    def step(self, plan: Plan) -> list[Iteration]:
        """Send the batch's values and take the next batch. Returns the iterations that ended meanwhile."""
        link, seen = self.link, len(self.link.iterations)
        link.maxfev, link.width = plan.maxfev, plan.width
        self.sent += self.batch.size
        self.broken = True
        try:
            with np.errstate(all="ignore"):
                if self.batch is NO_BATCH:
                    self.batch = next(self._steps)
                else:
                    self.batch = self._steps.send(self._values(self._fun, self._rows))
        except StopIteration as end:
            self.batch, self.stop = NO_BATCH, end.value
        self.missing = size = self.batch.size
        self._fun, self._rows = [math.nan] * size, [NO_VALUES] * size
        self.broken = False
        return link.iterations[seen:]

    def _values(self, fun: Sequence[float], rows: Sequence[Array]) -> Values:
        if self._constraints.members:
            return Values(np.array(fun), *self._constraints.residuals(rows))
        nothing = np.empty((len(fun), 0))
        return Values(np.array(fun), nothing, nothing)
