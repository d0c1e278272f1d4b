"""What passes between the search and the run that evaluates its points.

At each step a `Budget` and the `Values` of the last `Batch` go in, and the next batch or a `Stop` comes out, with the
`Progress` so far. The search's course depends only on the problem, the options, the seed and what went in, so a run
that records those can replay it. Every point here is in the user's variables.
"""

from __future__ import annotations

from collections.abc import Callable, Generator
from dataclasses import dataclass
from enum import Enum, auto
from typing import Literal, NamedTuple, TypeAlias, TypeVar

import numpy as np

from rtrdfo._loss import Loss
from rtrdfo._types import Array, Indices, Mask, Matrix


@dataclass(frozen=True)
class Problem:
    """Holds a checked start, `lower <= x <= upper` and `row_lower <= rows @ x <= row_upper`. Limits may be infinite."""

    x0: Array
    lower: Array
    upper: Array
    rows: Matrix  # dense or CSR, with shape (0, n) when there are none
    row_lower: Array
    row_upper: Array
    # None where no variable is of that kind.
    steps: Array | None = None  # between the values of each variable, as in `Grid`; 0 for a continuous variable
    log: Mask | None = None  # searched by ratios
    unordered: Mask | None = None  # a choice, whose value is the position of its option
    has_start: bool = True  # False if x0 is only the middle of the bounds

    @property
    def has_discrete(self) -> bool:
        """Whether a discrete variable is free to move."""
        return self.steps is not None and bool(((self.steps > 0) & (self.lower < self.upper)).any())

    def kinds(self) -> tuple[Array, Mask, Mask]:
        """`steps`, `log` and `unordered`, with an entry for each variable."""
        none = np.zeros(self.x0.size, bool)
        steps = np.zeros(none.size) if self.steps is None else self.steps
        return steps, none if self.log is None else self.log, none if self.unordered is None else self.unordered


@dataclass(frozen=True)
class Options:
    """Holds the checked options that shape the search."""

    model: Literal["linear", "quadratic"] = "quadratic"
    projection: str = "gaussian"
    dim: int | None = None
    guided: bool = True
    noisy: bool = False
    restarts: bool = True
    asynchronous: bool = False  # the run may send a batch's values before it has all of them
    scale: Array | None = None  # the length of a first step in each variable; None infers it from x0 and the bounds
    xtol: float = 1e-8  # a descent ends when its radius falls to this share of the scale
    ftol: float = 1e-12  # or when the reduction in sight falls to this share of the value
    ctol: float = 1e-6  # the violation of a nonlinear constraint that still counts as feasible
    # For a fit, whose value is the cost of the residuals that come with it.
    loss: Loss | None = None
    gtol: float = 0.0  # a descent also ends when no entry of the cost's gradient is above this
    sparsity: Matrix = None  # CSR: the variables that each residual may depend on
    directions: Array | None = None  # rows: changes that are tried before random ones
    diff_step: Array | None = None  # the width of each variable's probes, relative to its value


class Batch(NamedTuple):
    """Asks for points that can be evaluated side by side. They are built one at a time, so n of them fit in memory.

    An asynchronous search yields an empty one to wait for any value.
    """

    size: int
    point: Callable[[int], Array]  # returns a new array at every call, which the caller may keep or change
    enough: int | None = None  # values with which an asynchronous search can go on, once all points are handed out
    stand_ins: int = 0  # `point(i + k * size)`, for k up to this, is another point that serves as well as the ith


class Values(NamedTuple):
    """Answers a batch, with a row for each point. A failed evaluation is NaN or infinite."""

    fun: Array  # (size,)
    inequalities: Array  # (size, any): nonlinear constraints, met when <= 0
    equalities: Array  # (size, any): nonlinear constraints, met when == 0
    residuals: Array | None = None  # (size, any), in a fit
    late: Mask | None = None  # rows that are NaN only because their values have yet to come; they are offered then
    turns: Indices | None = None  # for each row, the k of the stand-in that gave it, or 0
    # For each inequality and equality, once they are known. Neither changes its meaning with the unit of an output.
    limits: Array | None = None  # what was subtracted from the output, with the sign that the search sees
    scales: Array | None = None  # the size against which a violation is judged, where no point is feasible


class JacobianRecord(NamedTuple):
    """Says how a fit came by the Jacobian of one iteration."""

    way: str  # one of WAYS
    probes: int  # evaluations that it cost
    rank: int  # directions along which it was measured, or n where it is complete
    entries: int  # of the sparse pattern, where there is one
    dense_rows: int  # residuals beside that pattern, which are known only along the probes


WAYS = ("interpolation", "secant", "differences", "group testing", "pattern", "projection")


class FitJacobian(NamedTuple):
    """Holds a fit's Jacobian in the user's variables, `matrix + left @ right`, with rows scaled for a robust loss."""

    matrix: Matrix  # dense, CSR, or None. Its rows are known in full
    left: Array
    right: Array  # the directions along which the other rows are known
    gradient: Array  # of the cost
    errors: Array  # of each column, as a length
    normals: Matrix  # CSR: of the equalities and the active inequalities, linear or not
    sides: Array  # -1 for a variable on its lower bound, 1 on its upper, and else 0
    x: Array | None = None  # where they were measured
    is_doubtful: bool | None = None  # differences of another width gave other standard errors


class Iteration(NamedTuple):
    """Records one solve of the trust-region subproblem and its outcome."""

    nfev: int  # evaluations that the search had been sent by its end
    fun: float  # the value at the centre after it
    maxcv: float
    radius: float
    dim: int  # rows of P
    fullness: float  # radius of the inscribed ball; NaN where it was not needed
    bound: float  # the step's model value is at most this far above the subproblem's optimum
    ratio: float  # actual over predicted decrease


class Reason(Enum):
    """Says why a descent, or the whole search, has ended."""

    CONVERGED = auto()  # the surrogate is accurate and predicts no further reduction
    STALLED = auto()  # no more progress, and no evidence of a minimum either
    FLAT = auto()  # every value was the same
    UNBOUNDED = auto()
    ALL_FAILED = auto()  # no evaluation gave a finite value
    INFEASIBLE = auto()  # the nonlinear constraints' violation could not be reduced further


class Stop(NamedTuple):
    """Takes the place of a batch at the end."""

    reason: Reason
    detail: str = ""  # a clause for the user's message
    wants_budget: bool = False  # with more evaluations, the search would have gone on


class Budget(NamedTuple):
    """States the resources that the search plans with. It is the run that stops at them, if need be within a batch."""

    maxfev: int
    width: int = 1  # how many points are evaluated at a time


class Progress(NamedTuple):
    """Reports what the search has found out by the time of a batch."""

    iterations: tuple[tuple[Iteration, JacobianRecord | None], ...] = ()  # those that have ended since the last batch
    floor: float | None = None  # set while a minimum is claimed: a feasible value below it withdraws the claim
    # Whether a point, with this value, is too far from that minimum to refine it and too little better to replace it.
    is_twin: Callable[[Array, float], bool] | None = None
    strictness: Array | None = None  # weights on the violations of the inequalities and equalities, for `ctol`
    noise: float = 0.0  # standard deviation of the values near the centre, once they are known to be noisy
    estimate: tuple[Array, float] | None = None  # under noise: an evaluated point, and its estimated true value
    jacobian: Callable[[], FitJacobian] | None = None  # gives that of a fit, near the best point
    spare: Callable[[np.random.Generator], Array] | None = None  # draws a feasible point for an idle worker


Offer: TypeAlias = tuple[Array, Values]  # a point that came late or from elsewhere, and its one row of values
T = TypeVar("T")
Search: TypeAlias = Generator[Batch, Values, T]

# The names under which results of earlier releases were pickled.
Purchase = JacobianRecord
Slopes = FitJacobian
