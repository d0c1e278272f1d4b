"""The entry points: one that checks its arguments, and one for the search loop."""

from collections.abc import Callable

import numpy as np

from rtrdfo._checks import as_count, as_positive
from rtrdfo._types import Array, Matrix, Seed
from rtrdfo.subproblem._arguments import check_bounds, check_eps, check_family, check_model, check_rows
from rtrdfo.subproblem._problem import NUMERICAL_TROUBLE, Settings, Step, assemble, length
from rtrdfo.subproblem._strategy import solve_assembled, solve_rescaled
from rtrdfo.subproblem._unconstrained import solve_without_rows

# Products of a few numbers up to this size, or down to its inverse, stay within the range of a float.
_SAFE_MAGNITUDE = 1e40


def solve(
    c: object,
    Q: object,
    A: object = None,
    b: object = None,
    *,
    radius: float = 1.0,
    dim: int | None = None,
    seed: Seed = None,
    bounds: object = None,
    A_eq: object = None,
    b_eq: object = None,
    tol: float = 1e-2,
    projection: str = "gaussian",
    guided: bool = True,
    eps: float = 0.1,
) -> Step:
    """Minimize ``x'Qx + c'x`` subject to ``A x <= b``, ``A_eq x = b_eq``, `bounds` and ``|x| <= radius``.

    Args:
        c: The linear term.
        Q: None, a dense or sparse matrix, a `DiagonalPlusLowRank`, or a symmetric SciPy `LinearOperator`.
            It may be indefinite.
        A, b, A_eq, b_eq: Dense or sparse rows and their right sides, or None. Rows may be dependent.
        radius: The radius of the trust region.
        dim: The most rows that P may have. By default 50, or n where that is quicker.
        seed: Fixes the random rows.
        bounds: A `scipy.optimize.Bounds`, or one (low, high) pair a variable, with None for no bound.
        tol: Stop once the value is within this share of the lower bound.
        projection: The family of the random rows, one of `rtrdfo.projections.FAMILIES`.
        guided: If false, solve the tight problem once, in `dim` random rows.
        eps: The share by which the tight problem shrinks the ball, if `guided` is false.
    """
    c, Q = check_model(c, Q)
    A, b = check_rows("A", A, "b", b, len(c))
    A_eq, b_eq = check_rows("A_eq", A_eq, "b_eq", b_eq, len(c))
    lower, upper = check_bounds(bounds, len(c))
    return solve_unchecked(
        c,
        Q,
        radius=as_positive("radius", radius),
        rng=np.random.default_rng(seed),
        A=A,
        b=b,
        lower=lower,
        upper=upper,
        A_eq=A_eq,
        b_eq=b_eq,
        tol=as_positive("tol", tol, allow_zero=True),
        dim=None if dim is None else as_count("dim", dim),
        projection=check_family(projection),
        guided=guided,
        eps=check_eps(eps),
    )


@np.errstate(all="ignore")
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
    ball: Callable[[], tuple[Array, float] | None] | None = None,
    tol: float = 1e-2,
    dim: int | None = None,
    projection: str = "gaussian",
    guided: bool = True,
    eps: float = 0.1,
) -> Step:
    """`solve`, for float arrays of the right shapes and a symmetric Q. Numerical trouble never raises.

    The rows of `directions` seed P. `ball` gives the centre and radius of a feasible ball, which may reach beyond
    the trust region, or None. It is called at most once, and only if a relaxed step needs repair.
    """
    slope = length(c) or 1.0
    in_range = 1 / _SAFE_MAGNITUDE < radius < _SAFE_MAGNITUDE and 1 / _SAFE_MAGNITUDE < slope < _SAFE_MAGNITUDE
    if in_range and guided and (b is None or not len(b)) and (b_eq is None or not len(b_eq)):
        try:
            if (step := solve_without_rows(c, Q, radius, lower, upper, tol, dim)) is not None:
                return step
        except NUMERICAL_TROUBLE:
            pass
    problem = assemble(c, Q, radius, (lower, upper), (A, b), (A_eq, b_eq))
    settings = Settings(tol, dim, projection, guided, eps, directions, ball, rng)
    return solve_assembled(problem, settings) if in_range else solve_rescaled(problem, settings)
