"""The answer that the tests against subspaces, cones and hulls share, and the check of its proof."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtrdfo._matrices import row_lengths
from rtrdfo._types import Array, Matrix
from rtrdfo.membership._rows import EPS, length, unit

_RIGHT_ANGLE = 1e-9  # the cosine between a row and a separator that is put down to rounding


@dataclass(frozen=True)
class Membership:
    """Whether a point lies in a set, with a proof either way that is checked in the full space.

    The true distance to the set lies between `lower_bound` and `distance`. For a point outside they agree, and
    `weights` gives the nearest point, unless a sketch settled the question; `rows` is then its size, else None.

    Attributes:
        member: whether `distance` is within the tolerance.
        distance: the length of `residual`.
        weights: a combination of the given rows that lies in the set.
        residual: the point less that combination.
        separator: None for a member; else a unit vector y with ``y @ (point - z) >= lower_bound`` for all z in the set.
    """

    member: bool
    distance: float
    lower_bound: float
    weights: Array
    residual: Array
    separator: Array | None
    rows: int | None = None

    @property
    def proved(self) -> bool:
        """False only for a no without a separator: the point is so near the set that rounding hides the answer."""
        return self.member or self.separator is not None

    def __bool__(self) -> bool:
        return self.member


class Attempt(NamedTuple):
    """Weights, and a direction that may separate. `rows` is the size of their sketch, or None if they are the best."""

    weights: Array
    normal: Array | None
    rows: int | None


def judge(generators: Matrix, target: Array, attempt: Attempt, allowed: float, *, span: bool = False) -> Membership:
    """Find what an attempt proves about the cone of the generators, or about their span."""
    weights, normal, rows = attempt
    residual = target - weights @ generators
    distance = length(residual)
    if distance > allowed and normal is not None:
        separator, lengths = unit(normal), row_lengths(generators)
        heights = generators @ separator
        bound = min(float(separator @ target), distance)
        is_clear = bound > max(allowed, 16 * EPS * (length(target) + np.abs(weights) @ lengths))
        if is_clear and ((np.abs(heights) if span else heights) <= _RIGHT_ANGLE * lengths).all():
            return Membership(False, distance, bound, weights, residual, separator, rows)
    return Membership(distance <= allowed, distance, 0.0, weights, residual, None, rows)
