"""Kriging of every output around one point. The outputs that decide the step have a kernel and a transform each."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from rtrdfo._types import Array, Indices
from rtrdfo.search.local.models.kriging import transform
from rtrdfo.search.local.models.kriging.kernel import LINEAR_VARIANCE, Kernel, prior_variances

MIN_RELEVANCE = 0.1  # of the mean, so that a variable that has not mattered so far can still show curvature
IDENTITY_ODDS = 2.0  # in the log-likelihood: the head start of no transform over one with a fitted origin
LOGARITHM_ODDS = 3.0  # likewise for the plain logarithm
JITTERS = (1e-13, 1e-10, 1e-7, 1e-4)  # shares of the diagonal that are added until a covariance can be factored


class Data(NamedTuple):
    """Holds the past points that a model is fitted to, as seen from its centre."""

    steps: Array  # a row for each point, the nearest first
    changes: Array  # of the outputs, in the same rows
    values: Array  # of the outputs at the centre, as the user's function gave them
    errors: Array  # the standard deviation of each output's values
    dimension: int  # of the space that the steps can span


class Prior(NamedTuple):
    """Carries what one fit has learned to the next. Each field has a row for each output."""

    gradients: Array
    relevances: Array
    curvatures: Array  # the standard deviation of the quadratic terms; 0 until the data have shown one

    @classmethod
    def vague(cls, outputs: int, n: int) -> Prior:
        return cls(np.zeros((outputs, n)), np.ones((outputs, n)), np.zeros(outputs))


class Interpolant:
    """Models the transformed change of each output. The outputs that are not `leading` share one kernel."""

    def __init__(self, data: Data, prior: Prior, leading: Indices) -> None:
        count, outputs = data.changes.shape
        self._freedom = count - data.dimension
        self._leading = leading
        self._last: tuple[Array, tuple[Array, Array]] | None = None
        self._kernel_of = np.full(outputs, leading.size)
        self._kernel_of[leading] = np.arange(leading.size)
        self._others = np.flatnonzero(self._kernel_of == leading.size)
        self.spacing = float(np.linalg.norm(data.steps[min(data.dimension, count) - 1]))
        self._kernel = Kernel(data.steps / self.spacing)
        relevances = np.vstack([prior.relevances[leading], np.ones(data.steps.shape[1])])
        self._relevances = relevances[self._kernel_of]

        noises = np.nan_to_num(np.minimum(data.errors / (prior.curvatures * self.spacing**2), 1.0)) ** 2
        noises[prior.curvatures == 0] = 0.0
        noises = np.append(noises[leading], noises[self._others].mean() if self._others.size else 0.0)
        self._factors = [_cholesky(self._kernel.matrix(*pair)) for pair in zip(relevances, noises, strict=True)]

        trend = data.steps @ prior.gradients.T
        self._transforms = self._choose_transforms(data, trend)
        misses = transform.transformed(data.changes, self._transforms) - trend
        self._weights = np.empty((outputs, count))
        for factor, group in zip(self._factors, [*leading[:, None], self._others], strict=True):
            if group.size:
                self._weights[group] = lapack.dpotrs(factor, misses[:, group], lower=True)[0].T
        moments = self._weights @ self._kernel.steps
        self.gradients: Array = prior.gradients + LINEAR_VARIANCE * moments / self.spacing
        self._hessians = self._kernel.hessians(relevances[:-1], self._weights[leading]) / self.spacing**2
        misfits = (self._weights * misses.T).sum(axis=1) - LINEAR_VARIANCE * (moments**2).sum(axis=1)
        self._amplitudes = np.sqrt(np.maximum(misfits, 0.0) / self._freedom) if self._freedom > 0 else np.zeros(outputs)
        self.posterior = Prior(self.gradients, self._learn_relevances(prior), self._amplitudes / self.spacing**2)

    def transformed(self, changes: Array) -> Array:
        return transform.transformed(changes, self._transforms)

    def restored(self, images: Array) -> Array:
        return transform.restored(images, self._transforms)

    def predict(self, step: Array) -> tuple[Array, Array]:
        """The transformed changes at a step, and their Jacobian there."""
        covariances, gradients = self._evaluate(step)
        return self.gradients @ step + (covariances * self._weights).sum(
            axis=1
        ), self.gradients + gradients / self.spacing

    def deviations(self, step: Array) -> Array:
        """The standard error of each prediction."""
        rows = np.append(self._leading, self._others[:1])
        covariances = self._evaluate(step)[0][rows] + self._kernel.linear_part(step / self.spacing)
        pairs = zip(self._factors, covariances, strict=False)
        explained = np.square([lapack.dtrtrs(factor, row, lower=True)[0] for factor, row in pairs]).sum(axis=1)
        variances = np.maximum(prior_variances(self._relevances[rows], step / self.spacing) - explained, 0.0)
        return self._amplitudes * np.sqrt(variances)[self._kernel_of]

    def hessian(self, shares: Array) -> Array:
        """The convex part of the Hessian of the sum of the outputs with these shares."""
        hessian = np.tensordot(shares[self._leading], self._hessians, 1)
        if shares[self._others].any():
            weights = shares[self._others] @ self._weights[self._others]
            hessian += self._kernel.hessians(self._relevances[self._others[:1]], weights[None])[0] / self.spacing**2
        if not np.isfinite(hessian).all():  # the share of a constraint that has lost its gradient can overflow
            return np.zeros_like(hessian)
        curvatures, directions = np.linalg.eigh(hessian)
        roots = directions * np.sqrt(np.maximum(curvatures, 0.0))
        return roots @ roots.T

    def gradient_covariance(self) -> Array:
        """Under the shared kernel, for an output whose quadratic terms have a standard deviation of 1."""
        explained = lapack.dtrtrs(self._factors[-1], self._kernel.steps, lower=True)[0]
        return (
            LINEAR_VARIANCE * self.spacing**2 * (np.eye(explained.shape[1]) - LINEAR_VARIANCE * explained.T @ explained)
        )

    def _evaluate(self, step: Array) -> tuple[Array, Array]:
        """Several parts ask about one step in turn, so the last answer is kept."""
        if self._last is None or self._last[0] is not step:
            self._last = step, self._kernel.nonlinear_part(self._relevances, self._weights, step / self.spacing)
        return self._last[1]

    def _choose_transforms(self, data: Data, trend: Array) -> Array:
        """By the likelihood of the data, as in Box and Cox, "An analysis of transformations"."""
        logarithms = transform.logarithms(data.values, data.changes)
        if self._freedom < 2:
            return logarithms
        changes = data.changes[:, self._leading].T
        tried = np.column_stack([np.zeros(len(changes)), logarithms[self._leading], transform.candidates(changes)])
        logs = np.log1p(tried[:, :, None] * changes[:, None])
        images = np.where(tried[:, :, None] == 0, changes[:, None], logs / tried[:, :, None])
        images -= trend[:, self._leading].T[:, None]
        pairs = zip(self._factors, images, strict=False)
        misfits = np.square([lapack.dtrtrs(factor, rows.T, lower=True)[0] for factor, rows in pairs]).sum(axis=1)
        likelihoods = -self._freedom * (np.log(misfits + 1e-300) / 2 + logs.mean(axis=2))
        likelihoods[:, :2] += IDENTITY_ODDS, LOGARITHM_ODDS
        chosen = np.zeros(logarithms.size)
        chosen[self._leading] = tried[np.arange(len(tried)), np.nan_to_num(likelihoods, nan=-np.inf).argmax(axis=1)]
        return chosen

    def _learn_relevances(self, prior: Prior) -> Array:
        """A variable is as relevant as the change that it makes over the distance of the near points."""
        effects = np.abs(self.gradients[self._leading]) + self.spacing * np.linalg.norm(self._hessians, axis=1)
        effects = np.nan_to_num(effects / effects.mean(axis=1, keepdims=True)) + MIN_RELEVANCE
        relevances = prior.relevances.copy()
        relevances[self._leading] = effects / effects.mean(axis=1, keepdims=True)
        return relevances


def _cholesky(matrix: Array) -> Array:
    """The lower factor. Where none exists, it is that of independent values, which explain nothing."""
    diagonal = matrix.diagonal().copy()
    for jitter in JITTERS:
        matrix.flat[:: len(matrix) + 1] = diagonal * (1 + jitter)
        factor, failed = lapack.dpotrf(matrix.T, lower=True, clean=False)
        if not failed:
            return factor
    return np.diag(np.sqrt(diagonal))
