"""Curvature from secant pairs: a diagonal plus low rank, which costs O(n) to hold and to apply."""

import numpy as np
from scipy.linalg import lapack

from rtrdfo._types import Array
from rtrdfo.search.local.bfgs import DAMPING, damp
from rtrdfo.search.local.models.quasi_newton.diagonal import Diagonals
from rtrdfo.subproblem import DiagonalPlusLowRank

MEMORY = 40  # pairs


class Curvature:
    """Limited-memory BFGS, in the compact form, over any of several diagonals."""

    def __init__(self, typical: float, n: int) -> None:
        self.steps, self.changes = np.empty((0, n)), np.empty((0, n))
        self.shapes = Diagonals(n)
        self._typical = typical

    def forget(self) -> None:
        self.steps, self.changes = self.steps[:0], self.changes[:0]

    def add(self, step: Array, change: Array, expected: Array, damped: bool) -> None:
        """Learn that the gradient changed by `change` over `step`, where the model had `expected`."""
        if not step @ expected > 0 or not np.isfinite(step @ change):
            return
        change = damp(step, change, expected, DAMPING if damped else 1e-8)
        length = np.sqrt(step @ change)
        self.steps = np.concatenate([self.steps[1 - MEMORY :], step[None] / length])
        self.changes = np.concatenate([self.changes[1 - MEMORY :], change[None] / length])
        self.shapes.learn(self.steps[-1], self.changes[-1])

    def diagonals(self) -> list[Array]:
        """Guesses at the diagonal that the pairs correct, the most trusted first."""
        if not len(self.steps):
            even, measured = np.full(self.steps.shape[1], self._typical), self.shapes.measured
            return [even] if measured is None else [measured, even]
        step, change = self.steps[-1], self.changes[-1]
        # The geometric mean of the two levels that the last pair suggests, from its step and from its change.
        return [shape * np.sqrt((change**2 @ (1 / shape)) / (step**2 @ shape)) for shape in self.shapes.ranked()]

    def model(self, diagonal: Array) -> DiagonalPlusLowRank:
        """Half the BFGS matrix."""
        S, Y, k = self.steps, self.changes, len(self.steps)
        if not k:
            return DiagonalPlusLowRank.from_diagonal(diagonal / 2)
        scaled, products = S * diagonal, S @ Y.T
        # Unrolled, BFGS is D + Y'Y - A'A. The rows of A come from one Cholesky factor.
        lower = np.tril(products, -1)
        root, failed = lapack.dpotrf(scaled @ S.T + lower @ lower.T, lower=True)
        if failed:
            self.steps, self.changes = S[(k + 1) // 2 :], Y[(k + 1) // 2 :]
            return self.model(diagonal)
        lost = lapack.dtrtrs(root, scaled + lower @ Y, lower=True)[0]
        return DiagonalPlusLowRank(diagonal / 2, np.concatenate([Y, lost]), np.diag(np.repeat([0.5, -0.5], k)))

    def newton(self, diagonals: Array, gradient: Array) -> Array:
        """The quasi-Newton step over each row of `diagonals`."""
        S, Y = self.steps, self.changes
        if not len(S):
            return -gradient / diagonals
        upper = np.triu(S @ Y.T)
        along = lapack.dtrtrs(upper, S @ gradient)[0]
        steps = (gradient - along @ Y) / diagonals
        return -(steps + lapack.dtrtrs(upper, along[:, None] - Y @ steps.T, trans=1)[0].T @ S)
