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

PENALTY = 10.0  # on the distance to a nonlinear constraint, over the cost's steepest slope
TIE = 1e-7  # of that slope, on the step's length, so that of equally good steps the shortest is taken
TOLERANCES = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def solve_norm(surrogate: Surrogate, fit: Linearization, state: State, bends: Array | float = 0.0) -> Proposal:
    """The unknowns are the step's two signs, the coordinates of its low-rank part, and slacks for what is minimized."""
    region, z, n, jacobian = state.region, state.centre.z, state.region.n, fit.jacobian
    values, count, rank = state.centre.constraints + bends, state.outputs.constraints, len(jacobian.right)
    reach = np.full(n, state.radius / math.sqrt(n))
    steepness = float((jacobian.column_lengths() * reach).max()) or 1.0
    # The program is scaled so that the residuals or the most that the step can change them, if less, are about 1.
    size = min(steepness, float(np.abs(fit.residuals).max()) or steepness) if state.feasible else steepness
    unit, m = reach * size / steepness, fit.residuals.size
    slack_count = m if fit.objective.loss.kind == "l1" else 1
    if count:
        state.merit.reweigh(surrogate.jacobian)
        state.learn_constraint_sizes(surrogate.jacobian)
        slope = (
            norm(np.abs(jacobian.pull(np.sign(fit.residuals)))) if slack_count > 1 else norm(jacobian.column_lengths())
        )
        state.merit.penalty = max(state.merit.penalty, PENALTY * slope) or 1.0

    def rows(on_step: Matrix, on_rank: Matrix = None, on_slacks: Matrix = None, on_excess: Matrix = None) -> Matrix:
        on_step = sparse.csr_array(rescale(on_step, columns=unit))
        widths = ((on_rank, rank), (on_slacks, slack_count), (on_excess, count))
        rest = [sparse.csr_array((on_step.shape[0], width) if part is None else part) for part, width in widths]
        return sparse.hstack([on_step, -on_step, *rest], format="csr")

    matrix = sparse.csr_array((m, n)) if jacobian.matrix is None else jacobian.matrix / size
    slacks = -(sparse.eye_array(m) if slack_count > 1 else np.ones((m, 1)))
    weights, both = state.merit.weights * steepness / (size * reach.mean()), ~state.outputs.is_inequality
    normals, excess = weights[:, None] * surrogate.jacobian, -np.eye(count)
    faces, slack = state.inequalities(z)
    below = [
        (rows(matrix, jacobian.left / size * unit.mean(), slacks), -fit.residuals / size),
        (rows(-matrix, -jacobian.left / size * unit.mean(), slacks), fit.residuals / size),
        (rows(normals, on_excess=excess), -weights * values),
        (rows(-normals[both], on_excess=excess[both]), (weights * values)[both]),
        (rows(faces / unit.mean()), slack / unit.mean()),
    ]
    equal = [rows(region.hull.rows / unit.mean()), rows(jacobian.right / unit.mean(), -np.eye(rank))]
    if jacobian.matrix is None:  # the step stays where the slopes are known
        equal[1] = rows(sparse.eye_array(n) / unit.mean(), -jacobian.right.T)
    rooms = np.concatenate([np.minimum(reach, region.upper - z) / unit, np.minimum(reach, z - region.lower) / unit])
    price = state.merit.penalty * reach.mean() / steepness
    costs = np.concatenate([np.full(2 * n, TIE), np.zeros(rank), np.ones(slack_count), np.full(count, price)])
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
        options=TOLERANCES,
    )
    if answer.x is None:
        return Proposal(np.zeros(n), 0.0, 0.0, n, math.nan, math.inf)
    step = region.move(z, unit * (answer.x[:n] - answer.x[n : 2 * n])) - z
    now = state.centre.values
    after = now + state.outputs.join(-fit.gain(step), surrogate.jacobian @ step)
    return Proposal(step, max(state.merit(now) - state.merit(after), 0.0), 0.0, n, math.nan, 0.0)
