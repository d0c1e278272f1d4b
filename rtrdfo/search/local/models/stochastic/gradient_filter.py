"""A gradient and a full Hessian, pooled from noisy probes over many iterations by a Kalman filter."""

import math

import numpy as np

from rtrdfo._types import Array
from rtrdfo.search.local.bfgs import damp, updated
from rtrdfo.search.local.derivatives.differences import Differences

MIN_CURVATURE_RATIO = 1e-14  # to the largest; less is rounding
VARIANCE_JITTER = 1e-12  # keeps the covariance of the innovations invertible
INNOVATION_DEVIATIONS = 4.0  # standard deviations by which the innovations' mean square must exceed its expectation
MIN_PROCESS_NOISE = 0.05  # a step leaves the gradient at least this uncertain, as a share of its expected change


class GradientFilter:
    """Estimates the gradient by a Kalman filter, whose process model is the Hessian that BFGS learns from it."""

    def __init__(self, z: Array, typical: float) -> None:
        self.z = z
        self.gradient = np.zeros(z.size)
        self.hessian = typical * np.eye(z.size)
        self._covariance = np.empty((0, 0))  # of the gradient

    def rescale(self, directions: Array, found: Differences, expected: Array, error: float) -> None:
        """Stretch the Hessian along each probe toward the curvature that was measured, as far as that is signal."""
        ratios = found.curvatures / expected
        uncertainties = np.where(found.is_mirrored, 1.5, 6.0) * error / (expected * found.offsets**2)
        # A probe that the region cut short would otherwise pass its noise off as curvature, and shorten the next.
        is_valid = np.flatnonzero(np.isfinite(ratios) & (uncertainties < np.maximum(np.abs(ratios) / 5, 1.0)))
        if not is_valid.size:
            return
        ratios = ratios[is_valid]
        uncertainties = uncertainties[is_valid]
        mean = max(float(np.median(ratios)), float(np.median(uncertainties)) / math.sqrt(is_valid.size), 0.03)
        logs = np.log(np.maximum(np.abs(ratios), np.maximum(uncertainties, 1e-3 * mean)) / mean)
        signal = max(float(np.mean(logs**2) - np.mean(np.minimum(uncertainties / mean, 0.7) ** 2)), 1e-4)
        kalman_gain = signal / (signal + (uncertainties / np.maximum(mean, np.abs(ratios))) ** 2)
        factors = np.full(len(directions), math.sqrt(mean))
        factors[is_valid] *= np.exp(kalman_gain * logs / 2)
        # Probes that the region has bent are no longer conjugate, so each gets only what is new in it.
        values, vectors = np.linalg.eigh(self.hessian)
        root = vectors * np.sqrt(np.maximum(values, MIN_CURVATURE_RATIO * values[-1]))
        root = root @ np.linalg.qr((directions @ root).T)[0] * factors
        self.hessian = root @ root.T

    def pool(self, z: Array, directions: Array, derivatives: Array, variances: Array) -> None:
        """Blend the derivatives with those that the model predicted, and learn curvature from the innovation."""
        hessian = self.hessian
        step = z - self.z
        n = z.size
        self.z = z
        if not derivatives.size:
            return
        expected = hessian @ step
        predicted = self.gradient + expected
        innovation = derivatives - directions @ predicted
        curvatures = np.einsum("ij,ij->i", directions @ hessian, directions)
        energy = float(np.mean(innovation**2 / curvatures))
        moved = float(step @ expected)
        if self._covariance.size:
            known = np.einsum("ij,ij->i", directions @ self._covariance, directions) + variances
            usual = float(np.mean(known / curvatures))
            # A change within its standard error is put down to the step only as far as a poor model explains it.
            beyond_chance = energy - usual * (1 + INNOVATION_DEVIATIONS * math.sqrt(2 / derivatives.size))
            drift = max(min(energy - usual, moved / n), beyond_chance, MIN_PROCESS_NOISE * moved / n)
            prior = self._covariance + drift * hessian
        else:
            drift = 0.0
            prior = 100 * max(energy, float(np.mean(variances / curvatures))) * hessian
        cross = directions @ prior
        spread = cross @ directions.T
        gain = np.linalg.solve(spread + np.diag(variances + VARIANCE_JITTER * spread.diagonal()), cross).T
        correction = gain @ innovation
        self.gradient = predicted + correction
        self._covariance = prior - gain @ cross
        if 0 < drift * n < 100 * moved:
            change = expected + correction * min(1.0, drift / energy / max(np.trace(gain @ directions) / n, 1e-9))
            self.hessian = updated(hessian, step, damp(step, change, expected))
