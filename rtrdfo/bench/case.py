"""One problem of a benchmark."""

from collections.abc import Callable, Mapping
from typing import Any, Self, TypeAlias

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from rtrdfo._checks import as_count, as_vector
from rtrdfo._sizes import check_length
from rtrdfo._types import Array
from rtrdfo.run.internal import Nonlinear, Space, read_bounds, read_constraints

Objective: TypeAlias = Callable[[Array], float]
Residuals: TypeAlias = Callable[[Array], Array]

FEASIBLE = 1e-6  # the largest violation of a bound or constraint at which a point still counts
MOST_ENTRIES = 10**9  # of a dense matrix in a case, which then takes 8 GB


class Case:
    """A function to minimize from `x0` in `budget` evaluations, by default 100 (n + 1).

    `bounds` and `constraints` are as for `rtrdfo.minimize`. If `fun` is noisy, give its expected value as `true_fun`:
    solvers never see it, and are scored on it. `minimum` is the least value where it is known, and only serves as the
    zero of the convergence curves.
    """

    residuals: Residuals | None = None
    space: Space | None = None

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
        for name, function in (("fun", fun), ("true_fun", true_fun or fun)):
            if not callable(function):
                raise TypeError(f"{name}: expected a function, got {function!r:.80}")
        check_length("x0", x0)
        start = as_vector("x0", x0)
        if not start.size:
            raise ValueError("x0: is empty; give a start for at least one variable")
        self.fun, self.true_fun = fun, true_fun
        self.lower, self.upper = read_bounds(bounds, start.size)
        self.x0 = np.clip(start, self.lower, self.upper)
        self.bounds = Bounds(self.lower, self.upper) if np.isfinite([self.lower, self.upper]).any() else None
        self.constraints = _as_scipy_objects(constraints, start.size)
        self.budget = 100 * (start.size + 1) if budget is None else as_count("budget", budget)
        self.minimum = None if minimum is None else float(as_vector("minimum", minimum, 1)[0])

    @classmethod
    def fit(cls, residuals: Residuals, x0: Any, **options: Any) -> Self:
        """The case of half the sum of squares. Solvers that can use the residuals are given them."""
        if not callable(residuals):
            raise TypeError(f"residuals: expected a function, got {residuals!r:.80}")
        case = cls(lambda x: cost_of(residuals(x)), x0, **options)
        case.residuals = residuals
        return case

    @classmethod
    def named(cls, fun: Callable[..., float], space: Mapping[str, Any], *, budget: int | None = None) -> Self:
        """The case of a function of named variables. A solver that knows only reals has its points rounded."""
        if not callable(fun):
            raise TypeError(f"fun: expected a function, got {fun!r:.80}")
        checked = Space(space)
        bounds = Bounds(checked.lower, checked.upper)
        case = cls(lambda x: fun(checked.params(checked.nearest(x))), checked.start, bounds=bounds, budget=budget)
        case.space = checked
        return case

    @property
    def noisy(self) -> bool:
        return self.true_fun is not None

    def is_feasible(self, x: Array) -> bool:
        return self.violation(x) <= FEASIBLE

    def violation(self, x: Array) -> float:
        """The most by which `x` breaks a bound or constraint. NaN if a constraint has no value there."""
        excesses = [0.0]
        if self.bounds is not None:
            excesses.append(_excess(x, self.lower, self.upper))
        for limit in self.constraints:
            values = limit.A @ x if isinstance(limit, LinearConstraint) else limit.fun(x.copy())
            excesses.append(_excess(np.asarray(values, dtype=float), limit.lb, limit.ub))
        return float(np.max(excesses))


def cost_of(residuals: Array) -> float:
    return float(np.sum(np.square(residuals))) / 2


def check_matrix(rows: int, columns: int) -> None:
    """For a dense matrix that is about to be built."""
    if rows * columns > MOST_ENTRIES:
        raise ValueError(f"a dense matrix of {rows:,} by {columns:,} is over the limit of {MOST_ENTRIES:,} entries")


def _as_scipy_objects(constraints: Any, n: int) -> list[LinearConstraint | NonlinearConstraint]:
    """Checked, and in the one form that all solvers take. COBYQA takes no sparse matrix."""
    linear, nonlinear = read_constraints(constraints, n)
    for each in linear:
        check_matrix(*each.rows.shape)
    dense = (c._replace(rows=c.rows.toarray()) if sparse.issparse(c.rows) else c for c in linear)
    return [*(LinearConstraint(c.rows, c.lower, c.upper) for c in dense), *map(_as_scipy_object, nonlinear)]


def _as_scipy_object(constraint: Nonlinear) -> NonlinearConstraint:
    fun = constraint.fun
    if fun is None:
        raise TypeError(f"constraints[{constraint.position}].fun: the peers need a function, got None")
    return NonlinearConstraint(
        lambda x: fun(x, *constraint.args), constraint.lower.squeeze(), constraint.upper.squeeze()
    )


def _excess(values: Array, lower: Any, upper: Any) -> float:
    return float(np.max(np.abs(values - np.clip(values, lower, upper)), initial=0.0))
