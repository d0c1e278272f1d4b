"""What the parts of an iteration hand to each other: a surrogate, the step that it proposes, and the outcome."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from rtrdfo._types import Array, Indices, Matrix
from rtrdfo.search.local.linearization import Jacobian, Linearization
from rtrdfo.search.problem.outputs import CONSTRAINTS, OBJECTIVE, Point


class Predictor(Protocol):
    """Models the change of each output from one point, after a monotone transform whose slope there is 1."""

    def predict(self, step: Array) -> tuple[Array, Array]:
        """The transformed changes, and their Jacobian."""

    def deviations(self, step: Array) -> Array:
        """The standard errors of those changes."""

    def hessian(self, shares: Array) -> Array:
        """The convex part of the Hessian of the sum of the outputs with these shares."""

    def transformed(self, changes: Array) -> Array: ...

    def restored(self, images: Array) -> Array: ...


@dataclass
class Surrogate:
    """Models the objective's change by ``gradient @ s + s @ Q @ s``, and the constraints' by ``jacobian @ s``."""

    is_costly: ClassVar[bool] = True  # it took many evaluations, so that its step deserves a line search

    gradients: Array  # a row for each output
    Q: Matrix  # half the Hessian of the Lagrangian, or None for a linear model
    _: KW_ONLY
    metric: Array | None = None  # the trust region is |s / metric| <= radius
    min_visible_reduction: float = 0.0  # a smaller one is lost in the noise of single values
    suspects: Indices = field(default_factory=lambda: np.empty(0, np.intp))  # variables whose scales look wrong

    def length(self, step: Array) -> float:
        """In the measure of the trust region."""
        step = step if self.metric is None else step / self.metric
        return math.sqrt(step @ step)

    @property
    def gradient(self) -> Array:
        return self.gradients[OBJECTIVE]

    @property
    def jacobian(self) -> Array:
        return self.gradients[CONSTRAINTS]


@dataclass
class QuasiNewtonSurrogate(Surrogate):
    """Offers other promising steps beside its own, in whose span a quadratic is worth measuring."""

    directions: Sequence[Array]
    weights: Array  # of the norm in which they are compared


@dataclass
class SubspaceSurrogate(Surrogate):
    """Knows only the span of some orthonormal rows, and has Q in their coordinates."""

    basis: Array


class InterpolationSurrogate(Surrogate):
    """Rests on past points, so that a new one costs as little as one more trial would."""

    is_costly = False


@dataclass
class KrigingSurrogate(InterpolationSurrogate):
    """Approximates a nonlinear model of each output, which the step is then made to follow."""

    predictor: Predictor
    caution: Array  # the factor by which each output's errors have lately exceeded the predicted ones
    refit: Callable[[Point], Predictor | None]  # around another point, with all that has been evaluated since


@dataclass
class BundleSurrogate(Surrogate):
    """Has the highest of some cutting planes of the merit in the place of the linear term."""

    is_costly = False

    subgradients: Array
    offsets: Array


@dataclass
class GaussNewtonSurrogate(Surrogate):
    """Has a linear model of the residuals in the place of Q."""

    is_costly = False

    fit: Linearization

    @classmethod
    def of(cls, fit: Linearization, of_constraints: Jacobian) -> GaussNewtonSurrogate:
        return cls(
            np.concatenate([fit.jacobian.rmatvec(fit.cost_gradient())[None], of_constraints.toarray()]), None, fit
        )

    def length(self, step: Array) -> float:
        """The trust region is a cube where steps are linear programs."""
        is_cube = self.fit.objective.loss.is_norm
        return math.sqrt(step.size) * float(np.abs(step).max()) if is_cube else super().length(step)


class Proposal(NamedTuple):
    """Holds a solution of the subproblem, lifted to the full space and checked."""

    step: Array
    reduction: float  # the predicted decrease of the merit
    slope: float  # the merit's derivative along the step
    dim: int
    fullness: float
    bound: float
    correct: Callable[[Array], Array] | None = None  # the step again, given the constraints' second-order terms
    retry: Callable[[Point], Array] | None = None  # in a fit: the step again, given where the last one led
    is_within_reach: bool = True  # the linearized constraints can be met within the radius


class Outcome(NamedTuple):
    """Reports what the trials of a step have shown."""

    point: Point  # the best that was tried, or the centre
    reduction: float  # in the merit; not positive if no trial was better
    ratio: float  # of the step as proposed
    failure: Array | None = None  # a failed point that kept the step from going further
    trials: Sequence[Point] = ()  # all that were tried, unless the surrogate was costly
