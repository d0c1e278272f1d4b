"""Counts as a least-squares problem, by their deviance residuals (McCullagh and Nelder, Generalized Linear Models)."""

import numpy as np

from rtrdfo._types import Array

NEWTON_STEPS = 30  # more than the monotone iteration needs from its start


def deviance_residuals(means: Array, counts: Array) -> Array:
    """Half their sum of squares is the negative log-likelihood, up to a constant. NaN for a negative mean."""
    with np.errstate(all="ignore"):
        excess = means - counts
        shares = excess / counts
        logs = np.where(np.abs(shares) < 0.5, np.log1p(shares), np.log(means) - np.log(counts))
        halves = np.where(counts > 0, np.maximum(excess - counts * logs, 0.0), means)
        return np.asarray(np.sign(excess) * np.sqrt(2 * halves))


def fisher_factors(residuals: Array, counts: Array) -> Array:
    """The factors of the rows of the deviance residuals' Jacobian that make J'J the Fisher information.

    Each is a deviance residual over its Pearson residual. The mean follows from `exp(u) - 1 - u = r² / 2y`, where `u`
    is the logarithm of the mean over the count.
    """
    factors = np.where(counts > 0, 1.0, np.sqrt(2))
    is_off = (counts > 0) & (residuals**2 > 1e-12 * counts)
    halves = residuals[is_off] ** 2 / (2 * counts[is_off])
    roots = np.sqrt(2 * halves)
    logs = np.where(residuals[is_off] > 0, np.minimum(roots, np.log(2 + 2 * halves)), -halves - roots)
    for _ in range(NEWTON_STEPS):
        logs -= (np.expm1(logs) - logs - halves) / np.expm1(logs)
    factors[is_off] = roots * np.exp(logs / 2) / np.abs(np.expm1(logs))
    return factors
