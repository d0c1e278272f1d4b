"""Newton steps onto the nonlinear constraints, as a model of the outputs predicts them. They cost no evaluation."""

from contextlib import suppress

import daqp
import numpy as np

from rtrdfo import lp
from rtrdfo._matrices import dense, row_lengths, stack
from rtrdfo._types import Array
from rtrdfo.search.local.state import MAX_DENSE_SIZE, State, norm
from rtrdfo.search.local.surrogate import KrigingSurrogate, Predictor
from rtrdfo.search.problem.outputs import CONSTRAINTS, OBJECTIVE, Point

NEWTON_STEPS = 3  # more change nothing that an evaluation could show
MAX_CORRECTION = 0.7  # of the step; a longer one is no second-order term
MAX_MARGIN_COST = 0.4  # of the predicted reduction
UNRELAXABLE_MARGIN = 0.05  # of the step, by which it stays inside an inequality beyond which evaluations fail
NEGLIGIBLE_MISMATCH = 0.03  # of the predicted reduction
DAQP_INFINITY = 1e30  # DAQP's infinity
DAQP_EQUALITY = 5  # the flag for a row that is active and stays so


def follow_constraints(model: KrigingSurrogate, state: State, step: Array, room: Array) -> Array:
    """Moves the end of an SQP step to where the model meets `room`, and inside by one standard error."""
    predictor = model.predictor
    z = state.centre.z
    images, gradients = predictor.predict(step)
    margins = (model.caution * predictor.deviations(step))[CONSTRAINTS] * state.outputs.is_inequality
    margins += state.unrelaxable * UNRELAXABLE_MARGIN * norm(step) * row_lengths(gradients[CONSTRAINTS])
    cost = float(np.abs(state.multipliers) @ margins)
    reduction = max(-float(images[OBJECTIVE] + state.multipliers @ room), 0.0)
    room = room - margins * (min(1.0, MAX_MARGIN_COST * reduction / cost) if cost else 1.0)
    for _ in range(NEWTON_STEPS):
        correction = shortest_step(state, z + step, gradients[CONSTRAINTS], room - images[CONSTRAINTS])
        if correction is None or not 0 < norm(correction) < MAX_CORRECTION * norm(step):
            break
        step = step + correction
        images, gradients = predictor.predict(step)
        if np.abs(state.multipliers) @ np.abs(images[CONSTRAINTS] - room) < NEGLIGIBLE_MISMATCH * reduction:
            break
    return step


def step_inside(predictor: Predictor, errors: Array, state: State, point: Point) -> Array | None:
    """The shortest step after which the model has each inequality hold by its number of standard `errors`."""
    room = predictor.transformed(-point.values)[CONSTRAINTS]
    step = np.zeros(point.z.size)
    is_inequality = state.outputs.is_inequality
    for _ in range(NEWTON_STEPS):
        images, gradients = predictor.predict(step)
        margins = (errors * predictor.deviations(step) + state.noise.digits / 2)[CONSTRAINTS]
        jacobian = gradients[CONSTRAINTS]
        left = room - margins * is_inequality - images[CONSTRAINTS] + jacobian @ step
        better = shortest_step(state, point.z, jacobian, left)
        if better is None or norm(better) > state.radius:
            break
        step = better
    return step if step.any() else None


def shortest_step(state: State, z: Array, jacobian: Array, room: Array) -> Array | None:
    """From z, with ``jacobian @ step <= room`` (= for equalities) and every linear constraint, if there is one."""
    region = state.region
    lengths = row_lengths(jacobian)
    lengths[lengths == 0] = 1.0
    room = room / lengths
    is_equality = ~state.outputs.is_inequality
    size = float(np.where(is_equality, np.abs(room), -room).max(initial=0.0))
    if not size > 0:
        return np.zeros(z.size)
    faces, slack = state.inequalities(z)
    jacobian = jacobian / lengths[:, None]
    if z.size > MAX_DENSE_SIZE:
        limits = region.lp_arguments(z)
        limits |= {"A": stack([faces, jacobian[~is_equality]]), "b": np.append(slack, room[~is_equality])}
        limits["A_eq"] = stack([limits["A_eq"], jacobian[is_equality]])
        with suppress(ArithmeticError):
            return lp.nearest_point(
                np.zeros(z.size), **limits | {"b_eq": np.append(limits["b_eq"], room[is_equality])}
            ).x
        return None
    rows = np.concatenate([jacobian, dense(faces), dense(region.hull.rows)])
    along_hull = np.zeros(region.hull.count)
    upper = np.concatenate([region.upper - z, room, slack, along_hull])
    lower = np.concatenate([region.lower - z, np.where(is_equality, room, -np.inf), slack - np.inf, along_hull])
    sense = np.where(lower == upper, DAQP_EQUALITY, 0).astype(np.intc)
    upper, lower = np.clip([upper / size, lower / size], -DAQP_INFINITY, DAQP_INFINITY)
    step, _, outcome, _ = daqp.solve(np.eye(z.size), np.zeros(z.size), rows, upper, lower, sense, primal_tol=1e-9)
    return size * step if outcome == 1 and np.isfinite(step).all() else None
