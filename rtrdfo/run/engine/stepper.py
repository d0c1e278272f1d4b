"""One search, and the values gathered so far for its current batch."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextvars import copy_context
from functools import partial
from typing import Any

import numpy as np

from rtrdfo._types import Array
from rtrdfo.run.engine.record import Plan
from rtrdfo.run.problem.ranges import NO_READING, Reading
from rtrdfo.run.problem.reader import Reader
from rtrdfo.search.loop import search
from rtrdfo.search.protocol import Iteration, Link, Options, Stop
from rtrdfo.search.space.region import Region


class Stepper:
    point: Callable[[int], Array]  # builds the point at a place of the current batch

    def __init__(self, region: Region, options: Options, reader: Reader, seed: int, plan: Plan) -> None:
        self.link = Link(plan.maxfev, plan.width)
        self.stop: Stop | None = None
        self.size = 0  # of the current batch
        self.missing = 0  # values that the batch still lacks
        self.sent = 0  # evaluations that the search has been sent
        self._reader = reader
        self._steps = search(region, options, self.link, np.random.default_rng([seed, plan.batch - 1]))
        self._has_begun = False
        self._readings: list[Reading] = []
        # NumPy keeps its error state in a context variable. Entering a context is far cheaper than np.errstate.
        self._quietly: Callable[..., Any] = copy_context().run
        self._quietly(np.seterr, all="ignore")

    def fill(self, place: int, reading: Reading) -> None:
        self._readings[place] = reading
        self.missing -= 1

    def offer(self, x: Array, maxcv: float, reading: Reading) -> None:
        """Pass on an evaluation from elsewhere, unless it lies outside the region or its constraints failed."""
        if math.isfinite(maxcv):
            self.link.offered.append((x.copy(), self._quietly(self._reader.ranges.for_search, [reading])))

    def step(self, maxfev: int, width: int) -> list[Iteration]:
        """Send the batch's values and take the next batch. Returns the iterations that ended meanwhile."""
        link, seen = self.link, len(self.link.iterations)
        link.maxfev, link.width = maxfev, width
        values: Any = self._quietly(self._reader.ranges.for_search, self._readings) if self._has_begun else None
        self.sent, self._has_begun = self.sent + self.size, True
        try:
            size, point = self._quietly(self._steps.send, values)
            self.point: Callable[[int], Array] = partial(self._quietly, point)
        except StopIteration as end:
            size, self.stop = 0, end.value
        self.missing = self.size = size
        self._readings = [NO_READING] * size
        return link.iterations[seen:]
