"""The cost of a vector of residuals, as SciPy's `least_squares` defines it, and the two norms that it lacks."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rtrdfo._types import Array

# A function of z = (r / scale)², and its first two derivatives.
SMOOTH: dict[str, Callable[[Array], tuple[Array, Array, Array]]] = {
    "linear": lambda z: (z, np.ones_like(z), np.zeros_like(z)),
    "soft_l1": lambda z: (2 * z / (np.sqrt(1 + z) + 1), (1 + z) ** -0.5, -0.5 * (1 + z) ** -1.5),
    "huber": lambda z: (
        np.where(z > 1, 2 * np.sqrt(z) - 1, z),
        np.maximum(z, 1) ** -0.5,
        -0.5 * (z > 1) * np.maximum(z, 1) ** -1.5,
    ),
    "cauchy": lambda z: (np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2),
    "arctan": lambda z: (np.arctan(z), 1 / (1 + z**2), -2 * z / (1 + z**2) ** 2),
}
NORMS: dict[str, Callable[[Array], Any]] = {"l1": np.sum, "max": np.max}


@dataclass(frozen=True)
class Loss:
    kind: str | Callable[[Array], Any] = "linear"
    scale: float = 1.0

    @property
    def name(self) -> str:
        return self.kind if isinstance(self.kind, str) else "custom"

    @property
    def is_norm(self) -> bool:
        return self.name in NORMS

    def cost(self, residuals: Array) -> float:
        """NaN if a residual is not finite."""
        with np.errstate(all="ignore"):
            if self.kind == "linear":
                return 0.5 * float(residuals @ residuals)
            if not np.isfinite(residuals).all():
                return np.nan
            if self.is_norm:
                return float(NORMS[self.name](np.abs(residuals)))
            return 0.5 * self.scale**2 * float(np.sum(self._terms(residuals)[0]))

    def weights(self, residuals: Array) -> Array:
        """Half the sum of squares with these weights has the cost's gradient, and for a robust loss lies above it."""
        return np.asarray(self._terms(residuals)[1], float)

    def curvatures(self, residuals: Array) -> Array:
        """The cost's second derivative in each residual, or nearly zero where that is negative."""
        _, first, second = self._terms(residuals)
        return np.maximum(first + 2 * second * (residuals / self.scale) ** 2, np.finfo(float).eps)

    def _terms(self, residuals: Array) -> Any:
        with np.errstate(all="ignore"):
            return (SMOOTH[self.kind] if isinstance(self.kind, str) else self.kind)((residuals / self.scale) ** 2)
