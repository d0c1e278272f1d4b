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
from rtrdfo.search.driver import Driver
from rtrdfo.search.problem.lattice import Lattice
from rtrdfo.search.problem.region import Region
from rtrdfo.search.protocol import Batch, Budget, Offer, Options, Progress, Stop, Values

# In an asynchronous run, place i + k * size is the kth stand-in for place i of a batch.
SPARE = 2**31  # the first place of the points that belong to no batch
PATIENCE = 4  # values for each worker that may come, after a batch is all out, until the rest are taken to hang
TRIES = 20  # for a spare point that is new


class Stepper:
    """Gathers the values of a batch in any order, and takes the search a step on when it has them."""

    point: Callable[[int], Array]  # builds the point at a place of the current batch

    def __init__(self, region: Region | Lattice, options: Options, reader: Reader, seed: int, plan: Plan) -> None:
        self.progress = Progress()  # as of the current batch
        self.stop: Stop | None = None
        self.size = 0  # of the current batch
        self.missing = 0  # values that the batch still lacks
        self.sent = 0  # evaluations that the search has been sent
        self.waited = 0  # values that have come since the last point of the batch was handed out
        self.extras: set[int] = set()  # the places of the stand-ins and spare points of this batch
        self.sizes: Array | None = None  # of the limited values, against which their violations are compared
        self._batch = Batch(0, np.empty)
        self._places: dict[int, int] = {}  # from which each slot of the batch was filled, in an asynchronous run
        self._reader, self._seed, self._is_asynchronous = reader, seed, options.asynchronous
        self._driver = Driver(region, options, np.random.default_rng([seed, plan.batch - 1]))
        self._budget: Budget | None = None  # of the last step
        self._offers: list[Offer] = []
        self._limits: dict[str, Any] = {}  # the fields of `Values` that describe the limits
        self._readings: list[Reading] = []
        # NumPy keeps its error state in a context variable. Entering a context is far cheaper than np.errstate.
        self._quietly: Callable[..., Any] = copy_context().run
        self._quietly(np.seterr, all="ignore")

    @property
    def is_answered(self) -> bool:
        """Whether the search has all the values of its batch. An empty one waits for any value."""
        return not (self.missing or self.stop) and bool(self.size or self.waited)

    @property
    def can_go_on(self) -> bool:
        """Without the values that are missing."""
        enough = self.size if self._batch.enough is None else self._batch.enough
        is_overdue = self._budget is not None and self.waited > PATIENCE * self._budget.width
        return self.size - self.missing >= enough or is_overdue if self.size else self.waited > 0

    def has(self, place: int) -> bool:
        return place < self.size * (1 + self._batch.stand_ins * self._is_asynchronous)

    def awaits(self, place: int) -> bool:
        return place >= 0 and self.has(place) and place % self.size not in self._places

    def extra_point(self, is_taken: Callable[[Array], bool]) -> tuple[int, Array] | None:
        """For a worker that would otherwise wait: a stand-in for the oldest point that is out, or a spare point."""
        slots = [slot for slot in range(self.size) if slot not in self._places] if self._batch.stand_ins else []
        for place in (slot + turn * self.size for turn in range(1, self._batch.stand_ins + 1) for slot in slots):
            if place not in self.extras:
                self.extras.add(place)
                if not is_taken(x := self.point(place)):
                    return place, x
        place = max([SPARE - 1, *self.extras]) + 1
        rng = np.random.default_rng([self._seed, self.sent, place])
        for _ in range(TRIES if self.progress.spare else 0):
            if not is_taken(x := self._quietly(self.progress.spare, rng)):
                self.extras.add(place)
                return place, x
        return None

    def fill(self, place: int, reading: Reading) -> None:
        if self._is_asynchronous:
            self._places[place % self.size], self.waited = place, self.waited + 1
        self._readings[place % self.size] = reading
        self.missing -= 1

    def offer(self, x: Array, maxcv: float, reading: Reading) -> None:
        """Pass on an evaluation from elsewhere, unless it lies outside the region or its constraints failed."""
        self.waited += 1
        if math.isfinite(maxcv) or (self._is_asynchronous and math.isnan(maxcv)):  # the search may be waiting for it
            self._offers.append((x.copy(), self._quietly(self._reader.ranges.for_search, [reading])))

    def step(self, maxfev: int, width: int) -> None:
        """Send the batch's values and take the next batch."""
        values, self._budget = self._values() if self._budget else None, Budget(maxfev, width)
        offers, self._offers = self._offers, []
        self.sent += self.size
        request, self.progress = self._quietly(self._driver.step, self._budget, values, offers)
        if isinstance(request, Stop):
            self.size, self.stop = 0, request
        else:
            self._batch, self.size, self.point = request, request.size, partial(self._quietly, request.point)
        self.missing = self.size
        self._readings = [NO_READING] * self.size

    def _values(self) -> Values:
        ranges = self._reader.ranges
        values: Values = self._quietly(ranges.for_search, self._readings)
        if self._reader.has_limits:
            # In the order of the batch, so that the order of arrival does not matter.
            sizes = ranges.completed_sizes(self.sizes, self._readings)
            if sizes is not None and sizes is not self.sizes:
                self.sizes = sizes
                self._limits = {"limits": ranges.limits_for_search(), "scales": ranges.sizes_for_search(sizes)}
            values = values._replace(**self._limits)
        if self._is_asynchronous:
            places = np.array([self._places.get(slot, -1) for slot in range(self.size)], np.intp)
            values = values._replace(late=places < 0, turns=np.maximum(places, 0) // max(self.size, 1))
            self._places, self.extras, self.waited = {}, set(), 0
        return values
