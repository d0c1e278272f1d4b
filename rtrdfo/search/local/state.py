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
from rtrdfo.search.local.trust_region import INITIAL_RADIUS, TrustRegion
from rtrdfo.search.problem.interior import Interior
from rtrdfo.search.problem.objective import FitObjective, Objective
from rtrdfo.search.problem.outputs import CONSTRAINTS, Outputs, Point
from rtrdfo.search.problem.region import Region
from rtrdfo.search.protocol import FitJacobian, Iteration, JacobianRecord, Options

EPS = float(np.finfo(float).eps)
MAX_DENSE_SIZE = 200  # variables up to which a full n-by-n matrix is cheap to factor
MIN_CATCH_UP = 1e-4  # a restart is given up when a step closes this little of its distance behind the incumbent
MIN_VARIABLE_SIZE = 1e-4  # units; a variable that ends below this is on its way to zero
FAR_FROM_ZERO = 100.0  # units, beyond which the spacing of floats adds to the error of a value
CONSTRAINT_SIZE_STEP = 0.03  # units over which a constraint's change counts as its size, where it is near its limit
SAME_MINIMUM = 1e-6  # of the whole reduction: two descents that end this close in value found one minimum
BACK_OFF_ERRORS = 2.0  # standard errors by which steps stay inside a noisy limit
VIOLATION_ERRORS = 3.0  # standard errors from which a noisy violation counts
LINE_SEARCH_COST = 3  # evaluations that a step by finite differences takes beside its gradient
SIGNIFICANT_ERRORS = 5.0  # by which one value must beat another for the difference to be more than chance


SUM_ROUNDING = 1e-13  # of a constraint's size: what a long sum, and steps that must land on it, can be held to
MIN_SPARE_RADIUS = 1e-5  # a descent with a smaller radius is about to end, and a point elsewhere is of more use


class State:
    """Holds the centre, the radius and the merit of a descent, and what its restarts inherit: scales and noise."""

    def __init__(
        self, evaluator: Evaluator, options: Options, rng: np.random.Generator, centre: Point, first_value: float
    ) -> None:
        """`first_value` is a value from the beginning of the search, from which the whole reduction is counted."""
        self.evaluator = evaluator
        self.options = options
        self.rng = rng
        self.first_value = first_value
        self.archive = evaluator.archive
        self.outputs = evaluator.archive.outputs
        self.region = evaluator.region
        self.objective = FitObjective(options.loss, self.outputs) if options.loss else Objective()
        self.jacobian_record: JacobianRecord | None = None  # of the Jacobian of this iteration, in a fit
        self.jacobian: Callable[[], FitJacobian] | None = None  # gives that Jacobian in the user's variables
        self.interior = Interior(self.region)
        self.noise = Noise(self.outputs.size)
        self._allowance: Array | float = 0.0  # the violation of each constraint that its noise could explain
        self.has_checked_scales = False  # all of them
        self._knows_sizes = self._has_answer = self._has_changed_scales = False
        self.is_kinked = False  # the function has shown a kink that held up a descent
        self.unrelaxable = np.zeros(self.outputs.constraints, bool)  # inequalities just beyond which evaluations fail
        self.fullness = math.nan  # of the ball that made room for this iteration's probes
        self.restart(centre, None)

    def restart(self, point: Point, incumbent: Point | None) -> None:
        """Begin a descent. `incumbent` is the end of the best earlier one."""
        self.incumbent = incumbent
        self.merit = Merit(self.outputs)
        self.multipliers = np.zeros(self.outputs.constraints)
        self.hidden_rows: list[tuple[Array, float]] = []  # normal @ z <= limit, beyond which evaluations fail
        self.allows_for_noise = False
        self._rounding = 0.0  # the change of the value over the size of z, of which floats resolve only EPS
        self.resume(point, INITIAL_RADIUS)

    def resume(self, point: Point, radius: float) -> None:
        """Go on from a point, with no memory of the radius so far."""
        self._centre = point
        self.trust = TrustRegion(radius)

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
    def has_stated_scale(self) -> Mask:
        """For each variable, whether the user gave its scale, by a box or by `scale`, and no descent has refuted it."""
        return (self.region.is_boxed | (self.options.scale is not None)) & (not self._has_changed_scales)

    @property
    def limits(self) -> Array:
        """The value of each constraint's output at which the constraint is zero."""
        return np.zeros(self.outputs.constraints) if self.archive.limits is None else self.archive.limits

    @property
    def gradient_step_cost(self) -> int:
        """The evaluations that one step by finite differences takes."""
        return self.region.dimension + LINE_SEARCH_COST

    @property
    def total_reduction(self) -> float:
        """How far the value is from the first."""
        return abs(self.first_value - self.centre.fun)

    @property
    def error(self) -> float:
        """The error of the objective's value near the centre."""
        return max(self.noise.level, EPS * (abs(self.centre.fun) + self._rounding))

    @property
    def negligible(self) -> float:
        """A reduction too small to pursue. A constant added to the objective must not raise it beyond the rounding."""
        fun = self.centre.fun
        behind = MIN_CATCH_UP * (fun - self.incumbent.fun) if self.incumbent and not self.outputs.constraints else 0.0
        return max(self.options.ftol * min(abs(fun), self.total_reduction), 2 * EPS * abs(fun), behind)

    @property
    def resolution(self) -> float:
        """A step too short to pursue."""
        # Variables that end far smaller than their units are wanted to some digits of their own.
        largest = float(np.abs(self.centre.z).max())
        return max(self.options.xtol * min(max(largest, MIN_VARIABLE_SIZE), 1.0), 4 * EPS * largest)

    @property
    def feasible(self) -> bool:
        return self.violation(self.centre) <= self.options.ctol

    @property
    def tolerated_reduction(self) -> float:
        """By how much the objective can fall through violations of the nonlinear constraints that are tolerated."""
        return 2 * self.options.ctol * float(np.sum(np.abs(self.multipliers) / self.archive.ranking.strictness))

    def margin(self, point: Point) -> float:
        """A difference from this point's value that is too small to tell two minima apart."""
        total_reduction = abs(self.first_value - point.fun)
        share = max(SAME_MINIMUM, 10 * self.options.xtol, self.options.ftol)
        return max(
            share * min(total_reduction, max(abs(point.fun), 1e-3 * total_reduction)),
            SIGNIFICANT_ERRORS * self.error,
            self.tolerated_reduction,
        )

    def violation(self, point: Point) -> float:
        """The largest weighted violation that noise does not explain."""
        return float(self.archive.ranking.violation(point.values, self._allowance))

    @property
    def is_ahead(self) -> bool:
        """Whether the centre is clearly better than the end of every earlier descent."""
        incumbent = self.incumbent
        return (
            incumbent is None
            or self.archive.ranking.lead(self.centre.values, incumbent.values, self.margin(incumbent)) > 0
        )

    def adopt(self, point: Point) -> bool:
        """Move the centre to a point if it is better."""
        if better := self.merit(point.values) < self.merit(self.centre.values):
            self._centre = point
        return better

    def adopt_if_allowed(self, points: Iterable[Point]) -> None:
        """A centre beyond a hidden constraint would move that constraint with it, a little at each step."""
        for point in points:
            if all(normal @ point.z <= limit for normal, limit in self.hidden_rows):
                self.adopt(point)

    def inequalities(self, z: Array) -> tuple[Matrix, Array]:
        """The rows of the region and then the hidden constraints, and the distance from z to each."""
        rows = stack([self.region.rows, *(normal[None] for normal, _ in self.hidden_rows)])
        to_hidden_rows = [max(limit - float(normal @ z), 0.0) for normal, limit in self.hidden_rows]
        return rows, np.append(self.region.slack(z), to_hidden_rows)

    def revalue(self, values: Array, residuals: Array | None = None) -> None:
        """Give the centre better estimates of its values."""
        self._centre = Point(self.centre.z, values, self.centre.residuals if residuals is None else residuals)

    def allow_for(self, errors: Array) -> None:
        """Take the standard errors of the centre's values. Its inequalities are tightened, so as to hold in truth."""
        errors = errors[CONSTRAINTS]
        self._allowance = VIOLATION_ERRORS * errors
        self.revalue(self.centre.values + Outputs.join(0.0, BACK_OFF_ERRORS * errors * self.outputs.is_inequality))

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
        point = self.evaluator.locate(self.archive.best_offer)
        self.archive.best_offer = None
        is_better = point and point.fun < self.centre.fun - SIGNIFICANT_ERRORS * self.noise.level
        if point and is_better and self.violation(point) <= self.options.ctol:
            self._centre = point

    def learn_constraint_sizes(self, jacobian: Array) -> None:
        """From their gradients. A small one must hold to `ctol` of its size, and a huge one to its rounding."""
        ctol = self.options.ctol
        if not self._knows_sizes and 0 < ctol <= Options.ctol:  # a looser one was chosen in their own units
            sizes = np.maximum(CONSTRAINT_SIZE_STEP * np.linalg.norm(jacobian, axis=1), np.abs(self.centre.constraints))
            tolerances = np.maximum(ctol * np.minimum(sizes, 1.0), SUM_ROUNDING * sizes)
            self.archive.reweigh(np.where(tolerances > 0, ctol / tolerances, 1.0))
        self._knows_sizes = True

    def change_scales(self, factors: Array) -> None:
        """Go on in a region whose scales are longer by these factors. Any z held elsewhere loses its meaning."""
        before = self.region.scale
        self.region = self.region.rescaled(factors)
        self.interior = Interior(self.region)
        self.evaluator.region = self.region
        factors = before / self.region.scale
        self.noise.forget()
        self._knows_sizes = False
        self._has_changed_scales = True
        self.restart(self.centre.scaled(factors), self.incumbent and self.incumbent.scaled(factors))

    def conclude(self, surrogate: Surrogate, proposal: Proposal, outcome: Outcome) -> None:
        """Accept or reject the step, update the radius, and record the iteration."""
        radius = self.radius
        has_moved = outcome.point is not self.centre
        step = outcome.point.z - self.centre.z if has_moved else proposal.step
        length = surrogate.length(step)
        self.trust.update(surrogate, outcome, length, has_moved)
        self._centre = centre = outcome.point
        self.merit.is_fixed = self.merit.is_fixed and self.evaluator.best is None
        self.noise.weigh(self.multipliers)
        self._rounding = norm(surrogate.gradient * centre.z) if np.abs(centre.z).max() > FAR_FROM_ZERO else 0.0
        maxcv = self.outputs.maxcv(centre.values)
        ratio = outcome.ratio if math.isfinite(outcome.ratio) else math.nan
        fullness = self.fullness if math.isnan(proposal.fullness) else proposal.fullness
        self.fullness = math.nan
        record = Iteration(self.archive.nfev, centre.fun, maxcv, radius, proposal.dim, fullness, proposal.bound, ratio)
        self.archive.log(record, self.jacobian_record)
        self.jacobian_record = None
        self.publish_jacobian()


def spare_point(region: Region, z: Array, radius: float, rng: np.random.Generator) -> Array:
    """For an idle worker: a point in the trust region, where it serves an interpolation and may itself be better."""
    is_ending = radius <= MIN_SPARE_RADIUS
    length = MIN_SPARE_RADIUS ** rng.random() if is_ending else min(radius, math.sqrt(region.n)) * rng.uniform(0.3, 1.0)
    step = region.hull.tangent(rng.standard_normal(region.n))
    return region.polyhedron.enforce(region.to_user(region.move(z, length / (norm(step) or 1.0) * step))[None])[0]


def norm(vector: Array) -> float:
    return math.sqrt(vector @ vector)
