"""What the driver asks of a strategy."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from rtrdfo._types import Array
from rtrdfo.search.archive.archive import Archive
from rtrdfo.search.archive.samples import Evaluation
from rtrdfo.search.local.evaluator import Evaluator
from rtrdfo.search.local.loop import Descent
from rtrdfo.search.local.state import State
from rtrdfo.search.local.termination.diagnosis import SAME_BASIN
from rtrdfo.search.problem.region import Region
from rtrdfo.search.protocol import Options, Reason, Search, Stop

START_SPREADS = (1e-3, 0.1, 1.0, 0.3, 3.0, 10.0)  # of the tries around a start that fails
MAX_FAILED_STARTS = 120  # a region of values that so many tries miss is too small to search


class Minimum(NamedTuple):
    """Describes where one local search has ended."""

    stop: Stop
    point: Evaluation
    margin: float  # a value that differs by less is that of the same minimum
    basin: Array | float = np.inf  # in each variable: a point farther away belongs to another minimum
    is_final: bool = False  # no restart could add to it


class Strategy(ABC):
    """Decides where each local search begins. The driver compares their ends, and decides whether to go on."""

    max_failed_restarts: int  # in a row, that end in other and worse minima
    return_cost: int  # a restart that comes back to the best minimum counts as so many of those

    def __init__(self, archive: Archive, options: Options, rng: np.random.Generator) -> None:
        self.archive = archive
        self.options = options
        self.rng = rng

    @abstractmethod
    def start(self) -> Search[bool]:
        """Prepares the first local search. Returns whether any evaluation has succeeded."""

    @abstractmethod
    def minimize(self) -> Search[Minimum]:
        """Runs the local search that was prepared."""

    def look_beside(self) -> Search[bool]:
        """Tries what is cheap beside a minimum, even with no restarts. Returns whether to `minimize` again."""
        yield from ()
        return False

    @abstractmethod
    def restart(self, lead: float) -> Search[bool]:
        """Prepares the next local search, given the last one's lead over the best before it. False if none fits."""


def begin_descent(
    archive: Archive, region: Region, options: Options, rng: np.random.Generator, first_value: float | None = None
) -> Search[Descent | None]:
    """At the archive's local best, once the start of the region has been tried. None if nothing near it succeeds."""
    evaluator = Evaluator(archive, region)
    yield from evaluator.evaluate([region.origin])
    for turn in range(MAX_FAILED_STARTS if region.dimension else 0):
        if archive.local_best:
            break
        steps = START_SPREADS[turn % len(START_SPREADS)] * rng.standard_normal(
            (min(archive.budget.width, 64), region.n)
        )
        yield from evaluator.step(region.origin, region.hull.tangent(steps))
    if (centre := evaluator.locate(archive.local_best)) is None:
        return None
    archive.best_offer = None
    return Descent(State(evaluator, options, rng, centre, centre.fun if first_value is None else first_value))


def end_of(descent: Descent) -> Minimum:
    state = descent.state
    region = descent.state.region
    centre = descent.state.centre
    basin = np.full(region.start.size, np.inf)
    basin[region.free] = SAME_BASIN * region.rates(centre.z)
    point = Evaluation(region.to_user(centre.z), centre.values)
    return Minimum(descent.stop or Stop(Reason.STALLED), point, state.margin(centre), basin, not region.dimension)
