"""What turns the outputs of an evaluation into the one value that is minimized."""

import numpy as np

from rtrdfo._loss import Loss
from rtrdfo._types import Array
from rtrdfo.search.problem.outputs import Outputs, Point


class Objective:
    """Takes one output as the value. A subclass computes the value from many, which the search then models apart."""

    outputs = slice(1)  # the entries of a `Point.vector` that the value depends on

    def point(self, z: Array, vector: Array) -> Point:
        """The point whose `vector` of outputs this is."""
        return Point(z, vector)

    def errors(self, point: Point, errors: Array) -> Array:
        """The standard deviations of a point's values, from those of its vector."""
        return errors


class FitObjective(Objective):
    """Takes the cost of the residuals as the value."""

    def __init__(self, loss: Loss, outputs: Outputs) -> None:
        self.loss = loss
        self.outputs = slice(outputs.constraints, None)

    def point(self, z: Array, vector: Array) -> Point:
        constraints, residuals = np.split(vector, [self.outputs.start])
        return Point(z, Outputs.join(self.loss.cost(residuals), constraints), residuals)

    def errors(self, point: Point, errors: Array) -> Array:
        of_constraints, of_residuals = np.split(errors, [self.outputs.start])
        weights = 1.0 if self.loss.is_norm else np.abs(point.residuals) + of_residuals
        return Outputs.join(float(np.linalg.norm(weights * of_residuals)), of_constraints)

    def gradient(self, residuals: Array) -> Array:
        """The cost's derivative in each residual."""
        if not self.loss.is_norm:
            return self.loss.weights(residuals) * residuals
        return np.sign(residuals) * (1.0 if self.loss.kind == "l1" else np.abs(residuals) == np.abs(residuals).max())

    def reduction(self, residuals: Array, change: Array) -> float:
        """By how much the cost falls when the residuals change so."""
        if self.loss.kind == "linear":  # a difference of two costs would lose the digits that decide the end
            return -float(change @ (residuals + change / 2))
        return self.loss.cost(residuals) - self.loss.cost(residuals + change)
