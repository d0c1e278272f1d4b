"""Which output is optimized, in which direction, and which are limited."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from rtrdfo._loss import Loss
from rtrdfo._types import Array
from rtrdfo.run.problem.limits import read_limits

RESIDUALS = "residuals"  # the output of a fit whose function names none
_FORMS = "give (low, high) with None for no limit, or one number for an equality"


@dataclass(frozen=True)
class Goal:
    objective: str | None = None  # None where the function returns the value itself
    maximize: bool = False
    limits: Mapping[str, tuple[Array, Array]] = field(default_factory=dict)  # limits of one entry suit any length
    loss: Loss | None = None  # in a fit, where the objective is a vector of residuals and the value is their cost

    @property
    def residuals(self) -> str | None:
        """The name of the output that is fitted."""
        return self.objective or RESIDUALS if self.loss else None

    @property
    def is_bare_fit(self) -> bool:
        """Whether the function returns residuals and nothing else."""
        return self.loss is not None and self.objective is None

    @property
    def sign(self) -> float:
        """Turns the user's values into those that are minimized, and back."""
        return -1.0 if self.maximize else 1.0


def read_goal(objective: Any, maximize: bool, limits: Any, loss: Loss | None = None) -> Goal:
    if loss and maximize:
        raise ValueError("maximize: a fit minimizes the cost of its residuals; use minimize for any other aim")
    if objective is not None and not (isinstance(objective, str) and objective):
        raise TypeError(f"objective: expected the name of an output, got {objective!r:.80}")
    if limits is not None and not isinstance(limits, Mapping):
        raise TypeError(f"limits: expected a dict from the names of outputs to their limits, got {limits!r:.80}")
    if limits and objective is None:
        raise ValueError("limits: they name outputs of fun, so give objective=, the name of the one to optimize")
    ranges = {name: _read_limit(name, limit) for name, limit in (limits or {}).items()}
    return Goal(objective, maximize, ranges, loss)


def _read_limit(name: Any, limit: Any) -> tuple[Array, Array]:
    if not isinstance(name, str):
        raise TypeError(f"limits: expected the name of an output, got the key {name!r:.80}")
    if isinstance(limit, Bounds):
        limit = limit.lb, limit.ub
    if limit is None or (isinstance(limit, tuple | list) and len(limit) != 2):
        raise ValueError(f"limits[{name!r}] is {limit!r:.80}; {_FORMS}")
    sides = limit if isinstance(limit, tuple | list) else (limit, limit)
    lower, upper = (side.ravel() if isinstance(side, np.ndarray) else side for side in sides)
    return read_limits(f"limits[{name!r}]", lower, upper)
