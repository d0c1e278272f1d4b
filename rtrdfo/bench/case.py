"""One problem of a benchmark."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from rtrdfo._checks import as_count, as_vector
from rtrdfo._types import Array

Objective: TypeAlias = Callable[[Array], float]

FEASIBLE = 1e-6  # the largest violation of a bound or constraint at which a point still counts


class Case:
    """A function to minimize from `x0` in `budget` evaluations, by default 100 (n + 1).

    `bounds` and `constraints` are as for `rtrdfo.minimize`. If `fun` is noisy, give its expected value as `true_fun`:
    solvers never see it, and are scored on it. `minimum` is the least value where it is known, and only serves as the
    zero of the convergence curves.
    """

    def __init__(
        self,
        fun: Objective,
        x0: Any,
        *,
        budget: int | None = None,
        bounds: Any = None,
        constraints: Any = (),
        true_fun: Objective | None = None,
        minimum: float | None = None,
    ) -> None:
        self.fun = fun
        self.true_fun = true_fun
        self.minimum = minimum
        start = as_vector("x0", x0)
        self.lower, self.upper = (
            (np.full(start.size, -np.inf), np.full(start.size, np.inf))
            if bounds is None
            else (
                np.broadcast_to(bounds.lb, start.shape).astype(float),
                np.broadcast_to(bounds.ub, start.shape).astype(float),
            )
        )
        self.x0 = np.clip(start, self.lower, self.upper)
        self.constraints = list(constraints)
        self.budget = 100 * (start.size + 1) if budget is None else as_count("budget", budget)
        self.bounds = Bounds(self.lower, self.upper) if np.isfinite([self.lower, self.upper]).any() else None

    @property
    def noisy(self) -> bool:
        return self.true_fun is not None

    def violation(self, x: Array) -> float:
        """The most by which `x` breaks a bound or constraint. NaN if a constraint has no value there."""
        excesses = [0.0]
        if self.bounds is not None:
            excesses.append(_excess(x, self.lower, self.upper))
        for limit in self.constraints:
            values = limit.A @ x if isinstance(limit, LinearConstraint) else limit.fun(x.copy())
            excesses.append(_excess(np.asarray(values, dtype=float), limit.lb, limit.ub))
        return float(np.max(excesses))


def _excess(values: Array, lower: Any, upper: Any) -> float:
    return float(np.max(np.abs(values - np.clip(values, lower, upper)), initial=0.0))
