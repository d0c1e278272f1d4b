"""The method as in Vu, *Random projection for high-dimensional optimization*, chapter 6: one random P."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rtrdfo import projections
from rtrdfo._checks import as_count, as_positive
from rtrdfo._types import Array, Seed
from rtrdfo.subproblem._arguments import check_eps, check_family, check_model, check_rows
from rtrdfo.subproblem._bound import prove
from rtrdfo.subproblem._curvature import curvature_floor
from rtrdfo.subproblem._dense import solve_dense
from rtrdfo.subproblem._problem import AIM, DEFAULT_DIM, Problem, Settings, Step, assemble, length
from rtrdfo.subproblem._subspace import Subspace


@dataclass(frozen=True, eq=False)
class ProjectedStep:
    """The solution `u` of a projected problem, its lift ``x = P'u``, and the model's `value` there.

    `feasible` says whether `x` satisfies the original rows and ball. If the projected problem is empty,
    `u` and `x` are None and `value` is infinite.
    """

    x: Array | None
    u: Array | None
    value: float
    feasible: bool


def projected(
    c: object,
    Q: object,
    A: object = None,
    b: object = None,
    *,
    dim: int,
    eps: float = 0.1,
    relaxed: bool = False,
    radius: float = 1.0,
    projection: str = "gaussian",
    seed: Seed = None,
) -> ProjectedStep:
    """Solve the tight problem (P⁻, or Q⁻ if Q is given) or the `relaxed` one (P⁺, Q⁺), and lift its solution.

    The tight problem has ``A P'u <= b`` and ``|u| <= (1 - eps) radius``. The relaxed one adds ``eps * radius`` to
    the right side of each unit row, and has ``|u| <= (1 + eps) radius``. One integer `seed` gives both the same P.
    """
    c, Q = check_model(c, Q)
    radius, eps = as_positive("radius", radius), check_eps(eps)
    problem = assemble(c, Q, radius, (None, None), check_rows("A", A, "b", b, len(c)), (None, None))
    if as_count("dim", dim) > len(c):
        raise ValueError(f"dim: a projection of {len(c)} variables has at most {len(c)} rows, got {dim}")
    P = _draw(check_family(projection), dim, len(c), seed)
    limits, room = (problem.limits + eps * radius, 1 + eps) if relaxed else (problem.limits, 1 - eps)
    with np.errstate(all="ignore"):
        u = solve_dense(P @ c, P @ (problem.Q @ P.T), problem.rows @ P.T, limits, room * radius, AIM * radius, 0.0).x
    if u is None:
        return ProjectedStep(None, None, math.inf, feasible=False)
    x = u @ P
    return ProjectedStep(x, u, problem.value(x), problem.admits(x))


def solve_blindly(problem: Problem, start: Array, settings: Settings) -> Step:
    """Solve the tight problem once. The subspace passes through the feasible `start`, and keeps the equalities."""
    n = len(start)
    dim = min(settings.dim or DEFAULT_DIM, n)
    space = Subspace(problem, problem.lower == problem.upper, settings.tol)
    space.adopt(_draw(settings.projection, dim, n, settings.rng))
    room = (1 - settings.eps) * math.sqrt(max(problem.radius**2 - length(start) ** 2, 0.0))
    estimate = space.minimize(start, np.zeros(space.dim), room)
    # The rows of P are only nearly orthonormal, so the lift may leave the ball.
    x = problem.shorten(start, estimate.x)
    if not (problem.admits(x) and problem.value(x) <= problem.value(start)):
        x = start
    floor = curvature_floor(problem.Q, settings.rng)
    step = problem.step(x, prove(problem, floor.diagonal, estimate), dim, settings.tol)
    return replace(step, failure_probability=floor.failure_probability)


def _draw(family: str, dim: int, n: int, seed: Seed) -> Array:
    """Entries of variance 1 / n, so that lifting, rather than projecting, keeps lengths."""
    return projections.draw(family, dim, n, seed).toarray() * math.sqrt(dim / n)
