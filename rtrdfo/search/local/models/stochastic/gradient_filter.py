"""A gradient and a full Hessian, pooled from noisy probes over many iterations by a Kalman filter."""

import math

import numpy as np

from rtrdfo._types import Array
from rtrdfo.search.local.bfgs import damp, updated
from rtrdfo.search.local.derivatives.differences import Differences

FLATTEST = 1e-14  # of the largest curvature; less is rounding
ROUNDING = 1e-12  # of a variance
LUCK = 4.0  # standard deviations of the mean square of the surprises
DRIFT = 0.05  # a step leaves the gradient at least this uncertain, as a share of the change that the model expects


class Belief:
    def __init__(self, z: Array, typical: float) -> None:
        self.z, self.gradient, self.hessian = z, np.zeros(z.size), typical * np.eye(z.size)
        self._covariance = np.empty((0, 0))  # of the gradient

    def rescale(self, units: Array, found: Differences, expected: Array, error: float) -> None:
        """Stretch the Hessian along each probe toward the curvature that was measured, as far as that is signal."""
        ratios = found.curvatures / expected
        doubts = np.where(found.is_mirrored, 1.5, 6.0) * error / (expected * found.offsets**2)
        # A probe that the region cut short would otherwise pass its noise off as curvature, and shorten the next.
        sound = np.flatnonzero(np.isfinite(ratios) & (doubts < np.maximum(np.abs(ratios) / 5, 1.0)))
        if not sound.size:
            return
        ratios, doubts = ratios[sound], doubts[sound]
        mean = max(float(np.median(ratios)), float(np.median(doubts)) / math.sqrt(sound.size), 0.03)
        logs = np.log(np.maximum(np.abs(ratios), np.maximum(doubts, 1e-3 * mean)) / mean)
        signal = max(float(np.mean(logs**2) - np.mean(np.minimum(doubts / mean, 0.7) ** 2)), 1e-4)
        trust = signal / (signal + (doubts / np.maximum(mean, np.abs(ratios))) ** 2)
        factors = np.full(len(units), math.sqrt(mean))
        factors[sound] *= np.exp(trust * logs / 2)
        # Probes that the region has bent are no longer conjugate, so each gets only what is new in it.
        values, vectors = np.linalg.eigh(self.hessian)
        root = vectors * np.sqrt(np.maximum(values, FLATTEST * values[-1]))
        root = root @ np.linalg.qr((units @ root).T)[0] * factors
        self.hessian = root @ root.T

    def pool(self, z: Array, directions: Array, slopes: Array, variances: Array) -> None:
        """Blend the slopes with those that the model predicted, and learn curvature from the surprise."""
        hessian, step, n = self.hessian, z - self.z, z.size
        self.z = z
        if not slopes.size:
            return
        expected = hessian @ step
        predicted = self.gradient + expected
        surprise = slopes - directions @ predicted
        curvatures = np.einsum("ij,ij->i", directions @ hessian, directions)
        energy, moved = float(np.mean(surprise**2 / curvatures)), float(step @ expected)
        if self._covariance.size:
            known = np.einsum("ij,ij->i", directions @ self._covariance, directions) + variances
            usual = float(np.mean(known / curvatures))
            # A surprise that luck could give is put down to the step only as far as a poor model would explain it.
            beyond_luck = energy - usual * (1 + LUCK * math.sqrt(2 / slopes.size))
            drift = max(min(energy - usual, moved / n), beyond_luck, DRIFT * moved / n)
            prior = self._covariance + drift * hessian
        else:
            drift, prior = 0.0, 100 * max(energy, float(np.mean(variances / curvatures))) * hessian
        cross = directions @ prior
        spread = cross @ directions.T
        gain = np.linalg.solve(spread + np.diag(variances + ROUNDING * spread.diagonal()), cross).T
        correction = gain @ surprise
        self.gradient, self._covariance = predicted + correction, prior - gain @ cross
        if 0 < drift * n < 100 * moved:
            change = expected + correction * min(1.0, drift / energy / max(np.trace(gain @ directions) / n, 1e-9))
            self.hessian = updated(hessian, step, damp(step, change, expected))
