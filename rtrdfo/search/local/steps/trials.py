"""The trials of a step. After n evaluations for a gradient, a few more go into the best directions that it offers."""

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

MAX_CORRECTIONS = 3  # of second order, to a fit's step
SUFFICIENT_RATIO = 0.25  # of actual to predicted reduction, from which a trial needs no correction
MAX_SHORTFALL = 0.5  # of the last one: a correction that leaves more has met something other than a curved valley
MAX_RESTORATIONS = 4  # under noise, where the merit cannot tell when to stop
REFUTING_ERRORS = 4.0  # by which one reading of a constraint must differ from the surrogate's
MIN_GRADIENT_ROUNDS = 16  # of the workers for one gradient, from which an asynchronous run measures a subspace too
PARALLEL_STEP_RATIO = 1.5  # between the lengths of steps that are tried side by side
MAX_ASYNCHRONOUS_STEPS = 4  # of which the first to come is taken
ASYNCHRONOUS_STEP_RATIO = 1.2  # so each must be near the step


def try_step(proposal: Proposal, surrogate: Surrogate, state: State) -> Search[Outcome]:
    centre = state.centre
    start = state.merit(state.centre.values)
    if not proposal.reduction > EPS * abs(centre.fun) * state.feasible or not proposal.step.any():
        return Outcome(centre, 0.0, 0.0)
    if proposal.retry and not surrogate.min_visible_reduction > proposal.reduction:
        return (yield from _try_and_retry(proposal, proposal.retry, state))
    if not surrogate.is_costly and not proposal.retry:
        return (yield from _try_once(proposal, state))
    if proposal.reduction < surrogate.min_visible_reduction:
        return (yield from _try_in_noise(proposal, surrogate, state))
    trials = yield from search_line(state, centre, proposal.step, proposal.slope)
    ratio = (start - min(trials, key=lambda trial: abs(trial.t - 1)).merit) / proposal.reduction
    best, failure = best_of(trials)
    # Two more waits cost an asynchronous run more than they bring, unless a gradient takes many rounds of workers.
    is_hurried = state.options.asynchronous and 1 < state.width > state.region.dimension / MIN_GRADIENT_ROUNDS
    if failure is None and best is not centre and isinstance(surrogate, QuasiNewtonSurrogate) and not is_hurried:
        best = yield from search_subspace(state, best, surrogate.directions, surrogate.weights)
    return Outcome(best, start - state.merit(best.values), ratio, failure)


def _try_once(proposal: Proposal, state: State) -> Search[Outcome]:
    points = yield from _try_lengths(proposal.step, state)
    reductions = [state.merit(state.centre.values) - state.merit(point.values) for point in points]
    reduction = max(reductions)
    best = points[reductions.index(reduction)] if reduction > 0 else state.centre
    ratio = reductions[0] / proposal.reduction
    failure = points[0].z if points[0].failed else None
    return Outcome(best, reduction, max(ratio, min(reduction / proposal.reduction, 1.0)), failure, points)


def _try_and_retry(proposal: Proposal, retry: Callable[[Point], Array], state: State) -> Search[Outcome]:
    """Second-order corrections: a fit's trial shows how each residual curves, and the next one allows for that."""
    centre = state.centre
    start = state.merit(state.centre.values)
    trials = yield from _try_lengths(proposal.step, state)
    last = trials[0]
    failure = trials[0].z if trials[0].failed else None
    for attempt in range(MAX_CORRECTIONS):
        if (
            last.failed
            or start - min(state.merit(trial.values) for trial in trials) > SUFFICIENT_RATIO * proposal.reduction
        ):
            break
        step = retry(last)
        if not (1e-3 if attempt else 0.0) * norm(step) < norm(centre.z + step - last.z) < norm(proposal.step):
            break
        (point,) = yield from state.evaluator.step(centre.z, [step])
        trials.append(point)
        if not state.merit(point.values) - start + proposal.reduction < MAX_SHORTFALL * (
            state.merit(last.values) - start + proposal.reduction
        ):
            break
        last = point
    best = min([centre, *trials], key=lambda point: state.merit(point.values))
    reduction = start - min(state.merit(trial.values) for trial in trials)
    return Outcome(best, reduction, reduction / proposal.reduction, failure, trials)


def _try_lengths(step: Array, state: State) -> Search[list[Point]]:
    """The step alone; or beside it, shorter and longer ones for the workers that would otherwise idle."""
    ratio, most = (
        (ASYNCHRONOUS_STEP_RATIO, MAX_ASYNCHRONOUS_STEPS) if state.options.asynchronous else (PARALLEL_STEP_RATIO, 7)
    )
    lengths = [ratio ** ((i + 1) // 2 * (-1) ** i) for i in range(min(state.width, most))]
    return list(
        (
            yield from state.evaluator.race(state.centre.z, [t * step for t in lengths], 1 / MAX_ASYNCHRONOUS_STEPS)
        ).values()
    )


def _try_in_noise(proposal: Proposal, surrogate: Surrogate, state: State) -> Search[Outcome]:
    """One value cannot confirm so small a reduction, so the surrogate, which rests on many, stands unless refuted."""
    for t in (1.0, 0.4, 0.1):
        (point,) = yield from state.evaluator.step(state.centre.z, [t * proposal.step])
        point = yield from _restore(_steadied(point, surrogate, state), surrogate, state)
        reduction = state.merit(state.centre.values) - state.merit(point.values)
        if reduction > -surrogate.min_visible_reduction:
            return Outcome(
                point,
                reduction,
                (reduction + surrogate.min_visible_reduction) / (proposal.reduction + surrogate.min_visible_reduction),
            )
    return Outcome(state.centre, 0.0, -1.0)


def _steadied(point: Point, surrogate: Surrogate, state: State) -> Point:
    """With the surrogate's value for each noisy constraint whose one reading does not refute it."""
    if not (state.noise.is_random and state.outputs.constraints) or point.failed:
        return point
    expected = state.centre.constraints + surrogate.jacobian @ (point.z - state.centre.z)
    agrees = abs(point.constraints - expected) < REFUTING_ERRORS * state.noise.levels[CONSTRAINTS]
    return point._replace(values=state.outputs.join(point.fun, np.where(agrees, expected, point.constraints)))


def _restore(point: Point, surrogate: Surrogate, state: State) -> Search[Point]:
    """Steps back onto the nonlinear constraints, whose violation is too small for a noisy merit to notice."""
    for _ in range(MAX_RESTORATIONS):
        if not state.violation(point) > state.options.ctol:
            break
        step = approach(Subproblem(surrogate, state, point.z), surrogate.jacobian, point.constraints)
        (nearer,) = yield from state.evaluator.step(point.z, [step])
        nearer = _steadied(nearer, surrogate, state)
        if not state.violation(nearer) < state.violation(point):
            break
        point = nearer
    return point
