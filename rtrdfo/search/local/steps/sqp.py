"""Sequential quadratic programming (SQP), as in chapter 18 of Nocedal and Wright, *Numerical optimization*."""

import math

import numpy as np

from rtrdfo._matrices import dense, stack
from rtrdfo._types import Array, Mask, Matrix
from rtrdfo.search.local.state import State, norm
from rtrdfo.search.local.steps.projection import follow_constraints
from rtrdfo.search.local.steps.subproblem import Subproblem
from rtrdfo.search.local.surrogate import KrigingSurrogate, Proposal, Surrogate
from rtrdfo.search.problem.outputs import CONSTRAINTS, OBJECTIVE
from rtrdfo.subproblem import DiagonalPlusLowRank, Step

# Of the radius, for nearing constraints that are out of reach, as in Byrd and Omojokun's method.
NORMAL_STEP_SHARE = 0.8
MIN_PENALTY = 1e-3  # over the length of the objective's gradient
MAX_RELEASES = 3  # rounds in which inequalities that hold a step back may join the violated ones
BINDING_DISTANCE = 1e-9  # of the radius, within which an inequality holds a step back
MAX_VIOLATION_SHARE = 0.3  # of its length: a step may end this far from the constraints, or as far as it began
MAX_KRIGING_VIOLATION_SHARE = 3.0  # likewise for the short steps of kriging, which one more step can bring back


def solve_linearized(subproblem: Subproblem, surrogate: Surrogate, state: State) -> Proposal:
    merit = state.merit
    values = state.centre.values
    jacobian = surrogate.jacobian
    model = surrogate if isinstance(surrogate, KrigingSurrogate) else None
    merit.reweigh(jacobian)
    state.learn_constraint_sizes(jacobian)
    room = (model.predictor.transformed(-values) if model else -values)[CONSTRAINTS]
    answer = subproblem.solve(jacobian, room)
    step = subproblem.lift(answer)
    if not (is_within_reach := math.isfinite(answer.value)):
        step = approach(subproblem, jacobian, values[CONSTRAINTS] if merit.is_fixed else -room, model)
        room = np.where(state.outputs.is_inequality, np.maximum(room, jacobian @ step), jacobian @ step)
        answer = subproblem.solve(jacobian, room)
        step = subproblem.lift(answer) if math.isfinite(answer.value) else step
    if math.isfinite(answer.value):
        state.multipliers = _multipliers(answer, subproblem, surrogate, is_within_reach)

    if model:
        step = follow_constraints(model, state, step, room)
        change = model.predictor.restored(model.predictor.predict(step)[0])
        rise = float(change[OBJECTIVE])
    else:
        change = surrogate.gradients @ step
        rise = float(change[OBJECTIVE]) + (0.0 if surrogate.Q is None else float(step @ (surrogate.Q @ step)))
    merit.ceiling = max(
        merit.violation(values), (MAX_KRIGING_VIOLATION_SHARE if model else MAX_VIOLATION_SHARE) * norm(step)
    )
    repair = merit.violation(values) - merit.violation(values + change)
    merit.adapt(
        state.multipliers, max(rise, float(change[OBJECTIVE])), repair, MIN_PENALTY * norm(surrogate.gradient) or 1.0
    )

    def correct(second_order: Array) -> Array:
        again = subproblem.solve(jacobian, room - second_order)
        return subproblem.lift(again) if math.isfinite(again.value) else step

    reduction = merit.penalty * repair - rise
    slope = float(change[OBJECTIVE]) - merit.penalty * repair
    bound = answer.value - answer.lower_bound
    return Proposal(
        step, reduction, slope, answer.dim, answer.fullness, bound, correct, is_within_reach=is_within_reach
    )


def approach(subproblem: Subproblem, jacobian: Array, values: Array, model: KrigingSurrogate | None = None) -> Array:
    """The step that most reduces the linearized violations, allowing for their curvature where a model knows it.

    It keeps the inequalities that hold, unless the weights are fixed: the least infeasible point may violate them too.
    """
    state = subproblem.state
    holds = state.outputs.is_inequality & (values < 0)
    step = _least_violation(subproblem, jacobian, values, holds, model)
    for _ in range(MAX_RELEASES if state.merit.is_fixed else 0):
        is_binding = holds & ((values + jacobian @ step) * state.merit.weights > -BINDING_DISTANCE * state.radius)
        if not is_binding.any():
            break
        holds = holds & ~is_binding
        step = _least_violation(subproblem, jacobian, values, holds, model)
    return step


def _least_violation(
    subproblem: Subproblem, jacobian: Array, values: Array, holds: Mask, model: KrigingSurrogate | None
) -> Array:
    state = subproblem.state
    weights = state.merit.weights
    rows = (weights[:, None] * jacobian)[~holds]
    targets = (weights * values)[~holds]
    limits = dict(subproblem.limits)
    limits["A"], limits["b"] = stack([limits["A"], jacobian[holds]]), np.append(limits["b"], -values[holds])
    Q: Matrix = DiagonalPlusLowRank(np.full(rows.shape[1], 1e-8), rows, np.eye(len(rows)))
    if model:
        shares = state.outputs.join(0.0, weights**2 * values * ~holds)
        Q = rows.T @ rows + model.predictor.hessian(shares) + 1e-8 * np.eye(rows.shape[1])
    answer = subproblem.minimize(2 * targets @ rows, Q, NORMAL_STEP_SHARE * state.radius, limits)
    return subproblem.lift(answer) if answer.value < 0 else np.zeros(rows.shape[1])


def _multipliers(answer: Step, subproblem: Subproblem, surrogate: Surrogate, is_within_reach: bool) -> Array:
    """The subproblem's own, unless its ball or relaxed limits distort them; then those that cancel the gradient."""
    state = subproblem.state
    linear = len(subproblem.limits["b"])
    count = state.outputs.inequalities
    own = np.concatenate([answer.multipliers[linear:], answer.eq_multipliers[state.region.hull.count :]])
    if is_within_reach and norm(answer.x) < 0.9 * state.radius:
        return own
    active = (own != 0) | (np.arange(own.size) >= count)
    faces = dense(subproblem.limits["A"][answer.multipliers[:linear] > 0])
    weights = state.merit.weights
    free = answer.bound_multipliers == 0
    normals = np.concatenate([(weights[:, None] * surrogate.jacobian)[active], faces, dense(state.region.hull.rows)])
    fitted = np.zeros(own.size)
    if active.any() and free.any():
        fitted[active] = np.linalg.lstsq(normals[:, free].T, -surrogate.gradient[free], rcond=1e-6)[0][: active.sum()]
    fitted[:count] = np.maximum(fitted[:count], 0)
    return fitted * weights
