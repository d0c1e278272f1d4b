"""A Gaussian process: a quadratic trend, a Matérn term for what that misses, and a nugget for roughness and noise.

The formulas are those of Rasmussen and Williams, *Gaussian processes for machine learning*, chapters 2 and 5.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from rtrdfo._types import Array, Indices

# The logarithms that are learned: five variances, the Matérn term's inverse length, the value (in medians above the
# least) from which values are compressed, and then how much each variable matters.
LINEAR, SQUARE, CROSS, ROUGH, NUGGET, BRISKNESS, KNEE, SHARED = range(8)
PRIORS = np.array(  # of each: the mean, the deviation, the least and the most
    [
        [-1, 2.5, -14, 5],
        [-1, 2.5, -14, 5],
        [-2, 2.5, -14, 5],
        [0, 2.5, -14, 5],
        [-4.5, 3, -18, 5],
        [0.7, 1, -3, 4],
        [-2, 2, -3, 8],
        [0, 1, -5, 5],
    ]
)
UNCOMPRESSED_KNEE = 30.0  # so high that no value comes near it
CONSTANT_VARIANCE = 3.0  # of the prior, which lets the mean lie beyond the data's
RPROP_STEPS = 0.03, 0.2, 0.7  # the least, first and greatest change of a logarithm in one fit


class Kernel:
    """Holds the hyperparameters. Each fit takes one step of Riedmiller and Braun's RPROP on their posterior."""

    def __init__(self, n: int, compresses: bool) -> None:
        self._mean, self._deviation, self._least, self._most = PRIORS[
            np.minimum(np.arange(SHARED + n), SHARED)
        ].T.copy()
        if not compresses:
            self._mean[KNEE] = self._least[KNEE] = self._most[KNEE] = UNCOMPRESSED_KNEE
        self.logs = self._mean.copy()
        self._rates = np.full(self.logs.size, RPROP_STEPS[1])
        self._signs = np.zeros(self.logs.size)

    @property
    def weights(self) -> Array:
        """Of each variable in a distance."""
        return np.exp(self.logs[SHARED:] - self.logs[SHARED:].mean())

    def ascend(self, gradient: Array) -> None:
        signs = np.sign(np.nan_to_num(gradient - (self.logs - self._mean) / self._deviation**2))
        self._rates = np.clip(self._rates * np.where(signs * self._signs < 0, 0.5, 1.2), RPROP_STEPS[0], RPROP_STEPS[2])
        self.logs = np.clip(self.logs + self._rates * signs, self._least, self._most)
        self._signs = signs


class GaussianProcess:
    """Models outputs, as columns. Features are offsets from a centre, and `owners` gives each one's variable."""

    def __init__(self, features: Array, values: Array, owners: Indices, kernel: Kernel) -> None:
        self._owners = owners
        self._sizes = np.exp(kernel.logs[:SHARED])
        sizes = self._sizes
        weights = kernel.weights[owners]
        self._weights = weights / (np.sqrt(np.mean(np.sum((features * weights) ** 2, axis=1))) or 1.0)
        self._points = points = features * self._weights
        self._squares = points**2
        self._norms = self._squares.sum(axis=1)
        self._balance = (owners[-1] + 1) / 3
        self._rate = sizes[BRISKNESS] ** 2 / 2
        covariance, *self._terms = self._covariance(points)
        covariance.flat[:: len(points) + 1] += sizes[NUGGET] + 1e-10 * covariance.diagonal()
        self._whitener = lapack.dtrtri(lapack.dpotrf(covariance, lower=1)[0], lower=1)[0]

        self._least = values.min(axis=0)
        rises = values - self._least
        typical = [np.median(column[column > 0]) if column.any() else 1.0 for column in rises.T]
        self._knee = sizes[KNEE] * np.array(typical)
        self._rises = rises / self._knee
        self._level = np.log1p(self._rises).mean(axis=0)
        white = self._whitener @ (np.log1p(self._rises) - self._level)
        self._solved = self._whitener.T @ white
        self._variance = np.maximum(np.mean(white**2, axis=0), 1e-300)

    def compress(self, values: Array | float) -> Array:
        """To the measure in which the process predicts."""
        return np.log1p(np.maximum((values - self._least) / self._knee, -0.999999))

    def expand(self, predicted: Array) -> Array:
        return np.expm1(predicted) * self._knee + self._least

    @property
    def noise(self) -> Array:
        return np.sqrt(self._variance * self._sizes[NUGGET]) * self._knee

    def predict(self, features: Array) -> tuple[Array, Array]:
        """The means and the standard deviations, compressed, with a row for each point."""
        sizes = self._sizes
        points = features * self._weights
        covariance = self._covariance(points)[0]
        squares = points**2
        norms = squares.sum(axis=1)
        white = covariance @ self._whitener.T
        prior = CONSTANT_VARIANCE + sizes[ROUGH] + norms * (sizes[LINEAR] + sizes[CROSS] * norms)
        left = prior + sizes[SQUARE] * self._balance * (squares**2).sum(axis=1) - np.einsum("ij,ij->i", white, white)
        return covariance @ self._solved + self._level, np.sqrt(np.outer(np.maximum(left, 1e-14), self._variance))

    def quadratic(self) -> tuple[Array, Array]:
        """The gradient and the Hessian of the first output's mean, at the centre."""
        sizes = self._sizes
        points = self._points
        solved = self._solved[:, 0]
        distances = np.sqrt(5 * self._rate * self._norms)
        decays = np.exp(-distances) * sizes[ROUGH] * self._rate * solved
        first = -5 / 6 * (1 + distances) * decays
        second = 25 / 12 * self._rate * decays
        hessian = (points.T * (2 * sizes[CROSS] * solved + 4 * second)) @ points
        hessian += np.diag(2 * sizes[SQUARE] * self._balance * (solved @ self._squares) + 2 * first.sum())
        gradient = (sizes[LINEAR] * solved - 2 * first) @ points
        return gradient * self._weights, hessian * np.outer(self._weights, self._weights)

    def likelihood_gradient(self) -> Array:
        """In the kernel's logarithms, for a scale of each output that is at its likeliest."""
        sizes = self._sizes
        points = self._points
        squares = self._squares
        solved = self._solved
        products, square_products, matern, distances, decays = self._terms
        residual_outer = (
            (solved / self._variance) @ solved.T - solved.shape[1] * self._whitener.T @ self._whitener
        ) / 2
        with_products = residual_outer * products
        by_distance = residual_outer * (1 + distances) * decays * (-5 / 6 * sizes[ROUGH] * self._rate)
        by_product = sizes[LINEAR] * residual_outer + 2 * sizes[CROSS] * with_products - 2 * by_distance
        by_weight = 2 * np.einsum("ij,ij->j", points, by_product @ points) + 4 * by_distance.sum(axis=1) @ squares
        by_weight += 4 * sizes[SQUARE] * np.einsum("ij,ij->j", squares, residual_outer @ squares) * self._balance
        by_weight -= by_weight.sum() * squares.mean(axis=0)  # the points are scaled to a mean square of 1
        shares = self._rises / (1 + self._rises)
        by_knee = (
            np.sum(solved * (shares - shares.mean(axis=0)) / self._variance) + np.sum(shares - 1) + solved.shape[1]
        )
        parts = [with_products.sum(), np.vdot(residual_outer, square_products), np.vdot(with_products, products)]
        parts += [np.vdot(residual_outer, matern), np.trace(residual_outer)]
        by_rate = 4 * (by_distance.sum(axis=1) @ self._norms - np.vdot(by_distance, products))
        return np.concatenate([sizes[:BRISKNESS] * parts, [by_rate, by_knee], np.bincount(self._owners, by_weight)])

    def _covariance(self, points: Array) -> tuple[Array, ...]:
        """With the points of the fit, and the terms that it is made of."""
        sizes = self._sizes
        squares = points**2
        products = points @ self._points.T
        square_products = self._balance * squares @ self._squares.T
        distances = np.sqrt(5 * self._rate * np.maximum(squares.sum(axis=1)[:, None] + self._norms - 2 * products, 0))
        decays = np.exp(-distances)
        matern = (1 + distances * (1 + distances / 3)) * decays
        trend = (
            CONSTANT_VARIANCE + products * (sizes[LINEAR] + sizes[CROSS] * products) + sizes[SQUARE] * square_products
        )
        return trend + sizes[ROUGH] * matern, products, square_products, matern, distances, decays
