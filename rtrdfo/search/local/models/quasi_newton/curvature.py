"""Curvature from secant pairs: a diagonal plus low rank, which costs O(n) to hold and to apply."""

import numpy as np
from scipy.linalg import lapack

from rtrdfo._types import Array
from rtrdfo.search.local.bfgs import POWELL_DAMPING, damp
from rtrdfo.search.local.models.quasi_newton.diagonal import DiagonalEstimates
from rtrdfo.subproblem import DiagonalPlusLowRank

MAX_SECANTS = 40  # a gradient costs far more than the arithmetic of a long memory


class LimitedMemoryBFGS:
    """Holds BFGS pairs in the compact form, over any of several diagonals.

    See Byrd, Nocedal and Schnabel, *Representations of quasi-Newton matrices and their use in limited memory methods*.
    """

    def __init__(self, typical: float, n: int) -> None:
        self.steps = np.empty((0, n))
        self.changes = np.empty((0, n))
        self.shapes = DiagonalEstimates(n)
        self._typical = typical

    def forget(self) -> None:
        self.steps = self.steps[:0]
        self.changes = self.changes[:0]

    def add(self, step: Array, change: Array, expected: Array, damped: bool) -> None:
        """Learn that the gradient changed by `change` over `step`, where the model had `expected`."""
        if not step @ expected > 0 or not np.isfinite(step @ change):
            return
        change = damp(step, change, expected, POWELL_DAMPING if damped else 1e-8)
        length = np.sqrt(step @ change)
        self.steps = np.concatenate([self.steps[1 - MAX_SECANTS :], step[None] / length])
        self.changes = np.concatenate([self.changes[1 - MAX_SECANTS :], change[None] / length])
        self.shapes.learn(self.steps[-1], self.changes[-1])

    def diagonals(self) -> list[Array]:
        """Guesses at the diagonal that the pairs correct, the most trusted first."""
        if not len(self.steps):
            even = np.full(self.steps.shape[1], self._typical)
            measured = self.shapes.measured
            return [even] if measured is None else [measured, even]
        step = self.steps[-1]
        change = self.changes[-1]
        # The geometric mean of the two levels that the last pair suggests, from its step and from its change.
        return [shape * np.sqrt((change**2 @ (1 / shape)) / (step**2 @ shape)) for shape in self.shapes.ranked()]

    def model(self, diagonal: Array) -> DiagonalPlusLowRank:
        """Half the BFGS matrix."""
        S = self.steps
        Y = self.changes
        k = len(self.steps)
        if not k:
            return DiagonalPlusLowRank.from_diagonal(diagonal / 2)
        scaled = S * diagonal
        products = S @ Y.T
        # Unrolled, BFGS is D + Y'Y - A'A. The rows of A come from one Cholesky factor.
        lower = np.tril(products, -1)
        root, failed = lapack.dpotrf(scaled @ S.T + lower @ lower.T, lower=True)
        if failed:
            self.steps = S[(k + 1) // 2 :]
            self.changes = Y[(k + 1) // 2 :]
            return self.model(diagonal)
        lost = lapack.dtrtrs(root, scaled + lower @ Y, lower=True)[0]
        return DiagonalPlusLowRank(diagonal / 2, np.concatenate([Y, lost]), np.diag(np.repeat([0.5, -0.5], k)))

    def newton(self, diagonals: Array, gradient: Array) -> Array:
        """The quasi-Newton step over each row of `diagonals`."""
        S = self.steps
        Y = self.changes
        if not len(S):
            return -gradient / diagonals
        upper = np.triu(S @ Y.T)
        along = lapack.dtrtrs(upper, S @ gradient)[0]
        steps = (gradient - along @ Y) / diagonals
        return -(steps + lapack.dtrtrs(upper, along[:, None] - Y @ steps.T, trans=1)[0].T @ S)
