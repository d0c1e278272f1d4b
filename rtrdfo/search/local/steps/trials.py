"""Trying a step. Having paid n evaluations for a gradient, a few more go into the best directions that it offers."""

from collections.abc import Callable

import numpy as np

from rtrdfo._types import Array
from rtrdfo.search.local.state import EPS, State, norm
from rtrdfo.search.local.steps.line_search import best_of, search_line
from rtrdfo.search.local.steps.sqp import approach
from rtrdfo.search.local.steps.subproblem import Subproblem
from rtrdfo.search.local.steps.subspace import search_subspace
from rtrdfo.search.local.surrogate import Outcome, Proposal, QuasiNewtonSurrogate, Surrogate
from rtrdfo.search.problem.outputs import CONSTRAINTS, Point
from rtrdfo.search.protocol import Search

RETRIES = 3  # of a fit's step
KEPT = 0.25  # of its promise: a trial that gains this much is not tried again
NEARER = 0.5  # of the last shortfall: a retry that leaves more has met something other than a curved valley
RESTORATIONS = 4
REFUTING = 4.0  # deviations of the noise
ROUNDS = 16
LADDER = 1.5  # between the lengths of steps that are tried side by side
RACING, RACING_LADDER = 4, 1.2  # an asynchronous run takes the first of so many to come, so each must be near the step


def refine(proposal: Proposal, surrogate: Surrogate, state: State) -> Search[Outcome]:
    centre, start = state.centre, state.merit(state.centre.values)
    if not proposal.gain > EPS * abs(centre.fun) * state.feasible or not proposal.step.any():
        return Outcome(centre, 0.0, 0.0)
    if proposal.retry and not surrogate.least_visible_gain > proposal.gain:
        return (yield from _try_and_retry(proposal, proposal.retry, state))
    if not surrogate.is_costly and not proposal.retry:
        return (yield from _try_once(proposal, state))
    if proposal.gain < surrogate.least_visible_gain:
        return (yield from _try_in_noise(proposal, surrogate, state))
    trials = yield from search_line(state, centre, proposal.step, proposal.slope)
    ratio = (start - min(trials, key=lambda trial: abs(trial.t - 1)).merit) / proposal.gain
    best, failure = best_of(trials)
    # Two more waits cost an asynchronous run more than they gain, unless a gradient takes many rounds of its workers.
    is_hurried = state.options.asynchronous and 1 < state.width > state.region.dimension / ROUNDS
    if failure is None and best is not centre and isinstance(surrogate, QuasiNewtonSurrogate) and not is_hurried:
        best = yield from search_subspace(state, best, surrogate.directions, surrogate.weights)
    return Outcome(best, start - state.merit(best.values), ratio, failure)


def _try_once(proposal: Proposal, state: State) -> Search[Outcome]:
    points = yield from _climb_ladder(proposal.step, state)
    gains = [state.merit(state.centre.values) - state.merit(point.values) for point in points]
    gain = max(gains)
    best = points[gains.index(gain)] if gain > 0 else state.centre
    ratio = gains[0] / proposal.gain
    failure = points[0].z if points[0].failed else None
    return Outcome(best, gain, max(ratio, min(gain / proposal.gain, 1.0)), failure, points)


def _try_and_retry(proposal: Proposal, retry: Callable[[Point], Array], state: State) -> Search[Outcome]:
    """A fit's trial shows how each residual curves away, and one that aims off for that follows a curved valley."""
    centre, start = state.centre, state.merit(state.centre.values)
    trials = yield from _climb_ladder(proposal.step, state)
    last, failure = trials[0], trials[0].z if trials[0].failed else None
    for attempt in range(RETRIES):
        if last.failed or start - min(state.merit(trial.values) for trial in trials) > KEPT * proposal.gain:
            break
        step = retry(last)
        if not (1e-3 if attempt else 0.0) * norm(step) < norm(centre.z + step - last.z) < norm(proposal.step):
            break
        (point,) = yield from state.evaluator.step(centre.z, [step])
        trials.append(point)
        if not state.merit(point.values) - start + proposal.gain < NEARER * (
            state.merit(last.values) - start + proposal.gain
        ):
            break
        last = point
    best = min([centre, *trials], key=lambda point: state.merit(point.values))
    gain = start - min(state.merit(trial.values) for trial in trials)
    return Outcome(best, gain, gain / proposal.gain, failure, trials)


def _climb_ladder(step: Array, state: State) -> Search[list[Point]]:
    """The step alone; or beside it, shorter and longer ones for the workers that would otherwise idle."""
    ratio, most = (RACING_LADDER, RACING) if state.options.asynchronous else (LADDER, 7)
    lengths = [ratio ** ((i + 1) // 2 * (-1) ** i) for i in range(min(state.width, most))]
    return list((yield from state.evaluator.race(state.centre.z, [t * step for t in lengths], 1 / RACING)).values())


def _try_in_noise(proposal: Proposal, surrogate: Surrogate, state: State) -> Search[Outcome]:
    """One value cannot confirm so small a gain, and the surrogate rests on many. It wins unless clearly refuted."""
    for t in (1.0, 0.4, 0.1):
        (point,) = yield from state.evaluator.step(state.centre.z, [t * proposal.step])
        point = yield from _restore(_steadied(point, surrogate, state), surrogate, state)
        gain = state.merit(state.centre.values) - state.merit(point.values)
        if gain > -surrogate.least_visible_gain:
            return Outcome(
                point, gain, (gain + surrogate.least_visible_gain) / (proposal.gain + surrogate.least_visible_gain)
            )
    return Outcome(state.centre, 0.0, -1.0)


def _steadied(point: Point, surrogate: Surrogate, state: State) -> Point:
    """With the surrogate's value for each noisy constraint whose one reading does not refute it."""
    if not (state.noise.is_random and state.outputs.constraints) or point.failed:
        return point
    expected = state.centre.constraints + surrogate.jacobian @ (point.z - state.centre.z)
    agrees = abs(point.constraints - expected) < REFUTING * state.noise.levels[CONSTRAINTS]
    return point._replace(values=state.outputs.join(point.fun, np.where(agrees, expected, point.constraints)))


def _restore(point: Point, surrogate: Surrogate, state: State) -> Search[Point]:
    """Steps back onto the nonlinear constraints, whose violation is too small for a noisy merit to notice."""
    for _ in range(RESTORATIONS):
        if not state.violation(point) > state.options.ctol:
            break
        step = approach(Subproblem(surrogate, state, point.z), surrogate.jacobian, point.constraints)
        (nearer,) = yield from state.evaluator.step(point.z, [step])
        nearer = _steadied(nearer, surrogate, state)
        if not state.violation(nearer) < state.violation(point):
            break
        point = nearer
    return point
