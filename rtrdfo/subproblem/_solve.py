"""The entry points."""

from collections.abc import Callable

import numpy as np

from rtrdfo._types import Array, Matrix
from rtrdfo.subproblem._exact import solve_exactly
from rtrdfo.subproblem._grow import Growth, Settings
from rtrdfo.subproblem._interior import nearest_feasible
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
        n = len(c)
        may_be_exact = n <= 500 and (dim is None or dim >= n)
        if not (may_be_exact and n <= (100 if isinstance(Q, np.ndarray) else 30)):
            start, proof = nearest_feasible(problem)
            if start is None:
                step = problem.step(None, proof, 0, tol)
            else:
                settings = Settings(tol, dim or 60, 10 if may_be_exact else 100, projection, directions, ball)
                step = Growth(problem, start, settings, rng).run()
            if not may_be_exact or step.status in ("optimal", "infeasible"):
                return step
        x, proof = solve_exactly(problem)
        if x is None and problem.admits(origin := problem.clip(np.zeros(len(c)))):
            x = origin
        return problem.step(x, proof, len(c), tol)
