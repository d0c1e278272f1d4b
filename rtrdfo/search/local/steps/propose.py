"""From a surrogate to a step: solve in a projection, lift, and note how far from the optimum the step can be."""

import math
from dataclasses import replace

import numpy as np

from rtrdfo._types import Array
from rtrdfo.search.local.state import State
from rtrdfo.search.local.steps.bundle import solve_cuts
from rtrdfo.search.local.steps.gauss_newton import solve_fit
from rtrdfo.search.local.steps.sqp import solve_linearized
from rtrdfo.search.local.steps.subproblem import Subproblem
from rtrdfo.search.local.surrogate import Predictor, Proposal, Surrogate
from rtrdfo.subproblem import DiagonalPlusLowRank, Step
from rtrdfo.subproblem.internal import solve_unchecked

BACKTRACKS = (0.6, 0.5)  # factors on a step that delivers under half of its first-order gain in the model


def solve_projected(surrogate: Surrogate, state: State, exact: bool = False) -> Proposal:
    """`exact` overrides the options that keep the projection blind or small."""
    if surrogate.fit is not None:
        return solve_fit(surrogate, surrogate.fit, state)
    if surrogate.cuts is not None:
        return solve_cuts(*surrogate.cuts, surrogate.Q, state)
    if surrogate.basis is not None:
        return _solve_in_sketch(surrogate, surrogate.basis, state)
    subproblem = Subproblem(surrogate, state, exact=exact)
    if state.outputs.constraints:
        proposal = solve_linearized(subproblem, surrogate, state)
    else:
        proposal = _propose(subproblem.solve(), surrogate.gradient, subproblem)
    return _backtrack(proposal, surrogate, surrogate.outputs.predictor, state) if surrogate.outputs else proposal


def _backtrack(proposal: Proposal, surrogate: Surrogate, predictor: Predictor, state: State) -> Proposal:
    """Shortens a step that the model of the outputs refutes, at no cost in evaluations."""
    values = state.centre.values

    def gain_of(images: Array) -> float:
        return state.merit(values) - state.merit(values + predictor.restored(images))

    step = proposal.step
    gain = proposal.gain if state.outputs.constraints else gain_of(predictor.predict(step)[0])
    for factor in BACKTRACKS:
        if gain >= gain_of(surrogate.slopes @ step) / 2:
            break
        if not (shorter := gain_of(predictor.predict(factor * step)[0])) > gain:
            break
        step, gain = factor * step, shorter
    return proposal._replace(step=step, gain=gain)


def _propose(answer: Step, gradient: Array, subproblem: Subproblem) -> Proposal:
    if not answer.value < 0:
        return Proposal(np.zeros(gradient.size), 0.0, 0.0, answer.dim, answer.fullness, -answer.lower_bound)
    step, bound = subproblem.lift(answer), answer.value - answer.lower_bound
    return Proposal(step, -answer.value, float(gradient @ step), answer.dim, answer.fullness, bound)


def _solve_in_sketch(surrogate: Surrogate, basis: Array, state: State) -> Proposal:
    """The probed directions are P. If the lifted step leaves the region, it is solved for again in the full space."""
    options, gradient, Q = state.options, surrogate.gradient, surrogate.Q
    if options.guided and not state.outputs.constraints and not state.walls and (options.dim or math.inf) >= len(basis):
        answer = solve_unchecked(basis @ gradient, Q, radius=state.radius, rng=state.rng)
        step = answer.x @ basis
        if answer.value < 0 and (_is_unconstrained(state) or state.region.room(state.centre.z, step)[0] >= 1):
            bound = answer.value - answer.lower_bound
            return Proposal(step, -answer.value, float(gradient @ step), answer.dim, math.nan, bound)
    if Q is not None:
        typical = float(np.diagonal(Q).mean())
        Q = DiagonalPlusLowRank(np.full(gradient.size, typical), basis, Q - typical * np.eye(len(Q)))
    return solve_projected(replace(surrogate, Q=Q, basis=None), state)


def _is_unconstrained(state: State) -> bool:
    return state.region.is_box and not state.region.has_bounds
