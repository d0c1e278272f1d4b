"""The choice of method for an assembled problem, and what is tried when the first choice falls short."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from rtrdfo._matrices import dense
from rtrdfo.subproblem._ball import eigen
from rtrdfo.subproblem._blind import solve_blindly
from rtrdfo.subproblem._exact import solve_exactly
from rtrdfo.subproblem._grow import Growth
from rtrdfo.subproblem._interior import feasible_start
from rtrdfo.subproblem._model import DiagonalPlusLowRank, scaled
from rtrdfo.subproblem._problem import NUMERICAL_TROUBLE, SMALL, Problem, Settings, Status, Step, length

# A dense Q has no cheap Newton step to guide the growth, so P = I stays quicker up to this size.
_SMALL_IF_DENSE = 100
# Up to this size, P = I takes a fraction of a second. It is the last resort, and the first where rows far
# outnumber variables.
_AFFORDABLE = 500
_MANY_ROWS_PER_VARIABLE = 4
# A step below the second share of the radius is far shorter than the tolerances assume; below the first, it may be 0.
_SHORTEST, _SHORT = 1e-13, 1e-2
# A gap below this share of the value is not worth a second method.
_CLOSE_ENOUGH = 1e-6


def solve_assembled(problem: Problem, settings: Settings) -> Step:
    """Solve, and again with tighter tolerances if the step is so short that the first ones could have spoiled it."""
    step = _solve_once(problem, settings)
    if step.value == math.inf or not settings.guided or length(step.x) > _SHORT * problem.radius:
        return step
    size = max(length(step.x), problem.violation(step.x))
    if size <= _SHORTEST * problem.radius:  # it may be rounding, so ask how far the model falls along c
        direction = problem.c / length(problem.c)
        size = length(problem.c) / max(direction.dot(problem.Q @ direction), np.float64(0.0))
    if not 0 < size < _SHORT * problem.radius:
        return step
    tighter = problem._replace(unit=4 * float(size))
    is_admitted = tighter.admits(step.x)
    if is_admitted and tighter.is_closed(step.value, step.lower_bound, max(settings.tol, _CLOSE_ENOUGH)):
        return step
    again = _solve_once(tighter, settings._replace(ball=None))
    if again.value == math.inf:
        return step
    return _combine(problem, again, step, settings.tol) if is_admitted else again


def _solve_once(problem: Problem, settings: Settings) -> Step:
    n = len(problem.c)
    if not isinstance(problem.Q, DiagonalPlusLowRank) and n <= _SMALL_IF_DENSE:
        problem = problem._replace(Q=dense(problem.Q))
    may_be_exact = settings.guided and n <= _AFFORDABLE and (settings.dim is None or settings.dim >= n)
    is_small = n <= (_SMALL_IF_DENSE if isinstance(problem.Q, np.ndarray) else SMALL)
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
    return step, step.status == "feasible" and eigen(dense(problem.Q))[0][0] >= 0


def _solve_projected(problem: Problem, settings: Settings) -> tuple[Step, bool]:
    start, proof = feasible_start(problem)
    if start is None:
        return problem.step(None, proof, 0, settings.tol), False
    if not settings.guided:
        return solve_blindly(problem, start, settings), False
    growth = Growth(problem, start, settings)
    return growth.run(), growth.floor.descent is None


def solve_rescaled(problem: Problem, settings: Settings) -> Step:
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
    step = solve_assembled(rescaled, settings._replace(ball=None))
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
