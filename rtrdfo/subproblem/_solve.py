"""The entry points, and the choice of method."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from rtrdfo._checks import as_count, as_positive
from rtrdfo._types import Array, Matrix, Seed
from rtrdfo.subproblem._arguments import check_bounds, check_eps, check_family, check_model, check_rows
from rtrdfo.subproblem._ball import eigen
from rtrdfo.subproblem._ballonly import FreeStep, solve_in_eigenvectors, solve_in_newton_steps
from rtrdfo.subproblem._blind import solve_blindly
from rtrdfo.subproblem._exact import solve_exactly
from rtrdfo.subproblem._grow import Growth
from rtrdfo.subproblem._interior import feasible_start
from rtrdfo.subproblem._model import DiagonalPlusLowRank, scaled, to_dense
from rtrdfo.subproblem._problem import DEFAULT_DIM, NUMERICAL_TROUBLE, Problem, Settings, Status, Step, assemble, length

# Up to these sizes, P = I is quicker than growing P. A dense Q has no cheap Newton step to guide the growth.
_SMALL, _SMALL_IF_DENSE = 30, 100
# Up to this size, P = I takes a fraction of a second. It is the last resort, and the first where rows far
# outnumber variables.
_AFFORDABLE = 500
_MANY_ROWS_PER_VARIABLE = 4
# Products of a few numbers up to this size, or down to its inverse, stay within the range of a float.
_SAFE_MAGNITUDE = 1e40
# A step between these shares of the radius is far shorter than the tolerances assumed, yet more than rounding.
_SHORTEST, _SHORT = 1e-15, 1e-2
# A gap below this share of the value is not worth a second method.
_CLOSE_ENOUGH = 1e-6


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
    ball: Callable[[], tuple[Array, float]] | None = None,
    tol: float = 1e-2,
    dim: int | None = None,
    projection: str = "gaussian",
    guided: bool = True,
    eps: float = 0.1,
) -> Step:
    """`solve`, for float arrays of the right shapes and a symmetric Q. Numerical trouble never raises.

    The rows of `directions` seed P. `ball` gives the centre and radius of a feasible ball, which may reach beyond
    the trust region. It is called at most once, and only if a relaxed step needs repair.
    """
    slope = length(c) or 1.0
    if not (1 / _SAFE_MAGNITUDE < radius < _SAFE_MAGNITUDE and 1 / _SAFE_MAGNITUDE < slope < _SAFE_MAGNITUDE):
        problem = assemble(c, Q, radius, (lower, upper), (A, b), (A_eq, b_eq))
        return _solve_rescaled(problem, Settings(tol, dim, projection, guided, eps, directions, ball, rng))
    if guided and (b is None or not len(b)) and (b_eq is None or not len(b_eq)):
        try:
            if (step := _solve_without_rows(c, Q, radius, lower, upper, tol, dim)) is not None:
                return step
        except NUMERICAL_TROUBLE:
            pass
    problem = assemble(c, Q, radius, (lower, upper), (A, b), (A_eq, b_eq))
    return _solve(problem, Settings(tol, dim, projection, guided, eps, directions, ball, rng))


def _solve_without_rows(
    c: Array, Q: Matrix, radius: float, lower: Array | None, upper: Array | None, tol: float, dim: int | None
) -> Step | None:
    """The step in the ball alone, if that is quick to find and respects the bounds."""
    n = len(c)
    if (lower is not None and lower[lower.argmax()] >= 0) or (upper is not None and upper[upper.argmin()] <= 0):
        return None  # a bound that 0 touches is likely to be active
    free: FreeStep | None
    if Q is None:
        value = -radius * length(c)
        free = FreeStep(c * (-radius / length(c)), value, value, 1)
    elif n <= _SMALL and (dim is None or dim >= n):
        free = solve_in_eigenvectors(c, to_dense(Q), radius)
    elif isinstance(Q, np.ndarray | DiagonalPlusLowRank):
        free = solve_in_newton_steps(c, Q, radius, tol, min(dim or DEFAULT_DIM, n))
    else:
        return None
    if free is None or not -math.inf < free.value <= 0:
        return None
    if (lower is not None and np.count_nonzero(free.x < lower)) or (
        upper is not None and np.count_nonzero(free.x > upper)
    ):
        return None
    return Step(*free, "optimal", np.empty(0), np.empty(0), np.zeros(n))


def _solve(problem: Problem, settings: Settings) -> Step:
    """Solve, and again with tighter tolerances if the step is so short that the first ones could have spoiled it."""
    step = _solve_once(problem, settings)
    if step.value == math.inf or not settings.guided or length(step.x) > _SHORT * problem.radius:
        return step
    violation = problem.violation(step.x)
    tighter = problem._replace(unit=4 * max(length(step.x), violation))
    if not _SHORTEST * problem.radius < tighter.unit < problem.radius:
        return step
    if tighter.admits(step.x) and tighter.is_closed(step.value, step.lower_bound, max(settings.tol, _CLOSE_ENOUGH)):
        return step
    again = _solve_once(tighter, settings._replace(ball=None))
    return again if again.value < (step.value if tighter.admits(step.x) else math.inf) else step


def _solve_once(problem: Problem, settings: Settings) -> Step:
    n = len(problem.c)
    if not isinstance(problem.Q, DiagonalPlusLowRank) and n <= _SMALL_IF_DENSE:
        problem = problem._replace(Q=to_dense(problem.Q))
    may_be_exact = settings.guided and n <= _AFFORDABLE and (settings.dim is None or settings.dim >= n)
    is_small = n <= (_SMALL_IF_DENSE if isinstance(problem.Q, np.ndarray) else _SMALL)
    methods = [_solve_projected]
    if may_be_exact:
        methods.insert(0 if is_small or len(problem.limits) > _MANY_ROWS_PER_VARIABLE * n else 1, _solve_in_full)
    best = None
    for method in methods:
        with suppress(*NUMERICAL_TROUBLE):
            step, is_convex = method(problem, settings)
            if step.status == "unknown":
                continue
            best = step if best is None else _combine(problem, best, step, settings.tol)
            if (
                best.status != "feasible"
                or not is_convex
                or problem.is_closed(best.value, best.lower_bound, _CLOSE_ENOUGH)
            ):
                break
    if best is not None:
        return best
    origin = problem.clip(np.zeros(n))
    return problem.step(origin if problem.admits(origin) else None, problem.no_proof(), 0, settings.tol)


def _combine(problem: Problem, feasible: Step, other: Step, tol: float) -> Step:
    """The better point of the two, with the better proof."""
    if other.status == "infeasible":
        return feasible
    point = min(feasible, other, key=lambda step: step.value)
    proof = max(feasible, other, key=lambda step: step.lower_bound)
    bound = min(proof.lower_bound, point.value)
    status: Status = "optimal" if problem.is_closed(point.value, bound, tol) else "feasible"
    return replace(proof, x=point.x, value=point.value, dim=point.dim, lower_bound=bound, status=status)


def _solve_in_full(problem: Problem, settings: Settings) -> tuple[Step, bool]:
    """The step, and whether the model is convex, so that another method might close its gap."""
    step = problem.step(*solve_exactly(problem, settings.tol), len(problem.c), settings.tol)
    return step, step.status == "feasible" and eigen(to_dense(problem.Q))[0][0] >= 0


def _solve_projected(problem: Problem, settings: Settings) -> tuple[Step, bool]:
    start, proof = feasible_start(problem)
    if start is None:
        return problem.step(None, proof, 0, settings.tol), False
    if not settings.guided:
        return solve_blindly(problem, start, settings), False
    growth = Growth(problem, start, settings)
    return growth.run(), growth.floor.descent is None


def _solve_rescaled(problem: Problem, settings: Settings) -> Step:
    """Solve in units that bring the radius and the slope near 1. Powers of two change no digit."""
    slope = float(np.abs(problem.c).max()) or 1.0
    unit, force = (math.ldexp(0.5, math.frexp(size)[1]) for size in (problem.radius, slope))
    rescaled = problem._replace(
        c=problem.c / force,
        Q=scaled(problem.Q, unit / force),
        radius=problem.radius / unit,
        lower=problem.lower / unit,
        upper=problem.upper / unit,
        limits=problem.limits / unit,
        unit=problem.radius / unit,
    )
    step = _solve(rescaled, settings._replace(ball=None))
    return replace(
        step,
        x=problem.clip(step.x * unit),
        value=step.value * unit * force,
        lower_bound=step.lower_bound * unit * force,
        multipliers=step.multipliers * force,
        eq_multipliers=step.eq_multipliers * force,
        bound_multipliers=step.bound_multipliers * force,
        fullness=step.fullness * unit,
    )
