"""Steps for a fit in the 1-norm or the maximum norm, which are linear programs within a box."""

import math

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from rtrdfo._matrices import rescale
from rtrdfo._types import Array, Matrix
from rtrdfo.search.local.linearization import Linearization
from rtrdfo.search.local.state import State, norm
from rtrdfo.search.local.surrogate import Proposal, Surrogate

PENALTY_MARGIN = 10.0  # on the distance to a nonlinear constraint, over the cost's steepest derivative
TIE_BREAK = 1e-7  # of that derivative, on the step's length, so that of equally good steps the shortest is taken
LP_TOLERANCES = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def solve_norm(surrogate: Surrogate, fit: Linearization, state: State, second_order: Array | float = 0.0) -> Proposal:
    """The unknowns are the step's two signs, the coordinates of its low-rank part, and slacks for what is minimized."""
    region = state.region
    z = state.centre.z
    n = state.region.n
    jacobian = fit.jacobian
    values = state.centre.constraints + second_order
    count = state.outputs.constraints
    rank = len(jacobian.right)
    reach = np.full(n, state.radius / math.sqrt(n))
    gradient_norm = float((jacobian.column_lengths() * reach).max()) or 1.0
    # The program is scaled so that the residuals or the most that the step can change them, if less, are about 1.
    size = min(gradient_norm, float(np.abs(fit.residuals).max()) or gradient_norm) if state.feasible else gradient_norm
    step_scale = reach * size / gradient_norm
    m = fit.residuals.size
    slack_count = m if fit.objective.loss.kind == "l1" else 1
    if count:
        state.merit.reweigh(surrogate.jacobian)
        state.learn_constraint_sizes(surrogate.jacobian)
        slope = (
            norm(np.abs(jacobian.rmatvec(np.sign(fit.residuals))))
            if slack_count > 1
            else norm(jacobian.column_lengths())
        )
        state.merit.penalty = max(state.merit.penalty, PENALTY_MARGIN * slope) or 1.0

    def rows(on_step: Matrix, on_rank: Matrix = None, on_slacks: Matrix = None, on_violations: Matrix = None) -> Matrix:
        on_step = sparse.csr_array(rescale(on_step, columns=step_scale))
        widths = ((on_rank, rank), (on_slacks, slack_count), (on_violations, count))
        rest = [sparse.csr_array((on_step.shape[0], width) if part is None else part) for part, width in widths]
        return sparse.hstack([on_step, -on_step, *rest], format="csr")

    matrix = sparse.csr_array((m, n)) if jacobian.matrix is None else jacobian.matrix / size
    slacks = -(sparse.eye_array(m) if slack_count > 1 else np.ones((m, 1)))
    weights = state.merit.weights * gradient_norm / (size * reach.mean())
    both = ~state.outputs.is_inequality
    normals = weights[:, None] * surrogate.jacobian
    violation = -np.eye(count)
    faces, slack = state.inequalities(z)
    below = [
        (rows(matrix, jacobian.left / size * step_scale.mean(), slacks), -fit.residuals / size),
        (rows(-matrix, -jacobian.left / size * step_scale.mean(), slacks), fit.residuals / size),
        (rows(normals, on_violations=violation), -weights * values),
        (rows(-normals[both], on_violations=violation[both]), (weights * values)[both]),
        (rows(faces / step_scale.mean()), slack / step_scale.mean()),
    ]
    equal = [rows(region.hull.rows / step_scale.mean()), rows(jacobian.right / step_scale.mean(), -np.eye(rank))]
    if jacobian.matrix is None:  # the step stays where the derivatives are known
        equal[1] = rows(sparse.eye_array(n) / step_scale.mean(), -jacobian.right.T)
    rooms = np.concatenate(
        [np.minimum(reach, region.upper - z) / step_scale, np.minimum(reach, z - region.lower) / step_scale]
    )
    price = state.merit.penalty * reach.mean() / gradient_norm
    costs = np.concatenate([np.full(2 * n, TIE_BREAK), np.zeros(rank), np.ones(slack_count), np.full(count, price)])
    bounds = np.column_stack([np.zeros(costs.size), np.append(rooms, np.full(costs.size - 2 * n, np.inf))])
    bounds[2 * n : 2 * n + rank, 0] = -np.inf
    A_eq = sparse.vstack(equal)
    answer = linprog(
        costs,
        sparse.vstack([A for A, _ in below]),
        np.concatenate([b for _, b in below]),
        A_eq,
        np.zeros(A_eq.shape[0]),
        bounds,
        options=LP_TOLERANCES,
    )
    if answer.x is None:
        return Proposal(np.zeros(n), 0.0, 0.0, n, math.nan, math.inf)
    step = region.move(z, step_scale * (answer.x[:n] - answer.x[n : 2 * n])) - z
    now = state.centre.values
    after = now + state.outputs.join(-fit.reduction(step), surrogate.jacobian @ step)
    return Proposal(step, max(state.merit(now) - state.merit(after), 0.0), 0.0, n, math.nan, 0.0)
