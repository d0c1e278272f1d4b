"""A design as a case of a benchmark: as its user states it, and as a skilled user prepares it for the peers."""

import math
from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint

from rtrdfo._types import Array
from rtrdfo.bench.case import Case
from rtrdfo.bench.designs.design import Outputs, Recipe
from rtrdfo.run.internal import Space

LIMIT_TOLERANCE = 1e-4  # the share of its size by which a feasible point may miss a limit
FAILED_VALUE = 1e3  # stands for the objective and each limit in a failed evaluation, where they are of size one


class DesignCase(Case):
    """Holds a design in its own units. One call of `outputs` gives the objective and every limited output.

    The outputs of a failed evaluation are NaN.
    """

    space: Space

    def __init__(self, recipe: Recipe, seed: int) -> None:
        self.design = recipe(seed)
        self.space = Space(self.design.space)
        self._sides = [
            (name, sign, limit)
            for name, pair in self.design.limits.items()
            for sign, limit in zip((-1, 1), pair, strict=True)
            if limit is not None
        ]
        # The referee asks for the value and the feasibility of a point in turn, which must not simulate it again.
        simulate = lru_cache(maxsize=1)(self._simulate)
        self.outputs: Callable[[Array], Outputs] = lambda x: dict(simulate(tuple(x.tolist())))
        super().__init__(
            lambda x: self.outputs(x)[self.design.objective],
            self.space.start,
            budget=self.design.budget,
            bounds=Bounds(self.space.lower, self.space.upper),
            constraints=NonlinearConstraint(lambda x: self.excesses(self.outputs(x)), -np.inf, 0),
        )

    def excesses(self, outputs: Outputs) -> Array:
        """By how much the outputs exceed each side of each limit, as a share of its size. They are negative inside."""
        return np.array([sign * (outputs[name] - limit) / (abs(limit) or 1) for name, sign, limit in self._sides])

    def is_feasible(self, x: Array) -> bool:
        is_within_bounds = bool(np.all((self.lower <= x) & (x <= self.upper)))
        return is_within_bounds and self.violation(x) <= LIMIT_TOLERANCE

    def _simulate(self, x: tuple[float, ...]) -> Outputs:
        outputs = self.design.simulate(self.space.params(np.array(x)))
        return outputs or dict.fromkeys([self.design.objective, *self.design.limits], math.nan)


class UnitBoxCase(Case):
    """Presents a design in the unit box, with an objective and limits of size one, and large values where it fails.

    Each point is simulated once, in whatever order a solver asks for the objective and the constraints.
    """

    def __init__(self, stated: DesignCase) -> None:
        self._stated = stated
        self._first_value = math.nan
        self._origin = self._searched(stated.lower)
        self._widths = self._searched(stated.upper) - self._origin
        self._outputs = cache(lambda x: stated.outputs(np.array(x)))
        super().__init__(
            self._objective,
            (self._searched(stated.x0) - self._origin) / self._widths,
            budget=stated.budget,
            bounds=[(0, 1)] * stated.x0.size,
            constraints=NonlinearConstraint(self._excesses, -np.inf, 0),
        )

    def stated_point(self, unit: Array) -> Array:
        """The point in the design's own units. One outside the box, as COBYLA asks for, is moved onto its face."""
        x = self._origin + self._widths * np.clip(unit, 0, 1)
        np.exp(x, out=x, where=self._stated.space.log)
        return np.clip(x, self._stated.lower, self._stated.upper)

    def _searched(self, x: Array) -> Array:
        return np.log(x, out=x.copy(), where=self._stated.space.log)

    def _outputs_at(self, unit: Array) -> Outputs:
        outputs = self._outputs(tuple(self.stated_point(unit).tolist()))
        if math.isnan(self._first_value):
            self._first_value = outputs[self._stated.design.objective]
        return outputs

    def _objective(self, unit: Array) -> float:
        value = self._outputs_at(unit)[self._stated.design.objective]
        return FAILED_VALUE if math.isnan(value) else value / self._first_value

    def _excesses(self, unit: Array) -> Array:
        return np.nan_to_num(self._stated.excesses(self._outputs_at(unit)), nan=FAILED_VALUE)
