"""Chooses where descents begin, when variables are whole or a box is to be explored, and what their ends prove."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from rtrdfo._grid import EXACT
from rtrdfo._types import Array
from rtrdfo.search.archive.archive import Atlas, name
from rtrdfo.search.local.termination.diagnosis import judge_lattice
from rtrdfo.search.problem.lattice import Lattice
from rtrdfo.search.problem.outputs import OBJECTIVE, Outputs, Point
from rtrdfo.search.problem.scales import BOX_SHARE, is_tight_box
from rtrdfo.search.problem.transform import Section
from rtrdfo.search.protocol import Link, Options, Problem, Reason, Search, Stop
from rtrdfo.search.strategies.bayesian.search import Roamer
from rtrdfo.search.strategies.poll import evaluate_all, poll, race
from rtrdfo.search.strategies.relay import Relay, Searcher

SMALL_BUDGET, FEW, MANY = 100, 10, 40  # a box is explored within the first two, or with no start within the third
FAILURES = 120  # points without a value, after which there seems to be none
SETTLED, SETTLED_EACH = 10, 3  # evaluations, and more for each whole variable, in which none of those has changed
COUNTED = 20  # whole variables; with more, a poll finds out sooner
FAINT = 3  # points in a row from which the forecast expected next to nothing
NEAR = 0.01  # a radius below which a descent gains faster than a forecast
DESCENT = 5  # evaluations for each real, and two more, below which a descent is not worth beginning
NOISY_SHARE, NOISY_EACH = 0.4, 40  # under noise, roaming gets this share of the budget, or so much for each variable
SLOWING = 0.01  # of its gain so far: a descent that earns less in a stretch makes way for a poll
HOPELESS = 0.2  # of its distance behind the best: likewise for a descent elsewhere, which is then given up
INNER = 0.25  # of the radius, which moves of the whole variables keep wide: the first step of a descent
AMPLE = 40  # evaluations that must be left for each real, and two more, for each descent beside the best
PATIENCE = 12  # restarts in a row that may end in other, worse minima
RETURN_COST = 3  # one that comes back to the best counts as this many
CHEAP = 100  # points that are evaluated to exhaust a space, even where the run has cost less so far
SAME = 1e-6  # of the whole decrease: no better minimum


def is_worth_exploring(problem: Problem, options: Options, link: Link) -> bool:
    """For a problem of reals. A descent from the start would spend a small budget in one corner."""
    n = int(np.count_nonzero(problem.lower < problem.upper))
    if options.loss:
        return False
    if not problem.has_start:
        return 0 < n <= MANY
    is_usual = options.restarts and options.scale is None and options.model == "quadratic" and options.guided
    is_small = 0 < n <= FEW and DESCENT * (n + 2) <= link.maxfev <= SMALL_BUDGET and not options.noisy
    return is_usual and is_small and not problem.row_lower.size and is_tight_box(problem) and not link.offered


class Tour:
    def __init__(
        self, lattice: Lattice, options: Options, link: Link, rng: np.random.Generator, descend: Searcher
    ) -> None:
        self._lattice, self._options, self._link, self._rng, self._descend = lattice, options, link, rng, descend
        self._atlas = atlas = Atlas(lattice, options, link)
        self._roamer = Roamer(atlas, rng)
        self._descents: dict[bytes, tuple[Relay | None, Point]] = {}  # by the whole values: the last, and its best
        self._verdict = Stop(Reason.STALLED)
        self._first = math.nan  # a usual value, from which the whole decrease is counted

    def run(self) -> Search[Stop]:
        atlas = self._atlas
        if not (yield from self._find_value()):
            return Stop(Reason.ALL_FAILED)
        self._first = float(np.nanmedian(atlas.values[:, OBJECTIVE]))
        if self._options.noisy:
            return (yield from self._settle_in_noise())
        yield from self._descend_from_start()
        if not self._lattice.whole.size:
            yield from self._roam()
            return (yield from self._polish(0.0)) or self._verdict
        everything, misses = self._lattice.everything(), 0
        for number in range(self._link.maxfev):
            before = self._best
            yield from self._settle()
            if everything is not None and (yield from self._exhaust(everything)):
                return judge_lattice(atlas, None, len(everything))
            handicapped = Outputs.join(self._best.fun + SAME * abs(self._first - before.fun), self._best.constraints)
            has_gained = atlas.beats(handicapped, before)
            misses = 0 if has_gained else misses + (1 if atlas.beats(before.values, atlas.leader) else RETURN_COST)
            if misses >= PATIENCE or not self._options.restarts or self._verdict.reason is Reason.UNBOUNDED:
                break
            yield from self._set_out(is_away=number > 0 and not has_gained)
        return self._verdict

    @property
    def _best(self) -> Point:
        assert self._atlas.best is not None
        return self._atlas.best

    def _find_value(self) -> Search[bool]:
        atlas, roamer = self._atlas, self._roamer
        atlas.take_offered()
        yield from roamer.lay_design()
        while atlas.best is None and atlas.arrived < FAILURES:
            points = roamer.scatter(max(self._link.width, 8))
            if (points := points[atlas.is_new(points)]).size:
                yield from atlas.evaluate(points[: self._link.width])
            elif atlas.awaited():
                yield from atlas.wait()
            elif (everything := self._lattice.everything()) is not None and atlas.is_new(everything).any():
                yield from atlas.evaluate(everything[atlas.is_new(everything)][:1])
            else:
                break
        return atlas.best is not None

    def _descend_from_start(self) -> Search[None]:
        """Under nonlinear constraints. A designer's start is often in the only basin that has feasible points."""
        atlas, lattice = self._atlas, self._lattice
        start = Point(lattice.start, atlas.look_up(lattice.start[None])[0])
        if lattice.problem.has_start and atlas.oracle.outputs.constraints and not start.failed:
            atlas.leader = start
            yield from self._polish(SLOWING)
            atlas.leader = self._best

    def _settle(self) -> Search[None]:
        """Until no neighbour beats the leader, or a leader that is not the best has slowed down."""
        atlas, roamer, rng = self._atlas, self._roamer, self._rng
        while np.abs(roamer.centre.z[self._lattice.whole]).max() < EXACT / 2:
            if self._options.loss:  # a few Gauss-Newton steps say more of these whole values than any forecast
                yield from self._polish(SLOWING)
            yield from self._roam()
            yield from self._polish(SLOWING)
            if (yield from poll(atlas, roamer, rng)):
                continue
            if atlas.beats(self._best.values, roamer.centre):
                return
            if atlas.excess(self._best.values) and (yield from self._descend_beside()):
                continue  # other whole values are likelier to help than the last digits of a violation
            stop = yield from self._polish(0.0)
            if (stop is None and self._lattice.reals.size) or (yield from poll(atlas, roamer, rng)):
                continue
            self._verdict = judge_lattice(atlas, stop)
            if self._verdict.reason is Reason.UNBOUNDED or not (yield from self._descend_beside()):
                return
        self._verdict = Stop(Reason.UNBOUNDED)

    def _settle_in_noise(self) -> Search[Stop]:
        atlas, lattice, oracle = self._atlas, self._lattice, self._atlas.oracle
        end = oracle.nfev + min(NOISY_SHARE * oracle.remaining, NOISY_EACH * lattice.chart.n)
        has_moved: bool | None = bool(lattice.whole.size)
        while oracle.nfev < end or oracle.remaining < 4 * DESCENT * (lattice.reals.size + 2):
            if not (yield from self._roamer.step()):
                break
        while has_moved:
            has_moved = yield from race(
                atlas, self._roamer, self._rng, oracle.remaining // (1 + bool(lattice.reals.size))
            )
        while has_moved is None and not lattice.reals.size and (yield from self._roamer.step()):
            pass
        stop = yield from self._polish(0.0)
        return (
            judge_lattice(atlas, stop, is_polled=has_moved is not None) if lattice.whole.size else stop or self._verdict
        )

    def _roam(self) -> Search[None]:
        """Until the whole variables have settled or the radius is small, if there is budget for a descent then."""
        atlas, roamer, whole, reals = self._atlas, self._roamer, self._lattice.whole, self._lattice.reals
        since, values = atlas.arrived, roamer.centre.z[whole]
        while (yield from roamer.step()) and np.abs(values).max(initial=0.0) < EXACT / 2:
            if (roamer.centre.z[whole] != values).any():
                since, values = atlas.arrived, roamer.centre.z[whole]
            has_settled = whole.size and atlas.arrived - since > SETTLED + SETTLED_EACH * min(whole.size, COUNTED)
            finest = self._lattice.chart.strides(roamer.centre.z)
            is_near = roamer.radius < finest[finest > 0].min(initial=NEAR)
            is_short = reals.size and atlas.oracle.remaining < DESCENT * (reals.size + 2)
            if (has_settled or is_near or roamer.faint >= FAINT) and not is_short:
                return

    def _polish(self, slowing: float) -> Search[Stop | None]:
        """Descend from the leader in the reals. None if the descent was left, for slowing down or being overtaken."""
        atlas, roamer, reals = self._atlas, self._roamer, self._lattice.reals
        if not reals.size:
            return None
        relay = self._relay_from(start := roamer.centre)
        mark, count = start, atlas.oracle.nfev
        while not relay.stop and relay.section.holds(roamer.centre.z):
            has_iterated = yield from relay.advance(atlas.relay, atlas.oracle.nfev)
            atlas.reweigh()
            atlas.take_offered(relay.offer)
            if not atlas.beats(self._best.values, roamer.centre) or self._options.noisy:
                relay.publish(is_whole_search=not self._lattice.whole.size)
            if slowing and has_iterated and atlas.oracle.nfev - count > 3 * (reals.size + 1):
                if self._has_slowed(start, mark, roamer.centre, slowing):
                    break
                mark, count = roamer.centre, atlas.oracle.nfev
        self._link.spare = None
        self._descents[name(start.z[self._lattice.whole])] = relay, roamer.centre
        return relay.stop if relay.section.holds(roamer.centre.z) else None

    def _has_slowed(self, start: Point, mark: Point, now: Point, slowing: float) -> bool:
        before, after = self._atlas.excess(np.array([mark.values, now.values]))
        if before:
            return bool(after > 0.9 * before)
        behind = 0.0 if self._atlas.excess(self._best.values) else now.fun - self._best.fun
        return mark.fun - now.fun <= max(slowing * abs(start.fun - now.fun), HOPELESS * behind)

    def _relay_from(self, point: Point) -> Relay:
        """The descent that was left there, or a new one. Of those left elsewhere only the place is kept."""
        lattice, atlas, key = self._lattice, self._atlas, name(point.z[self._lattice.whole])
        relay, end = self._descents.get(key, (None, point))
        if relay and np.array_equal(end.z, point.z):
            return relay
        best = name(self._best.z[lattice.whole])
        self._descents = {k: (each if k == best else None, end) for k, (each, end) in self._descents.items()}
        scale = np.ones(point.z.size)
        share = max(self._roamer.radius, NEAR) * (INNER if lattice.whole.size and not self._options.noisy else 1.0)
        scale[lattice.chart.free] = min(share, BOX_SHARE) * lattice.chart.rates(point.z)
        options = replace(self._options, restarts=self._options.restarts and not lattice.whole.size)
        return Relay(Section(lattice.problem, point.z, scale), self._descend, options, atlas.link, self._first)

    def _descend_beside(self) -> Search[bool]:
        """A neighbour may be worse only because the reals suit the centre. Returns whether one was better after all."""
        atlas, lattice, centre = self._atlas, self._lattice, self._best
        points = next(lattice.neighbours(centre.z, self._rng)) if lattice.reals.size else np.empty((0, centre.z.size))
        values = atlas.look_up(points)
        if atlas.excess(centre.values):
            order, most = atlas.order(values), len(points)
        else:
            order = np.argsort(values[:, OBJECTIVE])
            most = max(atlas.oracle.remaining // (AMPLE * (lattice.reals.size + 2)), 1)
        rows = [row for row in order.tolist() if not math.isnan(values[row, OBJECTIVE])]
        for row in [row for row in rows if name(points[row, lattice.whole]) not in self._descents][:most]:
            atlas.leader = Point(points[row], values[row])
            self._roamer.widen()
            yield from self._polish(SLOWING)
            if self._best is not centre:
                break
        atlas.leader = self._best
        self._roamer.widen(0.25)
        return self._best is not centre

    def _exhaust(self, everything: Array) -> Search[bool]:
        """Evaluates the rest of a small space, where that at most doubles the cost. Returns whether none is left."""
        atlas = self._atlas
        left = np.count_nonzero(atlas.is_new(everything))
        if left and not (self._options.restarts and left <= min(atlas.oracle.remaining, max(atlas.oracle.nfev, CHEAP))):
            return False
        yield from evaluate_all(atlas, self._roamer, everything)
        return True

    def _set_out(self, is_away: bool) -> Search[None]:
        """From the best point with a wide radius again, or from the best of a few points anywhere."""
        atlas = self._atlas
        self._roamer.widen()
        atlas.leader = None if is_away else self._best
        if is_away:
            yield from atlas.evaluate(self._roamer.scatter(max(self._link.width, 4)))
            atlas.leader = atlas.leader or self._best
