"""What the parts of the loop hand to each other."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from rtrdfo._types import Array, Matrix
from rtrdfo.search.core.merit import Merit
from rtrdfo.search.core.oracle import HUGE, Oracle, Point
from rtrdfo.search.protocol import Iteration, Options, Reason, Search, Stop

EPS = float(np.finfo(float).eps)
HOPELESS = 1e-4  # a restart is given up when a step closes this little of its distance behind the best
FARTHEST = 1e30  # units
POOR, GOOD = 0.1, 0.7  # ratios of actual to predicted decrease


@dataclass
class Surrogate:
    """The model ``slopes[0] @ s + s @ Q @ s`` of the change from the centre, with a row of slopes a constraint."""

    slopes: Array
    Q: Matrix  # half the Hessian of the Lagrangian, or None for a linear model
    metric: Array | None = None  # the trust region is |s / metric| <= radius
    bends: Callable[[Array], Array] | None = None  # the constraints' second-order terms along a step, if known
    basis: Array | None = None  # orthonormal rows that span all that was probed; Q is then in their coordinates
    directions: Sequence[Array] = ()  # other promising steps, for refinement
    weights: Array = field(default_factory=lambda: np.ones(1))  # of the norm in which they are compared
    dear: bool = True  # it cost many evaluations, so that its step deserves refinement
    blur: float = 0.0  # a smaller gain is lost in the noise of single values


class Proposal(NamedTuple):
    """A lifted and checked solution of the subproblem."""

    step: Array
    gain: float  # the predicted decrease of the merit
    slope: float  # the merit's derivative along the step
    dim: int
    fullness: float
    bound: float
    correct: Callable[[Array], Array] | None = None  # the step again, given the constraints' second-order terms


class Outcome(NamedTuple):
    point: Point  # the best that was tried, or the centre
    gain: float  # in the merit; not positive if no trial was better
    ratio: float  # of the step as proposed
    failure: Array | None = None  # a failed point that kept the step from going further


class Fitter(Protocol):
    """A way to buy and fit surrogates."""

    def fit(self, state: State) -> Search[Surrogate]: ...

    def review(self, state: State, proposal: Proposal, outcome: Outcome) -> Search[Fitter | Stop]:
        """Learn from a step. Returns the fitter to go on with, usually itself, or why the descent is over."""


@dataclass
class State:
    oracle: Oracle
    options: Options
    rng: np.random.Generator
    centre: Point
    radius: float = 1.0
    noise: float = 0.0  # the measured error of a value near the centre, if above rounding
    random: bool = False  # whether that error differs between evaluations of one point
    walls: list[tuple[Array, float]] = field(default_factory=list)  # normal @ z <= limit, beyond which evaluations fail
    fullness: float = math.nan  # of the ball that made room for this iteration's probes
    rival: Point | None = None  # the end of the best earlier descent
    probed: bool = False  # whether this descent has allowed for noise
    looked: float = math.inf  # the value at which it last seemed over

    def __post_init__(self) -> None:
        self.region, self.link = self.oracle.region, self.oracle.link
        self.constraints = self.centre.values.size - 1
        self.merit = Merit(self.oracle, self.constraints)
        self.multipliers = np.zeros(self.constraints)
        self.first = self.centre.fun

    @property
    def error(self) -> float:
        """The error of a value near the centre."""
        return max(self.noise, EPS * abs(self.centre.fun))

    @property
    def negligible(self) -> float:
        """A gain too small to pursue. A constant added to the objective must not raise it beyond the rounding."""
        fun = self.centre.fun
        behind = HOPELESS * (fun - self.rival.fun) if self.rival and not self.constraints else 0.0
        return max(self.options.ftol * min(abs(fun), abs(self.first - fun)), 2 * EPS * abs(fun), behind)

    @property
    def resolution(self) -> float:
        """A step too short to pursue."""
        sizes = self.region.size(self.centre.z)
        return max(self.options.xtol * min(1.0, float(sizes.min())), 4 * EPS * float(sizes.max()))

    @property
    def feasible(self) -> bool:
        return self.oracle.maxcv(self.centre.values) <= self.options.ctol

    @property
    def leeway(self) -> float:
        """What a point can gain by violating the nonlinear constraints as far as is tolerated."""
        return 2 * self.options.ctol * float(np.abs(self.multipliers).sum())

    def adopt(self, point: Point) -> bool:
        """Move the centre to a point if it is better."""
        if better := self.merit(point.values) < self.merit(self.centre.values):
            self.centre = point
        return better

    def take_offered(self) -> None:
        """Move to the best of any points that were evaluated elsewhere. One noisy value is no reason to."""
        for point in self.oracle.take_offered() if self.link.offered else ():
            if point.fun < self.centre.fun - 5 * self.noise and self.oracle.maxcv(point.values) <= self.options.ctol:
                self.centre = point

    def restart(self, point: Point, rival: Point) -> None:
        self.centre, self.rival, self.radius, self.walls = point, rival, 1.0, []
        self.probed, self.looked = False, math.inf
        self.merit, self.multipliers = Merit(self.oracle, self.constraints), np.zeros(self.constraints)

    def reason_to_abandon(self) -> Stop | None:
        z, fun = self.centre.z, self.centre.fun
        if fun < -HUGE or np.abs(z).max() > FARTHEST:
            return Stop(Reason.UNBOUNDED)
        if self.rival and fun >= self.rival.fun and np.abs(z - self.rival.z).max() < 1e-2:
            self.centre = self.rival
            return Stop(Reason.CONVERGED)
        return None

    def conclude(self, surrogate: Surrogate, proposal: Proposal, outcome: Outcome) -> None:
        """Accept or reject the step, update the radius, and record the iteration."""
        radius, moved = self.radius, outcome.point is not self.centre
        step = outcome.point.z - self.centre.z if moved else proposal.step
        length = norm(step if surrogate.metric is None else step / surrogate.metric)
        if surrogate.dear and moved:
            # The search along the step has found its right length. A model with curvature is trusted well beyond it.
            self.radius = max(radius / 4, 2 * length) if surrogate.Q is None else max(radius / 2, 10 * length)
        elif outcome.ratio > POOR:
            self.radius = max(radius / 2, 2 * length if outcome.ratio > GOOD else length)
        else:
            self.radius = max(0.6 * min(length, radius), radius / 10)
        self.centre = centre = outcome.point
        maxcv = self.oracle.maxcv(centre.values)
        ratio = outcome.ratio if math.isfinite(outcome.ratio) else math.nan
        fullness, self.fullness = self.fullness if math.isnan(proposal.fullness) else proposal.fullness, math.nan
        record = Iteration(self.oracle.nfev, centre.fun, maxcv, radius, proposal.dim, fullness, proposal.bound, ratio)
        self.link.iterations.append(record)


def norm(vector: Array) -> float:
    return math.sqrt(vector @ vector)
