"""From a surrogate to a step: solve in a projection, lift, and note how far from the optimum the step can be."""

import math

import numpy as np

from rtrdfo._types import Array
from rtrdfo.search.local.state import State
from rtrdfo.search.local.steps.bundle import solve_bundle
from rtrdfo.search.local.steps.gauss_newton import solve_fit
from rtrdfo.search.local.steps.sqp import solve_linearized
from rtrdfo.search.local.steps.subproblem import Subproblem
from rtrdfo.search.local.surrogate import (
    BundleSurrogate,
    GaussNewtonSurrogate,
    KrigingSurrogate,
    Proposal,
    SubspaceSurrogate,
    Surrogate,
)
from rtrdfo.subproblem import DiagonalPlusLowRank, Step
from rtrdfo.subproblem.internal import solve_unchecked

BACKTRACKING_FACTORS = (0.6, 0.5)  # on a step that has under half of its first-order reduction in the model


def solve_projected(surrogate: Surrogate, state: State, exact: bool = False) -> Proposal:
    """`exact` overrides the options that keep the projection blind or small."""
    if isinstance(surrogate, GaussNewtonSurrogate):
        return solve_fit(surrogate, state)
    if isinstance(surrogate, BundleSurrogate):
        return solve_bundle(surrogate.subgradients, surrogate.offsets, surrogate.Q, state)
    if isinstance(surrogate, SubspaceSurrogate):
        return _solve_in_subspace(surrogate, state)
    subproblem = Subproblem(surrogate, state, exact=exact)
    if state.outputs.constraints:
        proposal = solve_linearized(subproblem, surrogate, state)
    else:
        proposal = _propose(subproblem.solve(), surrogate.gradient, subproblem)
    return _backtrack(proposal, surrogate, state) if isinstance(surrogate, KrigingSurrogate) else proposal


def _backtrack(proposal: Proposal, surrogate: KrigingSurrogate, state: State) -> Proposal:
    """Shortens a step that the model of the outputs refutes, at no cost in evaluations."""
    values = state.centre.values
    predictor = surrogate.predictor

    def reduction_of(images: Array) -> float:
        return state.merit(values) - state.merit(values + predictor.restored(images))

    step = proposal.step
    reduction = proposal.reduction if state.outputs.constraints else reduction_of(predictor.predict(step)[0])
    for factor in BACKTRACKING_FACTORS:
        if reduction >= reduction_of(surrogate.gradients @ step) / 2:
            break
        if not (shorter := reduction_of(predictor.predict(factor * step)[0])) > reduction:
            break
        step = factor * step
        reduction = shorter
    return proposal._replace(step=step, reduction=reduction)


def _propose(answer: Step, gradient: Array, subproblem: Subproblem) -> Proposal:
    if not answer.value < 0:
        return Proposal(np.zeros(gradient.size), 0.0, 0.0, answer.dim, answer.fullness, -answer.lower_bound)
    step = subproblem.lift(answer)
    bound = answer.value - answer.lower_bound
    return Proposal(step, -answer.value, float(gradient @ step), answer.dim, answer.fullness, bound)


def _solve_in_subspace(surrogate: SubspaceSurrogate, state: State) -> Proposal:
    """The probed directions are P. If the lifted step leaves the region, it is solved for again in the full space."""
    options = state.options
    gradient = surrogate.gradient
    Q = surrogate.Q
    basis = surrogate.basis
    if (
        options.guided
        and not state.outputs.constraints
        and not state.hidden_rows
        and (options.dim or math.inf) >= len(basis)
    ):
        answer = solve_unchecked(basis @ gradient, Q, radius=state.radius, rng=state.rng)
        step = answer.x @ basis
        is_free = state.region.is_box and not state.region.has_bounds
        if answer.value < 0 and (is_free or state.region.room(state.centre.z, step)[0] >= 1):
            bound = answer.value - answer.lower_bound
            return Proposal(step, -answer.value, float(gradient @ step), answer.dim, math.nan, bound)
    if Q is not None:
        typical = float(np.diagonal(Q).mean())
        Q = DiagonalPlusLowRank(np.full(gradient.size, typical), basis, Q - typical * np.eye(len(Q)))
    return solve_projected(Surrogate(surrogate.gradients, Q), state)
