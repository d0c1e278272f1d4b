"""The entry points."""

from collections.abc import Callable

import numpy as np

from rtrdfo._types import Array, Matrix
from rtrdfo.subproblem._exact import solve_exactly
from rtrdfo.subproblem._problem import Step, assemble


def solve_unchecked(
    c: Array,
    Q: Matrix,
    *,
    radius: float,
    rng: np.random.Generator,
    A: Matrix = None,
    b: Array | None = None,
    lower: Array | None = None,
    upper: Array | None = None,
    A_eq: Matrix = None,
    b_eq: Array | None = None,
    directions: Array | None = None,
    ball: Callable[[], tuple[Array, float]] | None = None,
    tol: float = 1e-2,
    dim: int | None = None,
    projection: str = "gaussian",
    guided: bool = True,
) -> Step:
    """Solve the subproblem, for arguments that are known to be clean."""
    problem = assemble(c, Q, radius, (lower, upper), (A, b), (A_eq, b_eq))
    with np.errstate(all="ignore"):
        x, proof = solve_exactly(problem)
        if x is None and problem.admits(origin := problem.clip(np.zeros(len(c)))):
            x = origin
        return problem.step(x, proof, len(c), tol)
