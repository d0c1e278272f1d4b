"""Gauss-Newton surrogates. A Jacobian is bought, kept current by the steps, and bought again when they stop paying."""

import math

import numpy as np

from rtrdfo._types import Array, Indices
from rtrdfo.search.local.derivatives.jacobian import choice as ways
from rtrdfo.search.local.derivatives.jacobian.probes import NARROW, Prober
from rtrdfo.search.local.linearization import Linearization
from rtrdfo.search.local.model import Advice, Evidence
from rtrdfo.search.local.models.gauss_newton.averaged import Averaging
from rtrdfo.search.local.models.gauss_newton.curvature import Curvature
from rtrdfo.search.local.models.gauss_newton.export import publish
from rtrdfo.search.local.state import EPS, State, norm
from rtrdfo.search.local.surrogate import GaussNewtonSurrogate, Outcome, Proposal, Surrogate
from rtrdfo.search.local.trust_region import POOR
from rtrdfo.search.problem.objective import FitObjective
from rtrdfo.search.protocol import Purchase, Search

WORTH = 1.0  # the logarithm of the factor by which a new Jacobian is expected to cut the cost
WEAK = 0.1  # a step that cuts the cost by less than this share is weak, however cheap a Jacobian is
PATIENCE = 0.3  # weak steps in a row, for the root of each evaluation that a Jacobian costs
OUTLIER = 1e5  # a column this much longer or shorter than the residuals makes its unit suspect
KEEP = 0.3  # of the radius that new slopes had: steps that fail with old ones say little about it
NEAR = 1e-5  # units from where they were measured, within which slopes count as fresh
RETRY = 1e-2  # the least radius for slopes that are bought to check an end
ORTHOGONAL = 1e-4  # the cosine between the residuals and the columns, below which a failing step has met curvature
VANISHED = 1e-6  # of the first residuals


class GaussNewton:
    def __init__(self, state: State, objective: FitObjective) -> None:
        self._objective, self._prober = objective, Prober(state)
        self._curvature = Curvature(state.region.n)
        self._lengths = np.zeros(state.region.n)  # of the columns
        self._first = norm(state.centre.residuals)
        self._bought_at = self._origin = state.centre
        self._has_begun, self._wants_new = False, True
        self._weak = 0  # steps in a row
        self._has_failed = False  # a step, since the last purchase

    def fit(self, state: State) -> Search[Surrogate]:
        before, is_first, is_new = state.evaluator.nfev, not self._has_begun, self._wants_new
        if is_new:
            yield from self._buy(state)
        way, centre, count = self._way, state.centre, state.outputs.constraints
        jacobian = way.current(state)
        of_residuals = jacobian.rows(slice(count, None)) if count else jacobian
        fit = Linearization(centre.residuals, of_residuals, self._objective)
        suspects = np.empty(0, np.intp)
        if is_new:
            self._lengths = of_residuals.column_lengths()
            suspects = _find_suspects(state, self._lengths) if is_first and way.is_whole(state) else suspects
            if not self._objective.loss.is_norm:
                self._curvature.learn(centre.z, jacobian, np.append(state.multipliers, fit.forces()))
        self._fit = fit = self._curvature.correct(fit)
        self._origin, self._radius = centre, state.radius
        self._surrogate = surrogate = GaussNewtonSurrogate.of(fit, jacobian.rows(slice(count)))
        surrogate.suspects = suspects
        name, *found = way.describe(state, is_new)
        publish(state, surrogate, Purchase(name, state.evaluator.nfev - before, *found), self._prober)
        return surrogate

    def review(self, state: State, proposal: Proposal, outcome: Outcome) -> Search[Advice | Evidence]:
        way, origin = self._way, self._origin
        if trials := [trial for trial in outcome.trials if not trial.failed]:
            way.learn(state, origin, trials)
            step = trials[0].z - origin.z
            bends = trials[0].constraints - origin.constraints - self._surrogate.jacobian @ step
            self._curvature.judge(self._fit, step, origin.fun - trials[0].fun - float(state.multipliers @ bends))
        self._wants_new = False
        self._has_failed |= bool(outcome.trials) and not outcome.ratio > POOR
        is_hidden = proposal.gain <= state.negligible + self._error(state) + self._doubt(proposal, NARROW)
        is_lost = not outcome.ratio > POOR and proposal.gain <= self._doubt(proposal, self._prober.accuracy)
        # Each step that cuts the cost tenfold gains digits for one evaluation, however short it is.
        is_racing = (EPS * self._first) ** 2 < state.centre.fun < origin.fun / 10
        is_short = min(norm(proposal.step), state.radius) <= state.resolution and not is_racing
        if ((is_hidden or is_lost) and state.feasible) or is_short or (way.is_whole(state) and self._is_level(state)):
            return (yield from self._end(state, proposal, outcome))
        if state.centre.z is self._bought_at.z and way.is_whole(state):
            return Advice(self)
        share = outcome.gain / (state.merit(origin.values) or math.inf)
        cost = way.cost(state)
        self._weak = 0 if share > min(-math.expm1(-WORTH / cost), WEAK) else self._weak + 1
        self._wants_new = self._weak > PATIENCE * math.sqrt(cost) and way.is_affordable(state)
        was_misled = self._wants_new and origin.z is not self._bought_at.z and not outcome.ratio > POOR
        return Advice(self, KEEP * self._fresh_radius if was_misled else 0.0)

    def _buy(self, state: State) -> Search[None]:
        if self._prober.is_outdated(state):
            yield from self._prober.measure_error(state)
        way = ways.reconsider(self._way, state, self._prober) if self._has_begun else None
        self._way: ways.Way = yield from ways.buy(way, state, self._prober)
        self._bought_at, self._fresh_radius = state.centre, state.radius
        self._has_begun, self._has_failed, self._weak = True, False, 0

    def _end(self, state: State, proposal: Proposal, outcome: Outcome) -> Search[Advice | Evidence]:
        """The model in hand shows no gain. That is evidence only if it is fresh, whole and not held by the radius."""
        way, prober = self._way, self._prober
        if self._is_exact(state, proposal):
            return Evidence.EXACT_FIT
        is_fresh = norm(self._origin.z - self._bought_at.z) <= max(NEAR, prober.coarseness)
        if not is_fresh and way.is_affordable(state):
            return self._buy_again()
        is_held = self._surrogate.length(proposal.step) > self._radius / 2 and not self._is_level(state)
        if is_held and not self._has_failed and self._radius < 1 / NEAR:
            return Advice(self, self._radius / RETRY)
        is_unexplained = is_held and proposal.gain > self._doubt(proposal, max(ORTHOGONAL, 3 * prober.accuracy))
        is_unexplained |= outcome.failure is not None and proposal.gain > state.margin(state.centre)
        if (is_unexplained or not state.feasible) and not prober.has_measured:
            yield from prober.measure_error(state)
            if not prober.is_usual:
                return self._buy_again()
        if not way.is_whole(state):
            if (whole := ways.whole(way, state, prober)) is None:
                return Evidence.GAIN_NOT_DELIVERED
            self._way = whole
            return self._buy_again()
        if state.options.noisy and state.noise.is_random and not self._objective.loss.is_norm:
            return Advice(Averaging(state, self._objective, way, prober), KEEP * self._fresh_radius)
        return Evidence.SLOPES_ARE_FRESH if is_fresh and not is_unexplained else Evidence.GAIN_NOT_DELIVERED

    def _buy_again(self) -> Advice:
        self._wants_new = True
        return Advice(self, RETRY)

    def _is_exact(self, state: State, proposal: Proposal) -> bool:
        size = norm(state.centre.residuals)
        is_tiny = proposal.gain > self._origin.fun / 2 > state.centre.fun or size <= 100 * EPS * norm(self._lengths)
        would_vanish = size <= VANISHED * self._first and is_tiny
        is_rounding = size <= 10 * self._rounding(state) + 2 * norm(self._prober.errors) * (not state.options.noisy)
        return state.feasible and (would_vanish or is_rounding)

    def _is_level(self, state: State) -> bool:
        """SciPy's test by `gtol`."""
        region, z = state.region, state.centre.z
        if not (state.options.gtol and self._origin is self._bought_at):
            return False
        gradient = self._fit.jacobian.pull(self._fit.forces())
        is_free = ~region.is_blocked(z, gradient)
        return state.feasible and bool((np.abs(gradient / region.rates(z))[is_free] <= state.options.gtol).all())

    def _rounding(self, state: State) -> float:
        """What the spacing of floats in the variables does to the residuals."""
        return EPS * norm(self._lengths * state.centre.z)

    def _error(self, state: State) -> float:
        return state.error + norm(self._fit.forces()) * self._rounding(state) / math.sqrt(self._fit.residuals.size)

    def _doubt(self, proposal: Proposal, accuracy: float) -> float:
        """The gain that slopes of this relative accuracy can promise by error alone."""
        return accuracy * norm(self._fit.forces()) * norm(self._lengths * proposal.step)


def _find_suspects(state: State, lengths: Array) -> Indices:
    if state.rival or state.has_checked_units or state.noise.is_random:
        return np.empty(0, np.intp)
    size = norm(state.centre.residuals)
    is_tiny = state.region.unit < state.region.default_unit / 100
    is_faint = (lengths < size / OUTLIER) & ((lengths > 0) | is_tiny) & ~state.has_stated_unit
    is_off = (lengths > OUTLIER * size) | is_faint
    return np.flatnonzero(is_off & (size > 0))
