"""The prior covariance of an output's change from the centre.

It is a sum of polynomial kernels and a cubic spline, each of which vanishes with its gradient at the centre, and a
vague linear term. Steps are in units of the distance to the near points. A `relevance` weighs each variable in all
terms but the linear one, so that curvature is looked for in the variables on which the output depends.
"""

import numpy as np

from rtrdfo._types import Array

LINEAR_VARIANCE = 1e4  # of the prior, beside 1 for the quadratic terms: so large that the data decide the gradient
SEPARABLE_VARIANCE = 5.0  # more for the diagonal of the Hessian, since costs and masses are sums over the variables
CUBIC_VARIANCE = 0.005  # small, so that these terms serve only far points
SPLINE_VARIANCE = 0.005  # it absorbs kinks, which would otherwise distort the quadratic
REMAINDER_VARIANCE = 1e-5  # of all higher terms


class Kernel:
    """Holds the steps to the data, and gives covariances with them."""

    def __init__(self, steps: Array) -> None:
        self.steps = steps
        self.squares = steps * steps
        self._linear = LINEAR_VARIANCE * (steps @ steps.T)

    def matrix(self, relevance: Array, noise: float) -> Array:
        """Among the data. `noise` is the variance of each value, and of the centre's, which all the changes share."""
        weighted = self.steps * relevance
        products = weighted @ self.steps.T
        squares = self.squares @ relevance
        lengths = np.sqrt(squares)
        matrix = CUBIC_VARIANCE * products
        matrix += 1
        matrix *= products
        matrix += np.add.outer(3 * SPLINE_VARIANCE * lengths, 3 * SPLINE_VARIANCE * lengths)
        matrix *= products
        distances = np.add.outer(squares, squares)
        distances -= 2 * products
        np.abs(distances, out=distances)
        matrix += SPLINE_VARIANCE * distances * np.sqrt(distances)
        weighted *= self.steps
        matrix += (SEPARABLE_VARIANCE * weighted) @ weighted.T
        matrix += self._linear
        ends = SPLINE_VARIANCE * squares * lengths - noise / 2
        matrix -= np.add.outer(ends, ends)
        matrix.flat[:: len(matrix) + 1] += REMAINDER_VARIANCE * (squares**3 + squares**5) + noise
        return matrix

    def nonlinear_part(self, relevances: Array, weights: Array, step: Array) -> tuple[Array, Array]:
        """For each output, its covariances with the data at a step, and the gradient of their weighted sum."""
        weighted = relevances * step
        products = weighted @ self.steps.T
        squares = relevances @ self.squares.T
        lengths = np.sqrt(squares)
        square = (weighted @ step)[:, None]
        length = np.sqrt(square) + 1e-300
        distances = np.sqrt(np.abs(squares + square - 2 * products))
        spline = distances * distances * distances - squares * lengths - square * length
        spline += 3 * products * (lengths + length)
        covariances = products * products * (1 + CUBIC_VARIANCE * products) + SPLINE_VARIANCE * spline
        covariances += SEPARABLE_VARIANCE * (weighted * weighted) @ self.squares.T

        along_data = products * (2 + 3 * CUBIC_VARIANCE * products) + 3 * SPLINE_VARIANCE * (
            lengths + length - distances
        )
        along_step = (
            3 * SPLINE_VARIANCE * (weights * (distances - length + products / length)).sum(axis=1, keepdims=True)
        )
        along_step = along_step + 2 * SEPARABLE_VARIANCE * (weights @ self.squares) * relevances
        return covariances, ((weights * along_data) @ self.steps) * relevances + along_step * weighted

    def linear_part(self, step: Array) -> Array:
        return LINEAR_VARIANCE * (self.steps @ step)

    def hessians(self, relevances: Array, weights: Array) -> Array:
        """At the centre, of the quadratic terms, for each row of weights."""
        hessians = 2 * (self.steps.T * weights[:, None]) @ self.steps
        hessians *= relevances[:, None] * relevances[:, :, None]
        diagonal = np.arange(self.steps.shape[1])
        hessians[:, diagonal, diagonal] *= 1 + SEPARABLE_VARIANCE
        return hessians


def prior_variances(relevances: Array, step: Array) -> Array:
    square = relevances @ (step * step)
    polynomial = square * square * (1 + CUBIC_VARIANCE * square) + SEPARABLE_VARIANCE * relevances**2 @ step**4
    return polynomial + 4 * SPLINE_VARIANCE * square**1.5 + LINEAR_VARIANCE * (step @ step)
