"""Where a descent stands. Only this class moves the centre."""

from __future__ import annotations

import math

import numpy as np

from rtrdfo._types import Array
from rtrdfo.search.core.merit import Merit
from rtrdfo.search.core.noise import Noise
from rtrdfo.search.core.oracle import Oracle
from rtrdfo.search.core.outputs import Point
from rtrdfo.search.core.surrogate import Outcome, Proposal, Surrogate
from rtrdfo.search.core.trust_region import FIRST, TrustRegion
from rtrdfo.search.protocol import Iteration, Options
from rtrdfo.search.space.interior import Interior

EPS = float(np.finfo(float).eps)
HOPELESS = 1e-4  # a restart is given up when a step closes this little of its distance behind the best
CLEAR = 5.0  # errors by which one value must beat another to be more than luck


class State:
    def __init__(self, oracle: Oracle, options: Options, rng: np.random.Generator, centre: Point) -> None:
        self.oracle, self.options, self.rng, self.link = oracle, options, rng, oracle.link
        self.outputs, self.region = oracle.outputs, oracle.region
        self.interior = Interior(self.region)
        self.noise = Noise(self.outputs.size)
        self.first_value = centre.fun
        self.fullness = math.nan  # of the ball that made room for this iteration's probes
        self.restart(centre, None)

    def restart(self, point: Point, rival: Point | None) -> None:
        """Begin a descent. `rival` is the end of the best earlier one."""
        self.rival = rival
        self.merit, self.multipliers = Merit(self.outputs), np.zeros(self.outputs.constraints)
        self.walls: list[tuple[Array, float]] = []  # normal @ z <= limit, beyond which evaluations fail
        self.allows_for_noise = False
        self.value_at_last_end = math.inf  # where this descent last seemed over
        self.resume(point, FIRST)

    def resume(self, point: Point, radius: float) -> None:
        """Go on from a point, with no memory of the radius so far."""
        self._centre, self.trust = point, TrustRegion(radius)

    @property
    def centre(self) -> Point:
        return self._centre

    @property
    def radius(self) -> float:
        return self.trust.radius

    @property
    def error(self) -> float:
        """The error of the objective's value near the centre."""
        return max(self.noise.level, EPS * abs(self.centre.fun))

    @property
    def negligible(self) -> float:
        """A gain too small to pursue. A constant added to the objective must not raise it beyond the rounding."""
        fun = self.centre.fun
        behind = HOPELESS * (fun - self.rival.fun) if self.rival and not self.outputs.constraints else 0.0
        return max(self.options.ftol * min(abs(fun), abs(self.first_value - fun)), 2 * EPS * abs(fun), behind)

    @property
    def resolution(self) -> float:
        """A step too short to pursue."""
        sizes = self.region.size(self.centre.z)
        return max(self.options.xtol * min(1.0, float(sizes.min())), 4 * EPS * float(sizes.max()))

    @property
    def feasible(self) -> bool:
        return self.outputs.maxcv(self.centre.values) <= self.options.ctol

    @property
    def leeway(self) -> float:
        """What a point can gain by violating the nonlinear constraints as far as is tolerated."""
        return 2 * self.options.ctol * float(np.abs(self.multipliers).sum())

    def adopt(self, point: Point) -> bool:
        """Move the centre to a point if it is better."""
        if better := self.merit(point.values) < self.merit(self.centre.values):
            self._centre = point
        return better

    def revalue(self, values: Array) -> None:
        """Give the centre better estimates of its values."""
        self._centre = Point(self.centre.z, values)

    def take_offered(self) -> None:
        """Move to the best of any points that were evaluated elsewhere. One noisy value is no reason to."""
        for point in self.oracle.take_offered() if self.link.offered else ():
            is_better = point.fun < self.centre.fun - CLEAR * self.noise.level
            if is_better and self.outputs.maxcv(point.values) <= self.options.ctol:
                self._centre = point

    def change_units(self, factors: Array) -> None:
        """Go on in a region whose units are longer by these factors. Any z that is held elsewhere loses its meaning."""
        before, self.region = self.region.unit, self.region.rescaled(factors)
        self.interior = Interior(self.region)
        self.oracle.change_region(self.region)
        self._centre = Point(self.centre.z * before / self.region.unit, self.centre.values)

    def conclude(self, surrogate: Surrogate, proposal: Proposal, outcome: Outcome) -> None:
        """Accept or reject the step, update the radius, and record the iteration."""
        radius, has_moved = self.radius, outcome.point is not self.centre
        step = outcome.point.z - self.centre.z if has_moved else proposal.step
        length = norm(step if surrogate.metric is None else step / surrogate.metric)
        self.trust.update(surrogate, outcome, length, has_moved)
        self._centre = centre = outcome.point
        maxcv = self.outputs.maxcv(centre.values)
        ratio = outcome.ratio if math.isfinite(outcome.ratio) else math.nan
        fullness, self.fullness = self.fullness if math.isnan(proposal.fullness) else proposal.fullness, math.nan
        record = Iteration(self.oracle.nfev, centre.fun, maxcv, radius, proposal.dim, fullness, proposal.bound, ratio)
        self.link.iterations.append(record)


def norm(vector: Array) -> float:
    return math.sqrt(vector @ vector)
