"""One subproblem with its rows scaled to unit length, and the checks that every step passes in the full space."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from rtrdfo._matrices import dense, row_lengths
from rtrdfo._types import Array, Mask, Matrix
from rtrdfo.subproblem._model import DiagonalPlusLowRank

# A unit row may be violated by this share of `Problem.unit`. The solvers aim at a quarter of it, so that
# the rounding of a lift cannot spoil their answer.
FEASIBILITY = 1e-12
AIM = FEASIBILITY / 4
# An entry this near a bound, as a share of the step's length, was meant to be on it.
_LANDING = 1e-13
# A gap of this share of the value is rounding.
ROUNDING = 1e-13
# Below this many entries, the overhead of a sparse product exceeds the whole of a dense one.
_DENSE_ENTRIES = 200_000
# A row further off than this many radii is moved to that distance, where it is just as idle and overflows nothing.
_FAR = 4.0
# Up to this many variables, P = I is quicker than growing P.
SMALL = 30
# Rows of P beyond this many cost more in the projected problem than they save in rounds.
DEFAULT_DIM = 50
# What LAPACK, SuperLU, NNLS and Python's own floats raise on singular or overflowing input.
NUMERICAL_TROUBLE = (ArithmeticError, RuntimeError, ValueError)

Status: TypeAlias = Literal["optimal", "feasible", "infeasible", "unknown"]


@dataclass(frozen=True, eq=False)
class Step:
    """A step, and what is known about its distance from the optimum.

    Attributes:
        x: The step. It is feasible unless `status` is "infeasible" or "unknown".
        value: ``x'Qx + c'x``, or infinity if there is no feasible step.
        lower_bound: No feasible step has a lower value.
        dim: The number of rows of the projection.
        status: "optimal" if the value is within `tol` of the bound, else "feasible". Without a feasible step,
            "infeasible" if the multipliers prove that there is none, else "unknown".
        multipliers: Those of ``A x <= b``. With the next two, they are the proof of `lower_bound`, or of infeasibility.
        eq_multipliers: Those of ``A_eq x = b_eq``.
        bound_multipliers: Those of the bounds: positive for an upper one, negative for a lower one.
        fullness: The radius of the inner ball used to repair a relaxed step, or NaN if none was needed.
        failure_probability: The chance that `lower_bound` is wrong. It is 0, unless the least eigenvalue
            of an operator had to be estimated.
    """

    x: Array
    value: float
    lower_bound: float
    dim: int
    status: Status
    multipliers: Array
    eq_multipliers: Array
    bound_multipliers: Array
    fullness: float = math.nan
    failure_probability: float = 0.0


class Settings(NamedTuple):
    """The arguments of `solve_unchecked` that are not part of the problem."""

    tol: float
    dim: int | None
    projection: str
    guided: bool
    eps: float
    directions: Array | None
    ball: Callable[[], tuple[Array, float] | None] | None
    rng: np.random.Generator


class Proof(NamedTuple):
    """A lower bound, with the multipliers that give it. An infinite bound says that the feasible set is empty."""

    bound: float
    rows: Array
    bounds: Array


class Problem(NamedTuple):
    """``min x'Qx + c'x`` over ``rows @ x <= limits``, ``lower <= x <= upper`` and ``|x| <= radius``.

    The first `inequalities` rows are as written; the others hold with equality. Tolerances are shares of
    the length `unit`, which is the radius unless the step is known to be far shorter.
    """

    c: Array
    Q: Matrix
    radius: float
    lower: Array
    upper: Array
    rows: Matrix
    limits: Array
    inequalities: int
    row_norms: Array
    unit: float

    def value(self, x: Array) -> float:
        return float(x.dot(self.c + self.Q @ x))

    def gradient(self, x: Array) -> Array:
        return self.c + 2 * (self.Q @ x)

    def clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def land(self, x: Array) -> Array:
        """`x` within its bounds, and exactly on those that it misses only by rounding."""
        margin = _LANDING * length(x)
        above_lower, below_upper = x - self.lower, self.upper - x
        near = np.minimum(above_lower, below_upper) <= margin
        return np.where(near, np.where(above_lower < below_upper, self.lower, self.upper), x)

    def shorten(self, inside: Array, x: Array) -> Array:
        """The last point of the ball on the way from `inside` to `x`."""
        if length(x) <= self.radius:
            return x
        way = x - inside
        along, room = float(inside @ way), max(self.radius**2 - length(inside) ** 2, 0.0)
        return self.clip(inside + way * (math.sqrt(along**2 + room * (way @ way)) - along) / (way @ way))

    def reachable(self) -> Mask:
        """Which inequality rows cut the ball. A row of zeros does not."""
        count = self.inequalities
        return (self.limits[:count] < self.radius) & (abs(self.rows[:count]).sum(axis=1) > 0)

    def depth(self, x: Array) -> float:
        """The distance from `x` to the nearest inequality row that cuts the ball, and at most the radius."""
        slack = (self.limits - self.rows @ x)[: self.inequalities]
        return float(slack[self.reachable()].min(initial=self.radius))

    def violation(self, x: Array) -> float:
        """The largest violation of a row."""
        if not len(self.limits):
            return 0.0
        excess = self.rows @ x - self.limits
        return float(max(excess.max(), -excess[self.inequalities :].min(initial=0.0)))

    def admits(self, x: Array) -> bool:
        """Whether `x`, which is within its bounds, satisfies the rows and the ball."""
        return length(x) <= self.radius * (1 + FEASIBILITY) and self.violation(x) <= FEASIBILITY * self.unit

    def is_closed(self, value: float, bound: float, tol: float) -> bool:
        """Whether `value` is within the share `tol` of the optimum, which lies between it and `bound`."""
        gap = value - bound
        if gap <= (tol + ROUNDING) * abs(value):
            return True
        # No share of an optimum of 0 can be reached, except by luck in rounding.
        return max(abs(value), gap) <= 10 * FEASIBILITY * length(self.c) * self.unit

    def no_proof(self) -> Proof:
        return Proof(-math.inf, np.zeros(len(self.limits)), np.zeros(len(self.c)))

    def step(self, x: Array | None, proof: Proof, dim: int, tol: float) -> Step:
        """Report the feasible point `x`, or that none was found, in terms of the caller's rows."""
        multipliers = proof.rows / self.row_norms
        multipliers[: self.inequalities][self.limits[: self.inequalities] >= _FAR * self.radius] = 0.0
        duals = multipliers[: self.inequalities], multipliers[self.inequalities :], proof.bounds
        if x is None:
            status: Status = "infeasible" if proof.bound == math.inf else "unknown"
            return Step(self.clip(np.zeros(len(self.c))), math.inf, proof.bound, dim, status, *duals)
        value = self.value(x)
        bound = -math.inf if math.isnan(proof.bound) else min(proof.bound, value)
        return Step(x, value, bound, dim, "optimal" if self.is_closed(value, bound, tol) else "feasible", *duals)


def assemble(
    c: Array,
    Q: Matrix,
    radius: float,
    bounds: tuple[Array | None, Array | None],
    inequalities: tuple[Matrix, Array | None],
    equalities: tuple[Matrix, Array | None],
) -> Problem:
    """The problem with these parts, of which any but `c` and `radius` may be None."""
    n = len(c)
    lower = np.full(n, -np.inf) if bounds[0] is None else bounds[0]
    upper = np.full(n, np.inf) if bounds[1] is None else bounds[1]
    Q = DiagonalPlusLowRank.from_diagonal(np.zeros(n)) if Q is None else Q
    blocks = [(A, b) for A, b in (inequalities, equalities) if b is not None and len(b)]
    if not blocks:
        return Problem(c, Q, radius, lower, upper, np.empty((0, n)), np.empty(0), 0, np.empty(0), radius)
    limits = np.concatenate([b for _, b in blocks])
    rows, norms = _unit_rows([A for A, _ in blocks], len(limits) * n)
    count = 0 if inequalities[1] is None else len(inequalities[1])
    limits = limits / norms
    limits[:count] = np.minimum(limits[:count], _FAR * radius)
    return Problem(c, Q, radius, lower, upper, rows, limits, count, norms, radius)


def _unit_rows(blocks: list[Matrix], entries: int) -> tuple[Matrix, Array]:
    is_sparse = entries > _DENSE_ENTRIES and any(map(sparse.issparse, blocks))
    if is_sparse:
        rows = sparse.vstack([sparse.csr_array(block) for block in blocks], format="csr")
        norms = np.sqrt(rows.multiply(rows).sum(axis=1))
    else:
        rows = np.concatenate([dense(block) for block in blocks], dtype=float)
        norms = row_lengths(rows)
    for i in ((norms < 1e-150) | (norms > 1e150)).nonzero()[0]:  # zero, or its squares are out of range
        norms[i] = length(rows.data[rows.indptr[i] : rows.indptr[i + 1]] if is_sparse else rows[i]) or 1.0
    if is_sparse:
        return sparse.diags_array(1 / norms) @ rows, norms
    rows /= norms[:, None]
    return rows, norms


def length(x: Array) -> float:
    return blas.dnrm2(x) if len(x) else 0.0
