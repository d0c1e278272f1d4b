"""The nearest point of a polyhedron, or the proof that it has none."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from rtrdfo._checks import as_vector
from rtrdfo._matrices import stack
from rtrdfo._types import Array, Matrix
from rtrdfo.lp._arguments import Bounds, from_inequalities
from rtrdfo.lp._duals import first_certificate, repairs
from rtrdfo.lp._highs import simplex
from rtrdfo.lp._newton import dual_newton
from rtrdfo.lp._polyhedron import TOLERANCE, Answer, Polyhedron
from rtrdfo.lp._singletons import Folded
from rtrdfo.lp._solvers import ACTIVE_SET_VARIABLES, active_set, interior_point, least_distance

_ROUNDS = 5  # each round of refinement gains at least six digits
_ACCURACY = 1e-12  # asked of a solver, relative to the largest violation
_FAR = 1e8  # times the largest violation: limits beyond it are left to the next round, since they upset Clarabel


@dataclass(frozen=True, eq=False)
class Nearest:
    """The nearest point `x`, or else a `certificate` with one multiplier for each row of A and then of A_eq.

    `exact` is False if the rows were too ill-conditioned to project onto. Then x is feasible, but not the nearest.
    """

    x: Array | None
    certificate: Array | None = None
    exact: bool = True

    @property
    def feasible(self) -> bool:
        return self.x is not None


def nearest_point(
    x: ArrayLike,
    A: Matrix,
    b: ArrayLike | None,
    *,
    A_eq: Matrix = None,
    b_eq: ArrayLike | None = None,
    bounds: Bounds = None,
) -> Nearest:
    """Project x onto ``A x <= b, A_eq x = b_eq, lower <= x <= upper``.

    The answer meets the bounds exactly, and each row to 1e-12 of ``|row|·|x| + |b|``. A point that does so already
    comes back unchanged.
    """
    start = as_vector("x", x)
    return nearest(from_inequalities(A, b, A_eq, b_eq, bounds, start.size), start)


def nearest(region: Polyhedron, start: Array) -> Nearest:
    if region.contains(start):
        return Nearest(start.copy())
    if (answer := project(region, start)) is not None:
        return answer
    witness = decide(region, start)
    if witness.x is None:
        return witness
    return project(region, start, witness.x) or replace(witness, exact=False)


def project(region: Polyhedron, start: Array, witness: Array | None = None) -> Nearest | None:
    """The checked projection of `start`, or a checked certificate, or None if the quick solvers find neither.

    A `witness`, which meets the rows only to rounding, shows how they must move to have a common point.
    """
    folded = Folded(region.compact())
    answer = _refine(folded.region, start, None if witness is None else folded.region.clip(witness))
    if answer.status == "optimal":
        return Nearest(answer.x)
    if witness is not None:
        with suppress(ArithmeticError):
            if (x := decide(region, answer.x).x) is not None:
                return Nearest(x, exact=False)
    elif (
        answer.status == "infeasible" and (certificate := region.certificate_from(folded.unfold(answer.y))) is not None
    ):
        return Nearest(None, certificate)
    return None


def _refine(region: Polyhedron, start: Array, witness: Array | None) -> Answer:
    """Each round projects the last answer again, at the scale of what it still violates."""
    size = np.abs(start).max()
    x = start
    for _ in range(_ROUNDS):
        inside = region.clip(x)
        if region.contains(inside, size):
            return Answer("optimal", inside)
        unit = max(region.violations(inside).max(), np.abs(x - inside).max())
        local = region.around(x, unit)
        if witness is not None:
            reached = local.matrix @ (witness - x) / unit
            local = replace(local, rhs=np.where(local.equal, reached, np.maximum(local.rhs, reached)))
        # Shifting the rows has rounded them, so those through one vertex may no longer meet.
        rounding = TOLERANCE / 100 * region.scales(x, size) / unit
        loose = replace(local, rhs=local.rhs + np.where(local.equal, 0, rounding) * (x is not start))
        answer = _least_norm(loose, max(_ACCURACY, rounding[region.violations(inside).argmax()]), witness is not None)
        if answer.status == "infeasible":
            return Answer("infeasible", x, region.tidy(answer.y / region.norms))
        # Parallel rows, once rounded, meet far away. So a long step waits until a certificate has been sought.
        if answer.status != "optimal" or (witness is None and np.abs(answer.x).max() > _FAR):
            break
        x = _snap(region, local, x + unit * answer.x, answer.x)
    return Answer("failed", x)


def decide(region: Polyhedron, start: Array) -> Nearest:
    """Any point of the region, or a certificate, from the linear program that minimizes the largest violation."""
    x = region.clip(start)
    for _ in range(_ROUNDS):
        if region.contains(x, np.abs(start).max()):
            return Nearest(x)
        unit = region.violations(x).max()
        local = region.around(x, unit)
        answer = _least_violation(local, TOLERANCE / 4 * region.scales(x) / unit)
        if answer.status != "optimal":
            break
        candidates = (y / region.norms for y in repairs(local, answer.y, strict=False))
        if (certificate := first_certificate(region, candidates)) is not None:
            return Nearest(None, certificate)
        x = region.clip(x + unit * answer.x)
    raise ArithmeticError("the constraints are too ill-conditioned to find a solution or rule one out; rescale them")


def _least_norm(local: Polyhedron, tolerance: float, known_nonempty: bool) -> Answer:
    small = local.n <= ACTIVE_SET_VARIABLES
    answer = active_set(local, tolerance) if small else dual_newton(local, tolerance)
    # DAQP seldom fails on a set that has points.
    if answer.status == "optimal" or (not known_nonempty and (small or answer.status == "infeasible")):
        return answer
    return least_distance(local) if small else _polished_interior_point(local, tolerance)


def _polished_interior_point(local: Polyhedron, tolerance: float) -> Answer:
    """An interior point, made exact by Newton's method where that succeeds."""
    rhs, lower, upper = (np.where(side > _FAR, np.inf, side) for side in (local.rhs, -local.lower, local.upper))
    rough = interior_point(replace(local, rhs=rhs, lower=-lower, upper=upper))
    if rough.status != "optimal":
        return rough
    exact = dual_newton(local, tolerance, rough.y)
    return rough if exact.status == "failed" else exact


def _snap(region: Polyhedron, local: Polyhedron, x: Array, step: Array) -> Array:
    """x within the bounds, and exactly on those that the step reached."""
    on_lower, on_upper = (np.abs(step - side) <= 1e-15 * np.abs(step) for side in (local.lower, local.upper))
    return region.clip(np.where(on_lower, region.lower, np.where(on_upper, region.upper, x)))


def _least_violation(local: Polyhedron, allowance: Array) -> Answer:
    """Minimize the t >= 0 by which each side of each row exceeds its allowance."""
    equal = local.equal
    rhs = np.concatenate([local.rhs + allowance, (allowance - local.rhs)[equal]])
    sides = replace(local, matrix=stack([local.matrix, -local.matrix[equal]]), rhs=rhs, equal=np.zeros(rhs.size, bool))
    answer = simplex(np.append(np.zeros(local.n), 1.0), sides.with_column(-np.ones(sides.m)))
    if answer.status != "optimal":
        return answer
    y = answer.y[: local.m]
    y[equal] -= answer.y[local.m :]
    return Answer("optimal", answer.x[:-1], y)
