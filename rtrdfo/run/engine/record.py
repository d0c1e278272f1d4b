"""All that has happened in a run: enough to show its history and its verdict, and to replay it."""

from __future__ import annotations

import hashlib
import math
from copy import copy
from dataclasses import dataclass, field
from struct import Struct
from typing import NamedTuple

import numpy as np

from rtrdfo._matrices import as_table
from rtrdfo._types import Array, Indices
from rtrdfo.run.engine.fit import Fit
from rtrdfo.run.engine.history import History
from rtrdfo.run.engine.points import LARGE, POINT_MEMORY, PointStore, Window
from rtrdfo.run.problem.fitting import Observed
from rtrdfo.run.problem.goal import Goal
from rtrdfo.run.problem.outputs import Layout
from rtrdfo.run.problem.ranges import NO_READING, Form, Ranges, Reading
from rtrdfo.run.problem.settings import Settings
from rtrdfo.run.problem.space import Space
from rtrdfo.run.problem.values import NO_VALUES
from rtrdfo.run.status import Status
from rtrdfo.search.protocol import FitJacobian, Iteration, JacobianRecord, Stop

TOLD, WARM = -1, -2  # in place of an index: a point told without having been asked for, and one of a warm start

Ticket = tuple[int, int]  # the batch and the place of a point that the search proposed


class Entry(NamedTuple):
    """One evaluation."""

    batch: int  # counted from 1; a point from elsewhere has the batch during which it came
    place: int
    fun: float  # the value that is minimized
    maxcv: float
    seconds: float
    fingerprint: float  # of the point; 0 where the run has no use for it
    arrival: int  # the batch during which the value came. If that is a later one, the search took it as data


FIELDS = len(Entry._fields)
ENTRY = Struct(f"<{FIELDS}d")


class Plan(NamedTuple):
    """What the search was told before it made this batch, and the following ones up to the next plan."""

    batch: int
    maxfev: int
    width: int
    fresh: bool  # a new search began here
    offered: tuple[int, ...] = ()  # and was offered these rows


class Best(NamedTuple):
    rank: tuple[float, ...]  # feasible before infeasible; a tie goes to the point proposed first, not finished first
    row: int
    x: Array
    maxcv: float


class Verdict(NamedTuple):
    """What the search had concluded when it made a batch, or stopped in its place."""

    batch: int
    stop: Stop | None
    converged: bool
    noise: float
    estimate: tuple[Array, float] | None
    maxfev: int
    terms: tuple[float, ...]  # the options that decide where a search ends, and that a resumed run may change
    floor: float | None = None  # a value below this withdraws the claim of convergence


@dataclass(frozen=True)
class Subject:
    """What a history needs to know of the problem."""

    n: int
    ctol: float
    goal: Goal = field(default_factory=Goal)
    names: tuple[str, ...] | None = None
    constraint_names: tuple[str, ...] | None = None
    bounds: tuple[Array, Array] | None = None
    constraint_limits: tuple[tuple[Array, Array], ...] = ()  # of each constraint's function
    observed: Observed | None = None
    space: Space | None = None

    @classmethod
    def of(cls, settings: Settings) -> Subject:
        problem = settings.problem
        names, constraint_names = (tuple(each or ()) for each in (settings.names, settings.constraint_names))
        limits = tuple((member.lower, member.upper) for member in settings.nonlinear)
        bounds = problem.lower, problem.upper
        return cls(
            problem.x0.size,
            settings.options.ctol,
            settings.goal,
            names or None,
            constraint_names or None,
            bounds,
            limits,
            settings.observed,
            settings.space,
        )


def fingerprint(x: Array) -> float:
    """53 bits of a hash, which a float holds exactly. Adding zero makes -0.0 and 0.0 alike."""
    digest = hashlib.blake2b((x + 0.0).astype("<f8", copy=False).data, digest_size=8).digest()
    return float(int.from_bytes(digest, "little") >> 11)


class Record:
    """Evaluations are numbered by rows, in the order in which their values arrived."""

    def __init__(self, subject: Subject) -> None:
        self.subject, self.n, self.ctol = subject, subject.n, subject.ctol
        self.entries = bytearray()  # packed, end to end
        self.vectors: dict[int, tuple[Array, Array]] = {}  # by row: the constraints' values and the outputs, if any
        self.form = Form()
        self.weights: Array | None = None  # on the violations of the limited values, for comparing them with `ctol`
        self.sizes: Array | None = None  # of the limited values. They are not stored, since a replay finds them again
        self.unweighed = 0  # leading rows from format 1, which stay feasible if they were so by `ctol` alone
        self.window, self.points = Window(self.n), PointStore(self.n)
        self.revised: list[int] = []  # rows whose points became known after they were recorded
        self.plans: list[Plan] = []
        self.iterations: list[tuple[int, Iteration]] = []  # each with the batch that followed it
        self.jacobian_records: dict[int, JacobianRecord] = {}  # of a fit, by the number of the iteration
        self.jacobian: FitJacobian | None = None  # of a fit, near the best point, as of its last result or its end
        self.best: Best | None = None
        self.verdict: Verdict | None = None
        self.halt: Status | None = None  # the run's, when it was last saved

    def __len__(self) -> int:
        return len(self.entries) // ENTRY.size

    def __getitem__(self, row: int) -> Entry:
        batch, place, fun, maxcv, seconds, key, arrival = ENTRY.unpack_from(self.entries, ENTRY.size * row)
        return Entry(int(batch), int(place), fun, maxcv, seconds, key, int(arrival))

    def column(self, field: str) -> Array:
        return np.frombuffer(self.entries, "<f8")[Entry._fields.index(field) :: FIELDS].astype(float)

    def reading(self, row: int) -> Reading:
        return self[row].fun, *self.vectors.get(row, (NO_VALUES, NO_VALUES))

    def rank(
        self, batch: int, place: int, reading: Reading, maxcv: float, ranges: Ranges, is_weighed: bool = True
    ) -> tuple[float, ...] | None:
        """The rank of an evaluation, if it is the best so far. The order is that of the search's `Ranking`."""
        best, fun = self.best, reading[0]
        if (best and not best.rank[0] and fun > best.rank[1]) or not (math.isfinite(fun) and math.isfinite(maxcv)):
            return None
        excess = ranges.violation(reading, self.weights) if is_weighed and maxcv and self.weights is not None else maxcv
        rank = (ranges.infeasibility(reading, self.sizes) if self.ctol < excess else 0.0, fun, batch, place)
        return rank if best is None or rank < best.rank else None

    def ranges(self) -> Ranges:
        return Ranges(self.subject.constraint_limits, self.subject.goal, self.form)

    def excess(self, row: int, ranges: Ranges) -> float:
        maxcv = self[row].maxcv
        is_weighed = self.weights is not None and 0 < maxcv < math.inf and row >= self.unweighed
        return ranges.violation(self.reading(row), self.weights) if is_weighed else maxcv

    def consider(self, row: int, x: Array, ranges: Ranges) -> None:
        """Make a recorded row the best, if it is."""
        entry = self[row]
        if rank := self.rank(entry.batch, entry.place, self.reading(row), entry.maxcv, ranges, row >= self.unweighed):
            self.best = Best(rank, row, x.copy(), entry.maxcv)

    def reweigh(self, weights: Array | None, sizes: Array | None) -> None:
        """Judge all violations by these, and choose the best again among the points that are known."""
        judged, ranges, window = copy(self), self.ranges(), self.window
        judged.weights, judged.sizes, judged.best = weights, sizes, None
        for row in range(len(self)):
            x = self.best.x if self.best and row == self.best.row else self.points.get(row)
            x = window.points[row] if x is None and row < window.kept else x
            if x is not None and not math.isnan(x[0]):
                judged.consider(row, x, ranges)
        self.weights, self.sizes, self.best = weights, sizes, judged.best

    def restore(self, row: int, x: Array) -> None:
        """Give an earlier row its point, if it lacks it."""
        if self.points.get(row) is None:
            self.window.keep(row, x)
            self.points.put(row, x)
            self.revised.append(row)

    def fill_window(self) -> None:
        """From the stored points, after loading."""
        self.window.expected = len(self)
        for row in range(min(len(self), self.window.room)):
            if (x := self.points.get(row)) is not None:
                self.window.keep(row, x)

    def lacking(self) -> list[int]:
        """The rows of a stored run whose points should be known, and are not."""
        return [row for row in range(len(self)) if row not in self.points.data] if self.n <= LARGE else []

    def order(self) -> Indices:
        """The rows in the order in which their points were proposed."""
        return np.lexsort((self.column("place"), self.column("batch")))

    def spare_residuals(self, row: int) -> None:
        """Let go of a row's residuals if they are past those that a result's history has room for."""
        if 8 * row * self.form.layout.size > POINT_MEMORY and row in self.vectors:
            self.vectors[row] = self.vectors[row][0], NO_VALUES

    def fit(self, order: Indices, memory: int) -> Fit | None:
        """With as many rows of residuals as that many bytes take."""
        subject, best, ranges = self.subject, self.best, self.ranges()
        if subject.goal.loss is None:
            return None
        (least,) = ranges.residuals([self.reading(best.row) if best else NO_READING])
        rows = order[: memory // max(8 * least.size, 1)].tolist()
        jacobian_records = tuple(
            each for number, each in sorted(self.jacobian_records.items()) if number < len(self.iterations)
        )
        residuals, cost = ranges.residuals(list(map(self.reading, rows))), self[best.row].fun if best else math.nan
        found = residuals, least, jacobian_records, subject.observed, self.n, cost, self.jacobian
        is_fixed = subject.bounds[0] == subject.bounds[1] if subject.bounds else np.False_
        return Fit(subject.goal.loss.name, *found, is_fixed)

    def history(self, x: Array | None = None, memory: int = POINT_MEMORY) -> History:
        """With the points of the window, unless others are given. `memory` is for the residuals of a fit."""
        subject, best, order = self.subject, self.best, self.order()
        fun, maxcv, seconds, place = (self.column(field)[order] for field in ("fun", "maxcv", "seconds", "place"))
        sizes, layout = self.form.sizes, Layout() if subject.goal.is_bare_fit else self.form.layout
        vectors = [self.vectors.get(row, (NO_VALUES, NO_VALUES)) for row in order.tolist()] if self.vectors else []
        constraints, outputs = (
            as_table([pair[i] for pair in vectors], columns)
            if vectors and columns
            else np.full((order.size, columns), np.nan)
            for i, columns in enumerate((sum(sizes or ()), layout.size))
        )
        ranges, count = self.ranges(), sum(sizes or ())
        excess = maxcv if self.weights is None else np.array([self.excess(row, ranges) for row in order.tolist()])
        sign = subject.goal.sign
        return History(
            fun=sign * fun,
            maxcv=maxcv,
            feasible=np.isfinite(fun) & (excess <= self.ctol),
            constraints=constraints,
            seconds=seconds,
            warm=place == WARM,
            x=self.window.leading(order) if x is None else x,
            best=None if best is None else int(np.argmax(order == best.row)),
            best_x=None if best is None else best.x.copy(),
            iterations=tuple(each._replace(fun=-each.fun) if sign < 0 else each for _, each in self.iterations),
            outputs=layout.unpack(outputs),
            objective=subject.goal.objective,
            maximize=subject.goal.maximize,
            limits=dict(subject.goal.limits),
            names=subject.names,
            bounds=subject.bounds,
            constraint_names=subject.constraint_names,
            constraint_limits=(ranges.lower[:count], ranges.upper[:count])
            if subject.constraint_limits and sizes
            else None,
            fit=self.fit(order, memory),
            space=subject.space,
        )
