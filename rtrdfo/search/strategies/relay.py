"""A search of the reals in one section, run on behalf of a search in the user's variables."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from numpy.random import Generator

from rtrdfo._types import Array
from rtrdfo.search.problem.region import Region
from rtrdfo.search.problem.transform import Section
from rtrdfo.search.protocol import Batch, Link, Options, Search, Slopes, Stop, Values

Searcher = Callable[[Region, Options, Link], Search[Stop]]
Gate = Callable[[Batch], Search[Values]]


class Relay:
    """It advances one batch at a time, so that it can be left and taken up again."""

    def __init__(
        self, section: Section, searcher: Searcher, options: Options, outer: Link, first: float | None = None
    ) -> None:
        self.section, self._outer = section, outer
        self.stop: Stop | None = None
        self.link = Link(outer.maxfev, outer.width, first_value=first)
        self._steps = searcher(section.region, section.options(options), self.link)
        self._values: Values | None = None
        self._count = self._iterations = 0

    def offer(self, x: Array, sent: Values) -> None:
        if self.section.holds(x):
            self.link.offered.append((self.section.inward(x), sent))

    def advance(self, gate: Gate, nfev: int) -> Search[bool]:
        """`nfev` is the count of the outer search. Returns whether an iteration has ended."""
        link, outer = self.link, self._outer
        link.maxfev, link.width, batch = self._count + outer.maxfev - nfev, outer.width, None
        link.limits, link.scales = outer.limits, outer.scales
        try:
            batch = self._steps.send(self._values)  # type: ignore[arg-type]
        except StopIteration as end:
            self.stop = end.value
        ended = range(self._iterations, len(link.iterations))
        for number in ended:
            if number in link.purchases:
                outer.purchases[len(outer.iterations)] = link.purchases[number]
            outer.iterations.append(link.iterations[number]._replace(nfev=nfev))
        self._iterations, outer.noise = ended.stop, link.noise or outer.noise
        outer.spare = link.spare and partial(_spare, self.section, link.spare)
        outer.strictness = outer.strictness if link.strictness is None else link.strictness
        if batch is not None:
            self._count += batch.size
            self._values = yield from gate(batch._replace(point=lambda i: self.section.outward(batch.point(i))))
        return bool(ended)

    def run_alone(self) -> Search[Stop]:
        """Where the section is the whole problem, and no atlas is kept."""
        outer = self._outer
        while not self.stop:
            for x, sent in outer.offered:
                self.offer(x, sent)
            outer.offered.clear()
            yield from self.advance(self._pass, self._count)
        self.publish(is_whole_search=True)
        return self.stop

    def _pass(self, batch: Batch) -> Search[Values]:
        self.publish(is_whole_search=True)
        return (yield batch)

    def publish(self, is_whole_search: bool) -> None:
        """What it knows of its answer is now that of the outer search."""
        link, outer, section = self.link, self._outer, self.section
        if is_whole_search:
            outer.converged, outer.floor = link.converged, link.floor
            outer.is_twin = link.is_twin and partial(_is_twin, section, link.is_twin)
        if link.estimate:
            outer.estimate = section.outward(link.estimate[0].copy()), link.estimate[1]
        if link.slopes and not (isinstance(outer.slopes, partial) and outer.slopes.args[1] is link.slopes):
            outer.slopes = partial(_slopes, section, link.slopes)


def _slopes(section: Section, inner: Callable[[], Slopes]) -> Slopes:
    return section.slopes(inner())


def _spare(section: Section, inner: Callable[[Generator], Array], rng: Generator) -> Array:
    return section.outward(inner(rng))


def _is_twin(section: Section, inner: Callable[[Array, float], bool], x: Array, fun: float) -> bool:
    return inner(section.inward(x), fun)
