"""Calls the user's functions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from rtrdfo._types import Array
from rtrdfo.run.problem.constraints import call_constraints
from rtrdfo.run.problem.limits import Nonlinear
from rtrdfo.run.problem.outputs import one_by_one
from rtrdfo.run.problem.settings import Settings
from rtrdfo.run.problem.space import Space
from rtrdfo.run.problem.values import as_reals

# What the objective returned, and for each nonlinear constraint its value or vector of values, all still unchecked.
Evaluation: TypeAlias = tuple[Any, Sequence[Any]]
# An evaluator may keep or change the point that it is given.
Evaluator: TypeAlias = Callable[[Array], Evaluation]

FAILED: Evaluation = (np.nan, ())


@dataclass(frozen=True)
class Functions:
    """The evaluator that calls the objective and then each nonlinear constraint, once and on its own copy."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    constraints: Sequence[Nonlinear]
    space: Space | None = None

    def __call__(self, x: Array) -> Evaluation:
        if self.space is not None:
            return self.fun(self.space.argument(x), *self.args), call_constraints(self.constraints, x, self.space)
        if not self.constraints:
            return self.fun(x, *self.args), ()
        return self.fun(x.copy(), *self.args), call_constraints(self.constraints, x)


def unstack(evaluation: Evaluation, count: int, settings: Settings) -> list[Evaluation]:
    """One evaluation for each of the `count` rows that vectorized functions were given."""
    returned, parts = evaluation
    rule = f"with vectorized=True it is given {count} points as rows"
    if settings.goal.objective or settings.goal.loss:
        values = one_by_one("fun", returned, count, settings.goal)
    elif (array := as_reals("fun", returned)).size == count:
        values = array.ravel().tolist()
    else:
        raise ValueError(f"fun returned shape {array.shape}; {rule}, and must return one value for each")
    for constraint, part in zip(settings.nonlinear, parts, strict=True):
        if np.atleast_1d(part).shape[0] != count:
            name = f"constraints[{constraint.position}]"
            raise ValueError(f"{name} returned shape {part.shape}; {rule}, and must return one row for each")
    return [(value, [np.atleast_1d(part)[i] for part in parts]) for i, value in enumerate(values)]
