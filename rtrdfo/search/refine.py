"""Trying a step. Having paid n evaluations for a gradient, a few more go into the best directions that it offers."""

import math
from collections.abc import Sequence
from itertools import takewhile

import numpy as np

from rtrdfo._types import Array
from rtrdfo.search.hull import dense
from rtrdfo.search.line import Trial, search_line
from rtrdfo.search.linearized import approach
from rtrdfo.search.local import Subproblem
from rtrdfo.search.oracle import Point
from rtrdfo.search.protocol import Search
from rtrdfo.search.state import EPS, Outcome, Proposal, State, Surrogate, norm
from rtrdfo.subproblem._solve import solve_unchecked

SPACING = 0.03  # of the design that measures a small quadratic, as a share of the step
REACH = 3.0  # that quadratic's trust region, in steps
INDEPENDENT = 1e-3  # the share of a direction that must lie outside the others
RESTORATIONS = 4
REPEAT = 2.0
LADDER = 1.5


def refine(proposal: Proposal, surrogate: Surrogate, state: State) -> Search[Outcome]:
    centre, start = state.centre, state.merit(state.centre.values)
    if not proposal.gain > EPS * abs(centre.fun) * state.feasible or not proposal.step.any():
        return Outcome(centre, 0.0, 0.0)
    if not surrogate.dear:
        return (yield from _try_once(proposal, state))
    if proposal.gain < surrogate.blur:
        return (yield from _try_in_noise(proposal, surrogate, state))
    bend = yield from _correction(proposal, surrogate, state)
    trials = yield from search_line(state, centre, proposal.step, proposal.slope, bend)
    ratio = (start - min(trials, key=lambda trial: abs(trial.t - 1)).merit) / proposal.gain
    best, failure = _best(trials)
    if failure is None and best is not centre and len(surrogate.directions):
        best = yield from _search_subspace(state, best, surrogate.directions, surrogate.weights)
    return Outcome(best, start - state.merit(best.values), ratio, failure)


def _try_once(proposal: Proposal, state: State) -> Search[Outcome]:
    """The step alone; or beside it, shorter and longer ones for the workers that would otherwise idle."""
    lengths = [LADDER ** ((i + 1) // 2 * (-1) ** i) for i in range(min(state.link.width, 7))]
    points = yield from state.oracle.step(state.centre.z, [t * proposal.step for t in lengths])
    gains = [state.merit(state.centre.values) - state.merit(point.values) for point in points]
    gain = max(gains)
    best = points[gains.index(gain)] if gain > 0 else state.centre
    ratio = gains[0] / proposal.gain
    return Outcome(best, gain, max(ratio, min(gain / proposal.gain, 1.0)), points[0].z if points[0].failed else None)


def _try_in_noise(proposal: Proposal, surrogate: Surrogate, state: State) -> Search[Outcome]:
    """One value cannot confirm so small a gain, and the surrogate rests on many. It wins unless clearly refuted."""
    for t in (1.0, 0.4, 0.1):
        (point,) = yield from state.oracle.step(state.centre.z, [t * proposal.step])
        point = yield from _restore(point, surrogate, state)
        gain = state.merit(state.centre.values) - state.merit(point.values)
        if gain > -surrogate.blur:
            return Outcome(point, gain, (gain + surrogate.blur) / (proposal.gain + surrogate.blur))
    return Outcome(state.centre, 0.0, -1.0)


def _restore(point: Point, surrogate: Surrogate, state: State) -> Search[Point]:
    """Steps back onto the nonlinear constraints, whose violation is too small for a noisy merit to notice."""
    oracle = state.oracle
    for _ in range(RESTORATIONS):
        if not oracle.maxcv(point.values) > state.options.ctol:
            break
        step = approach(Subproblem(surrogate, state, point.z), surrogate.slopes[1:], point.values[1:])
        (nearer,) = yield from oracle.step(point.z, [step])
        if not oracle.maxcv(nearer.values) < oracle.maxcv(point.values):
            break
        point = nearer
    return point


def _correction(proposal: Proposal, surrogate: Surrogate, state: State) -> Search[Array | None]:
    """If the constraints curve away from the step, the second-order term of a path that follows them."""
    centre, correct = state.centre, proposal.correct
    if correct is None:
        return None
    (point,) = yield from state.oracle.step(centre.z, [proposal.step])
    if point.failed or state.merit(centre.values) - state.merit(point.values) > 0.9 * proposal.gain:
        return None
    bend = correct((point.values - centre.values - surrogate.slopes @ proposal.step)[1:]) - proposal.step
    return bend if norm(bend) < norm(proposal.step) else None


def _best(trials: list[Trial]) -> tuple[Point, Array | None]:
    """The best point, and if the next one along the line failed, the failure nearest to the step as proposed."""
    index = min(range(len(trials)), key=lambda i: trials[i].merit)
    beyond = list(takewhile(lambda trial: trial.point.failed, trials[index + 1 :]))
    return trials[index].point, min(beyond, key=lambda trial: abs(trial.t - 1)).point.z if beyond else None


def _search_subspace(state: State, point: Point, directions: Sequence[Array], weights: Array) -> Search[Point]:
    """Measure a quadratic around `point` in the span of the step and the directions, and step to its minimum."""
    origin, spent = state.centre, state.region.dimension
    while True:
        gain = origin.fun - point.fun
        spacing = max(SPACING, 30 * math.sqrt(state.error / gain))
        frame = _frame(state, point.z, np.array([point.z - origin.z, *directions]), weights, spacing)
        k = len(frame)
        cost = k * (k + 3) // 2
        if k < 2 or spacing > 1 or state.oracle.remaining <= cost:
            return point
        slopes, Q = yield from _measure(state, point, spacing * frame)
        if not np.isfinite(Q).all():
            return point
        answer = solve_unchecked(slopes, Q, radius=REACH / spacing, rng=state.rng)
        if not -answer.value > max(gain / spent, state.error):
            return point
        step = spacing * answer.x @ frame
        better, _ = _best((yield from search_line(state, point, step, float(slopes @ answer.x))))
        if (point.fun - better.fun) / (cost + 2) < REPEAT * gain / spent or state.link.width > 3:
            return better
        point, spent = better, spent + cost + 2


def _frame(state: State, z: Array, directions: Array, weights: Array, spacing: float) -> Array:
    """Directions along the face that z is on, orthogonal in the weighted norm and as long in it as the first."""
    region, length = state.region, norm(directions[0] * weights)
    reach = 2 * spacing * length
    if region.has_bounds:
        free = np.minimum(z - region.lower, region.upper - z) > 3 * spacing * np.abs(directions[0]) + 1e-14 * np.abs(z)
        directions = directions * free
    directions = directions * weights
    if not region.is_box or state.walls:
        near = region.slack(z) <= 0.1 * reach / weights.max()
        normals = [dense(region.rows[near]), dense(region.hull.rows), *(normal[None] for normal, _ in state.walls)]
        normals = np.concatenate(normals) / weights * (free if region.has_bounds else 1.0)
        if len(normals):
            directions -= np.linalg.lstsq(normals.T, directions.T, rcond=1e-10)[0].T @ normals
    sizes = np.linalg.norm(directions, axis=1)
    directions = directions[sizes > 0] / sizes[sizes > 0, None]
    if not len(directions):
        return directions
    squares, mixtures = np.linalg.eigh(directions @ directions.T)
    kept = squares > INDEPENDENT**2
    frame = (mixtures[:, kept] / np.sqrt(squares[kept])).T @ directions * (length / weights)
    if region.has_bounds:
        frame *= free
    if not region.is_box:
        frame = region.hull.tangent(frame)
        frame *= np.array([min(1.0, min(region.room(z, row)) / (2 * spacing)) for row in frame])[:, None]
    return frame[frame.any(axis=1)]


def _measure(state: State, point: Point, frame: Array) -> Search[tuple[Array, Array]]:
    """The quadratic that interpolates at ± each row of the frame, and at the sum of each pair."""
    region, k = state.region, len(frame)
    first, second = np.triu_indices(k, 1)
    points = region.clip(point.z + np.concatenate([frame, -frame, frame[first] + frame[second]]))
    rises = (yield from state.oracle.sample(len(points), lambda i: region.to_user(points[i])))[:, 0] - point.fun
    ahead, behind = rises[:k], rises[k : 2 * k]
    Q = np.diag((ahead + behind) / 2)
    Q[first, second] = Q[second, first] = (rises[2 * k :] - ahead[first] - ahead[second]) / 2
    return (ahead - behind) / 2, Q
