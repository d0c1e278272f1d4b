"""Guesses at the Hessian's diagonal, ranked by how well each predicted the secant pairs that came after it."""

import numpy as np

from rtrdfo._types import Array

SECANT_DECAY = 0.5  # the weight of a pair in the learned diagonal, against the next newer one
RANKING_DECAY = 0.7  # the same, in the ranking of the diagonals
PRIOR_WEIGHT = 0.3  # a variable that moved less than this share of the mean square is drawn toward the prior
MIN_CURVATURE_QUANTILE = 0.02  # under which a measured curvature is more likely chance than flatness


class DiagonalEstimates:
    """Keeps an even, a learned and a measured diagonal, and two blends of those, each up to a factor."""

    def __init__(self, n: int) -> None:
        self.measured: Array | None = None
        self._moved = np.zeros(n)
        self._changed = np.zeros(n)
        self._shapes = np.ones((5, n))
        self._losses = np.zeros(5)
        self._prior = PRIOR_WEIGHT

    def ranked(self) -> list[Array]:
        """The best shape, and then the unblended ones."""
        best = int(self._losses.argmin())
        return [self._shapes[i] for i in dict.fromkeys([best, 0, 1, *([] if self.measured is None else [2])])]

    def measure(self, curvatures: Array) -> None:
        """Take the curvatures of two-sided probes, which are NaN for the variables that had none."""
        sizes = np.abs(curvatures)
        if (is_valid := sizes > 0).any():
            self.measured = np.where(
                is_valid,
                np.maximum(sizes, np.quantile(sizes[is_valid], MIN_CURVATURE_QUANTILE)),
                np.median(sizes[is_valid]),
            )
            self._reshape()

    def learn(self, step: Array, change: Array) -> None:
        """Take a secant pair with ``step @ change == 1``."""
        moved = step**2
        changed = change**2
        # This product is at least 1, and is 1 only for a shape that turns the step into the change.
        self._losses = RANKING_DECAY * self._losses + np.log((self._shapes @ moved) * ((1 / self._shapes) @ changed))
        self._moved = SECANT_DECAY * self._moved + moved
        self._changed = SECANT_DECAY * self._changed + changed
        # Only coupling can turn a variable's derivative against its own move. Without it, the least move is enough.
        opposed_share = np.count_nonzero(step * change < 0) / np.count_nonzero(step)
        self._prior = min(PRIOR_WEIGHT, 3 * opposed_share**2 + 1e-9)
        self._reshape()

    def _reshape(self) -> None:
        even = np.ones(self._moved.size)
        learned = measured = even if self.measured is None else self.measured
        if self._moved.any():
            # Each variable's change of derivative over its own move.
            level = self._changed.sum() / (self._moved @ measured**2)
            prior = self._prior * (self._moved @ measured) / measured.size / measured
            learned = np.sqrt((self._changed + prior * level * measured**2) / (self._moved + prior))
        self._shapes = np.array([even, learned, measured, np.sqrt(learned), np.sqrt(learned * measured)])
