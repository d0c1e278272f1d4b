"""Where a descent stands. Only this class moves the centre."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

import numpy as np

from rtrdfo._matrices import stack
from rtrdfo._types import Array, Mask, Matrix
from rtrdfo.search.local.evaluator import Evaluator
from rtrdfo.search.local.merit import Merit
from rtrdfo.search.local.noise_level import Noise
from rtrdfo.search.local.surrogate import Outcome, Proposal, Surrogate
from rtrdfo.search.local.trust_region import FIRST, TrustRegion
from rtrdfo.search.problem.interior import Interior
from rtrdfo.search.problem.objective import FitObjective, Objective
from rtrdfo.search.problem.outputs import CONSTRAINTS, Outputs, Point
from rtrdfo.search.problem.region import Region
from rtrdfo.search.protocol import Iteration, Options, Purchase, Slopes

EPS = float(np.finfo(float).eps)
MAX_DENSE_SIZE = 200  # variables up to which a full n-by-n matrix is cheap to factor
HOPELESS = 1e-4  # a restart is given up when a step closes this little of its distance behind the best
SMALLEST = 1e-4  # units; a variable that ends below this is on its way to zero
FAR = 100.0  # units from zero, beyond which the spacing of floats adds to the error of a value
SIZE = 0.03  # units over which a constraint's change counts as its size, where its value is near its limit
SAME = 1e-6  # of the whole decrease: two descents that end this close in value found one minimum
BACK_OFF, UNSURE = 2.0, 3.0  # standard errors: by which steps stay inside a noisy limit, and of a violation that counts
LINE_SEARCH_COST = 3  # evaluations that a step by finite differences takes beside its gradient
CLEAR = 5.0  # errors by which one value must beat another to be more than luck


SUM_ROUNDING = 1e-13  # of a constraint's size: what a long sum, and steps that must land on it, can be held to
MIN_SPARE_RADIUS = 1e-5  # a descent with a smaller radius is about to end, and a point elsewhere is of more use


class State:
    """Holds the centre, the radius and the merit of a descent, and what its restarts inherit: scales and noise."""

    def __init__(
        self, evaluator: Evaluator, options: Options, rng: np.random.Generator, centre: Point, first_value: float
    ) -> None:
        """`first_value` is a value from the beginning of the search, from which the whole reduction is counted."""
        self.evaluator, self.options, self.rng, self.first_value = evaluator, options, rng, first_value
        self.archive, self.outputs, self.region = evaluator.archive, evaluator.archive.outputs, evaluator.region
        self.objective = FitObjective(options.loss, self.outputs) if options.loss else Objective()
        self.purchase: Purchase | None = None  # of the Jacobian of this iteration, in a fit
        self.jacobian: Callable[[], Slopes] | None = None  # gives that Jacobian in the user's variables
        self.interior = Interior(self.region)
        self.noise = Noise(self.outputs.size)
        self._allowance: Array | float = 0.0  # the violation of each constraint that its noise could explain
        self.has_checked_units = False  # all of them
        self._knows_sizes = self._has_answer = self._has_changed_units = False
        self.is_kinked = False  # the function has shown a kink that held up a descent
        self.barriers = np.zeros(self.outputs.constraints, bool)  # inequalities just beyond which evaluations fail
        self.fullness = math.nan  # of the ball that made room for this iteration's probes
        self.restart(centre, None)

    def restart(self, point: Point, rival: Point | None) -> None:
        """Begin a descent. `rival` is the end of the best earlier one."""
        self.rival = rival
        self.merit, self.multipliers = Merit(self.outputs), np.zeros(self.outputs.constraints)
        self.walls: list[tuple[Array, float]] = []  # normal @ z <= limit, beyond which evaluations fail
        self.allows_for_noise = False
        self._rounding = 0.0  # the change of the value over the size of z, of which floats resolve only EPS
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
    def width(self) -> int:
        return self.archive.budget.width

    @property
    def has_stated_unit(self) -> Mask:
        """For each variable, whether the user gave its unit, by a box or a scale, and no descent has refuted it."""
        return (self.region.is_boxed | (self.options.scale is not None)) & (not self._has_changed_units)

    @property
    def limits(self) -> Array:
        """The value of each constraint's output at which the constraint is zero."""
        return np.zeros(self.outputs.constraints) if self.archive.limits is None else self.archive.limits

    @property
    def gradient_step_cost(self) -> int:
        """The evaluations that one step by finite differences takes."""
        return self.region.dimension + LINE_SEARCH_COST

    @property
    def drop(self) -> float:
        """How far the value is from the first."""
        return abs(self.first_value - self.centre.fun)

    @property
    def error(self) -> float:
        """The error of the objective's value near the centre."""
        return max(self.noise.level, EPS * (abs(self.centre.fun) + self._rounding))

    @property
    def negligible(self) -> float:
        """A gain too small to pursue. A constant added to the objective must not raise it beyond the rounding."""
        fun = self.centre.fun
        behind = HOPELESS * (fun - self.rival.fun) if self.rival and not self.outputs.constraints else 0.0
        return max(self.options.ftol * min(abs(fun), self.drop), 2 * EPS * abs(fun), behind)

    @property
    def resolution(self) -> float:
        """A step too short to pursue."""
        # Variables that end far smaller than their units are wanted to some digits of their own.
        largest = float(np.abs(self.centre.z).max())
        return max(self.options.xtol * min(max(largest, SMALLEST), 1.0), 4 * EPS * largest)

    @property
    def feasible(self) -> bool:
        return self.violation(self.centre) <= self.options.ctol

    @property
    def leeway(self) -> float:
        """What a point can gain by violating the nonlinear constraints as far as is tolerated."""
        return 2 * self.options.ctol * float(np.sum(np.abs(self.multipliers) / self.archive.ranking.strictness))

    def margin(self, point: Point) -> float:
        """A difference from this point's value that is too small to tell two minima apart."""
        drop = abs(self.first_value - point.fun)
        share = max(SAME, 10 * self.options.xtol, self.options.ftol)
        return max(share * min(drop, max(abs(point.fun), 1e-3 * drop)), CLEAR * self.error, self.leeway)

    def violation(self, point: Point) -> float:
        """The largest weighted violation that noise does not explain."""
        return float(self.archive.ranking.violation(point.values, self._allowance))

    @property
    def is_ahead(self) -> bool:
        """Whether the centre is clearly better than the end of every earlier descent."""
        rival = self.rival
        return rival is None or self.archive.ranking.lead(self.centre.values, rival.values, self.margin(rival)) > 0

    def adopt(self, point: Point) -> bool:
        """Move the centre to a point if it is better."""
        if better := self.merit(point.values) < self.merit(self.centre.values):
            self._centre = point
        return better

    def adopt_within_walls(self, points: Iterable[Point]) -> None:
        """A centre beyond a wall would carry the wall with it, and creep."""
        for point in points:
            if all(normal @ point.z <= limit for normal, limit in self.walls):
                self.adopt(point)

    def inequalities(self, z: Array) -> tuple[Matrix, Array]:
        """The rows of the region and then the walls, and the distance from z to each."""
        rows = stack([self.region.rows, *(normal[None] for normal, _ in self.walls)])
        to_walls = [max(limit - float(normal @ z), 0.0) for normal, limit in self.walls]
        return rows, np.append(self.region.slack(z), to_walls)

    def revalue(self, values: Array, residuals: Array | None = None) -> None:
        """Give the centre better estimates of its values."""
        self._centre = Point(self.centre.z, values, self.centre.residuals if residuals is None else residuals)

    def allow_for(self, errors: Array) -> None:
        """Take the standard errors of the centre's values. Its inequalities are tightened, so as to hold in truth."""
        errors = errors[CONSTRAINTS]
        self._allowance = UNSURE * errors
        self.revalue(self.centre.values + Outputs.join(0.0, BACK_OFF * errors * self.outputs.is_inequality))

    def publish(self, estimate: float) -> None:
        """Make the centre the answer of a noisy run, unless it is infeasible and an earlier one was not."""
        if self.feasible or not self._has_answer:
            self.archive.publish(estimate=(self.region.to_user(self.centre.z), estimate))
            self._has_answer = self.feasible

    def publish_jacobian(self) -> None:
        """Make the latest Jacobian that of the answer, if the centre is near the answer."""
        if self.jacobian and self.is_ahead and (self.archive.is_leading or self.options.noisy):
            self.archive.publish(jacobian=self.jacobian)

    def spare_point(self, rng: np.random.Generator) -> Array:
        return spare_point(self.region, self.centre.z, self.radius, rng)

    def take_offered(self) -> None:
        """Move to the best of any points that were evaluated elsewhere. One noisy value is no reason to."""
        point, self.archive.best_offer = self.evaluator.locate(self.archive.best_offer), None
        is_better = point and point.fun < self.centre.fun - CLEAR * self.noise.level
        if point and is_better and self.violation(point) <= self.options.ctol:
            self._centre = point

    def learn_constraint_sizes(self, jacobian: Array) -> None:
        """From their first gradients. A small one must hold to `ctol` of its size, and a huge one to its rounding."""
        ctol = self.options.ctol
        if not self._knows_sizes and 0 < ctol <= Options.ctol:  # a looser one was chosen in their own units
            sizes = np.maximum(SIZE * np.linalg.norm(jacobian, axis=1), np.abs(self.centre.constraints))
            tolerances = np.maximum(ctol * np.minimum(sizes, 1.0), SUM_ROUNDING * sizes)
            self.archive.reweigh(np.where(tolerances > 0, ctol / tolerances, 1.0))
        self._knows_sizes = True

    def change_units(self, factors: Array) -> None:
        """Go on in a region whose units are longer by these factors. Any z that is held elsewhere loses its meaning."""
        before, self.region = self.region.unit, self.region.rescaled(factors)
        self.interior = Interior(self.region)
        self.evaluator.region = self.region
        factors = before / self.region.unit
        self.noise.forget()
        self._knows_sizes, self._has_changed_units = False, True
        self.restart(self.centre.scaled(factors), self.rival and self.rival.scaled(factors))

    def conclude(self, surrogate: Surrogate, proposal: Proposal, outcome: Outcome) -> None:
        """Accept or reject the step, update the radius, and record the iteration."""
        radius, has_moved = self.radius, outcome.point is not self.centre
        step = outcome.point.z - self.centre.z if has_moved else proposal.step
        length = surrogate.length(step)
        self.trust.update(surrogate, outcome, length, has_moved)
        self._centre = centre = outcome.point
        self.merit.is_fixed = self.merit.is_fixed and self.evaluator.best is None
        self.noise.weigh(self.multipliers)
        self._rounding = norm(surrogate.gradient * centre.z) if np.abs(centre.z).max() > FAR else 0.0
        maxcv = self.outputs.maxcv(centre.values)
        ratio = outcome.ratio if math.isfinite(outcome.ratio) else math.nan
        fullness, self.fullness = self.fullness if math.isnan(proposal.fullness) else proposal.fullness, math.nan
        record = Iteration(self.archive.nfev, centre.fun, maxcv, radius, proposal.dim, fullness, proposal.bound, ratio)
        self.archive.log(record, self.purchase)
        self.purchase = None
        self.publish_jacobian()


def spare_point(region: Region, z: Array, radius: float, rng: np.random.Generator) -> Array:
    """For an idle worker: a point in the trust region, where it serves an interpolation and may itself be better."""
    is_ending = radius <= MIN_SPARE_RADIUS
    length = MIN_SPARE_RADIUS ** rng.random() if is_ending else min(radius, math.sqrt(region.n)) * rng.uniform(0.3, 1.0)
    step = region.hull.tangent(rng.standard_normal(region.n))
    return region.polyhedron.enforce(region.to_user(region.move(z, length / (norm(step) or 1.0) * step))[None])[0]


def norm(vector: Array) -> float:
    return math.sqrt(vector @ vector)
