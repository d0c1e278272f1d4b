"""Guesses at the Hessian's diagonal, ranked by how well each foretold the secant pairs that came after it."""

import numpy as np

from rtrdfo._types import Array

FADE = 0.5  # the weight of a pair in the learned diagonal, against the next newer one
MERIT_FADE = 0.7  # the same, in the ranking
PRIOR = 0.3  # a variable that moved less than this share of the mean square is drawn toward the prior
FLOOR = 0.02  # the quantile under which a measured curvature is more likely chance than flatness


class Diagonals:
    """The shapes are even, learned and measured, and two blends of those. Their levels mean nothing."""

    def __init__(self, n: int) -> None:
        self.measured: Array | None = None
        self._moved, self._changed = np.zeros(n), np.zeros(n)
        self._shapes = np.ones((5, n))
        self._losses = np.zeros(5)
        self._prior = PRIOR

    def ranked(self) -> list[Array]:
        """The best shape, and then the unblended ones."""
        best = int(self._losses.argmin())
        return [self._shapes[i] for i in dict.fromkeys([best, 0, 1, *([] if self.measured is None else [2])])]

    def measure(self, curvatures: Array) -> None:
        """Take the curvatures of two-sided probes, which are NaN for the variables that had none."""
        sizes = np.abs(curvatures)
        if (sound := sizes > 0).any():
            self.measured = np.where(
                sound, np.maximum(sizes, np.quantile(sizes[sound], FLOOR)), np.median(sizes[sound])
            )
            self._reshape()

    def learn(self, step: Array, change: Array) -> None:
        """Take a secant pair with ``step @ change == 1``."""
        moved, changed = step**2, change**2
        # This product is at least 1, and is 1 only for a shape that turns the step into the change.
        self._losses = MERIT_FADE * self._losses + np.log((self._shapes @ moved) * ((1 / self._shapes) @ changed))
        self._moved, self._changed = FADE * self._moved + moved, FADE * self._changed + changed
        # Only coupling can turn a variable's slope against its own movement. Without it, the least movement tells all.
        discord = np.count_nonzero(step * change < 0) / np.count_nonzero(step)
        self._prior = min(PRIOR, 3 * discord**2 + 1e-9)
        self._reshape()

    def _reshape(self) -> None:
        even = np.ones(self._moved.size)
        learned = measured = even if self.measured is None else self.measured
        if self._moved.any():
            # Each variable's change of slope over its own movement.
            level = self._changed.sum() / (self._moved @ measured**2)
            prior = self._prior * (self._moved @ measured) / measured.size / measured
            learned = np.sqrt((self._changed + prior * level * measured**2) / (self._moved + prior))
        self._shapes = np.array([even, learned, measured, np.sqrt(learned), np.sqrt(learned * measured)])
