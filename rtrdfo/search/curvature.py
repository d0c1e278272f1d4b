"""Curvature from secant pairs: a diagonal plus low rank, which costs O(n) to hold and to apply."""

import numpy as np
from scipy.linalg import lapack

from rtrdfo._types import Array
from rtrdfo.subproblem import DiagonalPlusLowRank

MEMORY = 40  # pairs; a hundred did no better
FADE = 0.5  # the weight of a pair in the learned diagonal, against the next newer one
PRIOR = 0.3
DAMPING = 0.2  # a pair that shows less than this share of the expected curvature is blended with the expectation


class Curvature:
    """Limited-memory BFGS, in the compact form, over any of several diagonals."""

    def __init__(self, typical: float, n: int, measured: Array | None = None) -> None:
        self.steps, self.changes = np.empty((0, n)), np.empty((0, n))
        self.measured = measured
        self._typical = typical
        self._losses = np.zeros(5)
        self._moved, self._changed = np.zeros(n), np.zeros(n)

    def forget(self) -> None:
        self.steps, self.changes = self.steps[:0], self.changes[:0]

    def add(self, step: Array, change: Array, expected: Array, damped: bool) -> None:
        """Learn that the gradient changed by `change` over `step`, where the model had `expected`."""
        seen, modelled = step @ change, step @ expected
        if not modelled > 0 or not np.isfinite(seen):
            return
        if seen < (DAMPING if damped else 1e-8) * modelled:
            share = (1 - DAMPING) * modelled / (modelled - seen)
            change = share * change + (1 - share) * expected
        length = np.sqrt(step @ change)
        self._losses = LFADE * self._losses + [np.log((step**2 @ d) * (change**2 @ (1 / d))) for d in self._shapes()]
        self.steps = np.concatenate([self.steps[1 - MEMORY :], step[None] / length])
        self.changes = np.concatenate([self.changes[1 - MEMORY :], change[None] / length])
        self._discord = np.count_nonzero(step * change < 0) / max(np.count_nonzero(step), 1)
        self._moved = FADE * self._moved + step**2 / (step @ step) ** (1 - NORM) / (step @ change) ** NORM
        self._changed = FADE * self._changed + change**2 / (step @ step) ** (1 - NORM) / (step @ change) ** NORM

    def diagonals(self) -> list[Array]:
        """Guesses at the diagonal that the pairs correct, the most trusted first."""
        even = np.full(self._moved.size, self._typical)
        if not len(self.steps):
            return [even] if self.measured is None else [self.measured, even]
        learned = self._learned()
        if MAIN == 0:
            shapes = [even, learned] if self.measured is None else [self.measured, learned, even]
        else:
            shapes = self._shapes()
            best = shapes[int(np.argmin(self._losses + BONUS * np.array([0, 0, -1, 0, 0])))]
            shapes = [best] + [s for s in (shapes[0], shapes[1], *([self.measured] if self.measured is not None else [])) if s is not best]
        return [shape * self._level(shape) for shape in shapes]

    def _shapes(self) -> list[Array]:
        even, learned = np.full(self._moved.size, self._typical), self._learned()
        measured = even if self.measured is None else self.measured
        return [even, learned, measured, np.sqrt(learned), np.sqrt(learned * measured)]

    def _learned(self) -> Array:
        """Each variable's change of slope over its own movement, drawn toward the prior where it hardly moved."""
        shape = np.ones(self._moved.size) if self.measured is None else self.measured
        if not self._moved.any():
            return shape
        level = self._changed.sum() / (self._moved @ shape**2)
        prior = (min(PRIOR, SIGN * self._discord**2 + 1e-9) if SIGN else PRIOR) * (self._moved @ shape) / shape.size / shape
        return np.sqrt((self._changed + prior * level * shape**2) / (self._moved + prior))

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

    def _level(self, shape: Array) -> float:
        step, change = self.steps[-1], self.changes[-1]
        return float((change @ (change / shape)) ** (1 - LEVEL) / (step @ (step * shape)) ** LEVEL)


LEVEL = 0.8
MAIN = 1
LFADE = 0.7
BONUS = 0.0
NORM = 1.0
SIGN = 3.0
