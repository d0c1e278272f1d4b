"""A quadratic in a few orthonormal directions, whose number grows."""

import numpy as np

from rtrdfo._types import Array
from rtrdfo.search.local.bfgs import damp, updated

MAX_BASIS_SIZE = 50  # each direction costs a probe in every iteration


class SubspaceQuadratic:
    """Holds an orthonormal basis, and a BFGS Hessian in its coordinates."""

    def __init__(self, n: int) -> None:
        self.basis = np.empty((0, n))
        self.hessian = np.empty((0, 0))

    def __len__(self) -> int:
        return len(self.basis)

    def add(self, direction: Array, curvature: float) -> None:
        """Append a unit vector that is orthogonal to the basis. A full basis loses its oldest."""
        rest = slice(int(len(self) == MAX_BASIS_SIZE), None)
        self.basis = np.concatenate([self.basis[rest], direction[None]])
        self.hessian = np.pad(self.hessian[rest, rest], (0, 1))
        self.hessian[-1, -1] = curvature

    def learn(self, step: Array, change: Array, noise: float) -> None:
        expected = self.hessian @ step
        if step @ expected > 3 * noise:
            self.hessian = updated(self.hessian, step, damp(step, change, expected, 1e-3))
