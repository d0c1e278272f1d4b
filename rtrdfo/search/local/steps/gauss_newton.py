"""Steps for a fit. A damped Gauss-Newton step is the whole of P unless limits or a curvature correction need more."""

import math
from dataclasses import replace

import numpy as np

from rtrdfo._types import Array, Matrix
from rtrdfo.search.local.state import State, norm
from rtrdfo.search.local.steps.levenberg_marquardt import LevenbergMarquardt
from rtrdfo.search.local.steps.norms import solve_norm
from rtrdfo.search.local.steps.sqp import solve_linearized
from rtrdfo.search.local.steps.subproblem import Subproblem
from rtrdfo.search.local.surrogate import GaussNewtonSurrogate, Proposal, Surrogate
from rtrdfo.search.problem.outputs import Point
from rtrdfo.subproblem import DiagonalPlusLowRank
from rtrdfo.subproblem.internal import Operator

MAX_REWEIGHTINGS = 30  # of a robust loss in one step. They cost no evaluation, and stop once they add a thousandth
ACTIVE_SET_PASSES = 6  # of holding more variables at their bounds, for a first row of P that is near the right face


def solve_fit(surrogate: GaussNewtonSurrogate, state: State) -> Proposal:
    fit = surrogate.fit
    if fit.objective.loss.is_norm:
        proposal = solve_norm(surrogate, fit, state)
    else:
        squares = WeightedSubproblem(surrogate, fit.residuals, state)
        proposal = squares.solve(fit.residuals)
        for _ in range(
            MAX_REWEIGHTINGS if fit.objective.loss.kind != "linear" and not state.outputs.constraints else 0
        ):
            again = WeightedSubproblem(surrogate, fit.residuals + fit.jacobian @ proposal.step, state)
            better = again.solve(fit.residuals)
            reduction = better.reduction - proposal.reduction
            if reduction > 0:
                squares = again
                proposal = better
            if not reduction > 1e-3 * proposal.reduction:
                break

    def retry(trial: Point) -> Array:
        """Aim off by what the linear model missed at the trial."""
        step = trial.z - state.centre.z
        residuals = trial.residuals - fit.jacobian @ step
        second_order = trial.constraints - state.centre.constraints - surrogate.jacobian @ step
        if fit.objective.loss.is_norm:
            return solve_norm(surrogate, replace(fit, residuals=residuals), state, second_order).step
        return proposal.correct(second_order) if proposal.correct else squares.solve(residuals).step

    return proposal._replace(retry=retry)


class WeightedSubproblem:
    """Minimizes a weighted sum of squares, whose weights are those of the loss at the residuals `at`."""

    def __init__(self, surrogate: GaussNewtonSurrogate, at: Array, state: State) -> None:
        self._surrogate = surrogate
        self._fit = surrogate.fit
        self._state = state
        self._roots = np.sqrt(self._fit.objective.loss.weights(at))
        self._jacobian = self._fit.jacobian.scaled(self._roots)
        self._damped = LevenbergMarquardt(self._jacobian)

    def solve(self, residuals: Array) -> Proposal:
        state = self._state
        fit = self._fit
        weighted = self._roots * residuals
        step = self._damped.step(weighted, state.radius)
        if not (state.outputs.constraints or fit.signs.size) and self._is_allowed(step):
            return Proposal(step, fit.reduction(step), 0.0, 1, math.nan, 0.0)
        gradients = np.concatenate([self._jacobian.rmatvec(weighted)[None], self._surrogate.jacobian])
        quadratic = Surrogate(gradients, self._hessian())
        subproblem = Subproblem(
            quadratic,
            state,
            seeds=self._seeds(weighted, step) if fit.jacobian.is_sparse else None,
            span=fit.jacobian.right if fit.jacobian.matrix is None else None,
        )
        if state.outputs.constraints:
            return solve_linearized(subproblem, quadratic, state)
        answer = subproblem.solve()
        step = subproblem.lift(answer) if answer.value < 0 else np.zeros(step.size)
        return Proposal(
            step, fit.reduction(step), 0.0, answer.dim, answer.fullness, max(answer.value - answer.lower_bound, 0.0)
        )

    def _is_allowed(self, step: Array) -> bool:
        state = self._state
        region = state.region
        z = state.centre.z
        is_along = not region.hull.count or norm(region.hull.tangent(step) - step) <= 1e-10 * norm(step)
        return not state.hidden_rows and is_along and region.room(z, step)[0] >= 1

    def _hessian(self) -> Matrix:
        """Half of J'J and the correction."""
        fit = self._fit
        jacobian = self._jacobian
        if jacobian.is_sparse:
            return Operator(
                jacobian.right.shape[1],
                lambda step: (jacobian.rmatvec(jacobian @ step) + fit.second_order_term(step)) / 2,
                is_convex=bool((fit.signs > 0).all()),
            )
        if jacobian.matrix is not None:
            correction = (fit.factors.T * fit.signs) @ fit.factors if fit.signs.size else 0.0
            return (jacobian.matrix.T @ jacobian.matrix + correction) / 2
        rows = np.linalg.qr(jacobian.left, mode="r") @ jacobian.right
        return DiagonalPlusLowRank(np.zeros(rows.shape[1]), rows, np.eye(len(rows)) / 2)

    def _seeds(self, weighted: Array, step: Array) -> Array:
        """Rows of P that Krylov's would take long to find: the step on the likely face, and the correction's effect."""
        region = self._state.region
        z = self._state.centre.z
        seeds = [
            step,
            *(self._damped.precondition(self._fit.factors) if self._fit.signs.size else ()),
        ]
        held = region.is_blocked(z, self._jacobian.rmatvec(weighted))
        moves = np.zeros(z.size)
        for _ in range(ACTIVE_SET_PASSES if region.has_bounds else 0):
            if held.any():
                free = LevenbergMarquardt(self._jacobian.scaled(np.ones(weighted.size), np.where(held, 0.0, 1.0)))
                step = moves + free.step(weighted + self._jacobian @ moves, self._state.radius)
            inside = region.clip(z + step) - z
            seeds.insert(0, inside)
            if not (crossed := (z + step < region.lower) | (z + step > region.upper)).any():
                break
            held |= crossed
            moves = np.where(held, inside, 0.0)
        return np.array(seeds)
