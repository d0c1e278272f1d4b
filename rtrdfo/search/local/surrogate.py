"""What the parts of an iteration hand to each other: a surrogate, the step that it proposes, and the outcome."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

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


class OutputModel(NamedTuple):
    """A nonlinear model of each output, of which a surrogate is the local approximation."""

    predictor: Predictor
    caution: Array  # the factor by which each output's errors have lately exceeded the predicted ones
    refit: Callable[[Point], Predictor | None]  # around another point, with all that has been evaluated since


@dataclass
class Surrogate:
    """The model ``gradient @ s + s @ Q @ s`` of the change from the centre, and ``jacobian @ s`` of the constraints."""

    slopes: Array  # a row for each output
    Q: Matrix  # half the Hessian of the Lagrangian, or None for a linear model
    metric: Array | None = None  # the trust region is |s / metric| <= radius
    basis: Array | None = None  # orthonormal rows that span all that was probed; Q is then in their coordinates
    directions: Sequence[Array] = ()  # other promising steps, for refinement
    weights: Array = field(default_factory=lambda: np.ones(1))  # of the norm in which they are compared
    is_costly: bool = True  # it took many evaluations, so that its step deserves refinement
    least_visible_gain: float = 0.0  # a smaller one is lost in the noise of single values
    suspects: Indices = field(default_factory=lambda: np.empty(0, np.intp))  # variables whose units look wrong
    fit: Linearization | None = None  # of the residuals, which then takes the place of Q
    cuts: tuple[Array, Array] | None = None  # slopes and offsets: the model is then the highest of these planes
    outputs: OutputModel | None = None  # which the step is then made to follow

    @classmethod
    def from_fit(cls, fit: Linearization, of_constraints: Jacobian, suspects: Indices | None = None) -> Surrogate:
        slopes = np.concatenate([fit.jacobian.pull(fit.forces())[None], of_constraints.toarray()])
        surrogate = cls(slopes, None, fit=fit, is_costly=False)
        return surrogate if suspects is None else replace(surrogate, suspects=suspects)

    def length(self, step: Array) -> float:
        """In the measure of the trust region, which is a cube where steps are linear programs."""
        if self.fit and self.fit.loss.is_norm:
            return math.sqrt(step.size) * float(np.abs(step).max())
        step = step if self.metric is None else step / self.metric
        return math.sqrt(step @ step)

    @property
    def gradient(self) -> Array:
        return self.slopes[OBJECTIVE]

    @property
    def jacobian(self) -> Array:
        return self.slopes[CONSTRAINTS]


class Proposal(NamedTuple):
    """A lifted and checked solution of the subproblem."""

    step: Array
    gain: float  # the predicted decrease of the merit
    slope: float  # the merit's derivative along the step
    dim: int
    fullness: float
    bound: float
    correct: Callable[[Array], Array] | None = None  # the step again, given the constraints' second-order terms
    retry: Callable[[Point], Array] | None = None  # in a fit: the step again, given where the last one led
    is_within_reach: bool = True  # the linearized constraints can be met within the radius


class Outcome(NamedTuple):
    point: Point  # the best that was tried, or the centre
    gain: float  # in the merit; not positive if no trial was better
    ratio: float  # of the step as proposed
    failure: Array | None = None  # a failed point that kept the step from going further
    trials: Sequence[Point] = ()  # all that were tried, unless the surrogate was costly
