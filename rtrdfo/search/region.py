"""The bounds and linear constraints."""

import numpy as np

from rtrdfo._types import Array
from rtrdfo.search.protocol import Problem


class EmptyRegionError(ValueError):
    """No point meets the bounds and linear constraints."""

    def __init__(self, rows: list[int], variables: list[int]) -> None:
        super().__init__(f"rows {rows} conflict, given the bounds of variables {variables}")
        self.rows, self.variables = rows, variables


class Region:
    def __init__(self, problem: Problem, scale: Array | None) -> None:
        if problem.rows.shape[0]:
            raise NotImplementedError("linear constraints")
        self.lower, self.upper = problem.lower, problem.upper
        self.start = np.clip(problem.x0, self.lower, self.upper)

    def contains(self, x: Array) -> bool:
        return bool(np.all((self.lower <= x) & (x <= self.upper)))
