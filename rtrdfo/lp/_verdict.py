"""The answer to a question of feasibility, and how far it can be trusted."""

import math
from dataclasses import dataclass, field
from typing import Literal

from scipy import special

from rtrdfo._checks import as_probability
from rtrdfo._types import Array


@dataclass(frozen=True, eq=False)
class Verdict:
    """Whether a system has a solution. It is true in a condition if so.

    Attributes:
        feasible: the answer.
        x: a solution that was checked against the whole system, or None.
        certificate: one multiplier for each row, of length 1 and checked against the whole system, or None. For
            ``A x = b, x >= 0`` it is a y with ``A.T @ y >= 0`` and ``b @ y < 0``.
        evidence: what the answer rests on. "solution" and "certificate" are proofs. "search" is a branch and bound
            that found no integer solution. "sketch" is a blind sketch that has a solution, though the system may not.
        dim: the number of rows of the system that gave the answer, which is less than that of A if it was a sketch.
    """

    feasible: bool
    x: Array | None
    certificate: Array | None
    evidence: Literal["solution", "certificate", "search", "sketch"]
    dim: int
    _columns: int | None = field(default=None, repr=False)  # n, if `miss_probability` has a bound to offer

    def __bool__(self) -> bool:
        return self.feasible

    @property
    def proved(self) -> bool:
        """Whether `x` or `certificate` lets anyone confirm the answer."""
        return self.evidence in ("solution", "certificate")

    def miss_probability(self, margin: float) -> float:
        """A bound on the chance that the sketch would pass an infeasible system that has this separating `margin`.

        The margin is the largest ε for which a unit y has ``y @ a >= ε |a|`` for each column a, and
        ``y @ b <= -ε |b|``. The bound is 0 for an answer that does not rest on a sketch. It is 1, which says nothing,
        unless all of ``A x = b, x >= 0`` was projected by the "gaussian" or the "orthogonal" family.
        """
        margin = as_probability("margin", margin)
        if self.evidence != "sketch":
            return 0.0
        if self._columns is None:
            return 1.0
        # Proposition 3.2.2 with its constant made exact: for unit y and a at cosine ε, Ty·Ta is negative just when
        # Student's t on `dim` degrees of freedom is below -ε sqrt(dim / (1 - ε²)).
        each = special.stdtr(self.dim, -margin * math.sqrt(self.dim / (1 - margin**2)))
        return min(1.0, float((self._columns + 1) * each))
