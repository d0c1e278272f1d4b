"""The subproblem with P = I, for problems so small that a projection would only add overhead."""

import math

import numpy as np
from scipy.linalg import lapack

from rtrdfo._matrices import dense
from rtrdfo._types import Array
from rtrdfo.subproblem._dense import Solution, solve_dense
from rtrdfo.subproblem._problem import AIM, FEASIBILITY, Problem, Proof, length

# Unit equalities with a smaller singular value are dependent: in the ball, ignoring it stays within tolerance.
_DEPENDENT = AIM


def solve_exactly(problem: Problem, tol: float) -> tuple[Array | None, Proof]:
    """The minimizer (a local one, if Q is indefinite and rows are active), or None if no feasible one was found."""
    Q = dense(problem.Q)
    if (newton := _newton_step(problem, Q)) is not None:
        return newton, problem.no_proof()._replace(bound=0.5 * float(problem.c @ newton))

    n, count = len(problem.c), problem.inequalities
    rows, limits = dense(problem.rows), problem.limits
    above, below = (problem.upper < problem.radius).nonzero()[0], (problem.lower > -problem.radius).nonzero()[0]
    sides, side_limits = rows[:count], limits[:count]
    if len(above) or len(below):
        axes = np.eye(n)
        sides = np.concatenate([sides, axes[above], -axes[below]])
        side_limits = np.concatenate([side_limits, problem.upper[above], -problem.lower[below]])

    proof = problem.no_proof()
    if count == len(limits):
        solution = solve_dense(problem.c, Q, sides, side_limits, problem.radius, AIM * problem.unit, tol)
    else:
        solution, proof.rows[count:] = _solve_with_equalities(problem, Q, sides, side_limits, tol)
    if np.count_nonzero(solution.multipliers):
        proof.rows[:count] = solution.multipliers[:count]
        proof.bounds[above] = solution.multipliers[count : count + len(above)]
        proof.bounds[below] -= solution.multipliers[count + len(above) :]
    x = solution.x
    if x is not None and (len(above) or len(below)):
        x = problem.land(x)
    return x if x is not None and problem.admits(x) else None, Proof(solution.bound, proof.rows, proof.bounds)


def _newton_step(problem: Problem, Q: Array) -> Array | None:
    """The minimizer over all of space, if there is one and it is feasible. It needs no eigenvectors."""
    if problem.inequalities < len(problem.limits):
        return None
    _, x, indefinite = lapack.dposv(Q, -0.5 * problem.c)
    if indefinite or not problem.admits(x) or np.count_nonzero(problem.clip(x) != x):
        return None
    return x


def _solve_with_equalities(
    problem: Problem, Q: Array, sides: Array, side_limits: Array, tol: float
) -> tuple[Solution, Array]:
    """Solve in the null space of the equalities, and return their multipliers too."""
    rows, limits = dense(problem.rows)[problem.inequalities :], problem.limits[problem.inequalities :]
    left, singular, right = np.linalg.svd(rows, full_matrices=len(rows) < len(Q))
    rank = int((singular > _DEPENDENT).sum())
    left, singular, normals, basis = left[:, :rank], singular[:rank], right[:rank], right[rank:].T

    def multipliers_for(force: Array) -> Array:
        return -left @ (normals @ force / singular)

    origin = (limits @ left / singular) @ normals
    conflict = left @ (limits @ left) - limits
    empty = Solution(None, np.zeros(len(side_limits)), 0.0, math.inf)
    if length(origin) > problem.radius * (1 + AIM):
        return empty, multipliers_for(origin)
    if np.abs(conflict).max() > FEASIBILITY * problem.radius:
        return empty, conflict - left @ (conflict @ left)

    room = math.sqrt(max(problem.radius**2 - origin @ origin, 0.0))
    slope = (problem.c + 2 * Q @ origin) @ basis
    reduced = solve_dense(
        slope, basis.T @ Q @ basis, sides @ basis, side_limits - sides @ origin, room, AIM * problem.unit, tol
    )
    force = reduced.multipliers @ sides
    if reduced.x is None:
        # The Lagrangian is least at -room * (the tangent part of the force); the ball must push back there.
        push = length(force @ basis) / max(room, AIM * problem.radius)
        return reduced, multipliers_for(force + push * origin)
    x = origin + basis @ reduced.x
    force += problem.c + 2 * (Q @ x + reduced.ball_multiplier * x)
    return reduced._replace(x=x, bound=reduced.bound + problem.value(origin)), multipliers_for(force)
