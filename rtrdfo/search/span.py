"""A quadratic in a few orthonormal directions, whose number grows."""

import numpy as np
from scipy import linalg

from rtrdfo._types import Array

KEPT = 50
NOVELTY = 100.0  # how much less is known of a new direction's curvature than of an explored one's
SOFTEST = 0.02  # one update leaves at least this share of the curvature along any direction


class Span:
    def __init__(self, n: int) -> None:
        self.basis = np.empty((0, n))
        self.hessian = np.empty((0, 0))
        self._unexplored = np.empty((0, 0))  # the part of the Hessian that no step has tested

    def __len__(self) -> int:
        return len(self.basis)

    def add(self, direction: Array, curvature: float) -> None:
        """Append a unit vector that is orthogonal to the basis. A full basis loses its oldest."""
        rest = slice(int(len(self) == KEPT), None)
        self.basis = np.concatenate([self.basis[rest], direction[None]])
        self.hessian, self._unexplored = (np.pad(m[rest, rest], (0, 1)) for m in (self.hessian, self._unexplored))
        self.hessian[-1, -1] = self._unexplored[-1, -1] = curvature

    def learn(self, step: Array, change: Array, noise: float) -> None:
        """A secant update that puts the surprise on the unexplored directions. With none of those, it is BFGS."""
        expected = self.hessian @ step
        modelled, seen = step @ expected, step @ change
        if not modelled > 3 * noise:
            return
        if seen < 1e-3 * modelled:
            share = 0.8 * modelled / (modelled - seen)
            change, seen = share * change + (1 - share) * expected, 0.2 * modelled
        novel = self._unexplored @ step
        lean = NOVELTY * novel + change + np.sqrt(seen / modelled) * expected
        lean, miss = lean / (lean @ step), change - expected
        hessian = self.hessian + np.outer(miss, lean) + np.outer(lean, miss) - (miss @ step) * np.outer(lean, lean)
        try:
            factors, vectors = linalg.eigh(hessian, self.hessian)
        except (linalg.LinAlgError, ValueError):  # the update overflowed
            return
        back = self.hessian @ vectors
        self.hessian = (back * np.maximum(np.abs(factors), SOFTEST)) @ back.T
        self.hessian += 1e-12 * np.trace(self.hessian) * np.eye(len(self))
        self._unexplored = self._unexplored - np.outer(novel, novel) / (novel @ step + 2 * seen / NOVELTY)
