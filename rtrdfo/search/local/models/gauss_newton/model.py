"""Gauss-Newton surrogates, as in chapter 10 of Nocedal and Wright, *Numerical optimization*."""

import math

import numpy as np

from rtrdfo._types import Array, Indices
from rtrdfo.search.local.derivatives.jacobian import choice, principal_axes
from rtrdfo.search.local.derivatives.jacobian.dense import DenseEstimator
from rtrdfo.search.local.derivatives.jacobian.probes import EXACT_WIDTH, FiniteDifferences
from rtrdfo.search.local.linearization import Jacobian, Linearization
from rtrdfo.search.local.model import Advice, Evidence
from rtrdfo.search.local.models.gauss_newton.averaged import AveragedGaussNewton
from rtrdfo.search.local.models.gauss_newton.curvature import SecondOrderTerm
from rtrdfo.search.local.models.gauss_newton.export import publish
from rtrdfo.search.local.models.gauss_newton.wide import WideGaussNewton
from rtrdfo.search.local.state import EPS, State, norm
from rtrdfo.search.local.surrogate import GaussNewtonSurrogate, Outcome, Proposal, Surrogate
from rtrdfo.search.local.trust_region import POOR_RATIO
from rtrdfo.search.problem.objective import FitObjective
from rtrdfo.search.protocol import JacobianRecord, Search

JACOBIAN_LOG_REDUCTION = 1.0  # the logarithm of the factor by which a new Jacobian is expected to reduce the cost
WEAK_REDUCTION = 0.1  # a step that reduces the cost by less than this share is weak, however cheap a Jacobian is
MAX_WEAK_STEPS = 0.3  # in a row, times the square root of the evaluations that a Jacobian costs
SUSPECT_COLUMN_RATIO = 1e5  # a column this much longer or shorter than the residuals makes its scale suspect
KEPT_RADIUS_SHARE = 0.3  # of the radius at the last estimate: steps that fail with an old Jacobian say little about it
FRESH_DISTANCE = 1e-5  # units from where it was estimated, within which a Jacobian counts as fresh
FRESH_DEVIATIONS = 1e-2  # the same in standard deviations, for a check at another width
MIN_CHECK_RADIUS = 1e-2  # for a Jacobian that is estimated to check an end
ORTHOGONAL_COSINE = 1e-4  # between the residuals and the columns, below which a failing step has met curvature
VANISHED_RESIDUALS = 1e-6  # of the first ones, below which they count as zero if Newton's convergence has set in


class GaussNewton:
    """Estimates a Jacobian, keeps it current by secant updates, and estimates it again when the steps grow weak."""

    def __init__(self, state: State, objective: FitObjective) -> None:
        self._objective = objective
        self._differences = FiniteDifferences(state)
        self._curvature = SecondOrderTerm(state.region.n)
        self._lengths = np.zeros(state.region.n)  # of the columns
        self._first = norm(state.centre.residuals)
        self._estimated_at = self._origin = state.centre
        self._has_begun = False
        self._wants_new = True
        self._weak = 0  # steps in a row
        self._has_failed = False  # a step, since the last estimate
        self._checked_cost = math.inf  # where the Jacobian was last checked at other widths
        self._is_doubtful = False  # that check has neither confirmed nor replaced it

    def build(self, state: State) -> Search[Surrogate]:
        before = state.evaluator.nfev
        is_first = not self._has_begun
        is_new = self._wants_new
        if is_new:
            yield from self._estimate(state)
        estimator = self._estimator
        centre = state.centre
        count = state.outputs.constraints
        jacobian = estimator.current(state)
        of_residuals = jacobian.rows(slice(count, None)) if count else jacobian
        fit = Linearization(centre.residuals, of_residuals, self._objective)
        suspects = np.empty(0, np.intp)
        if is_new:
            self._lengths = of_residuals.column_lengths()
            suspects = _find_suspects(state, self._lengths) if is_first and estimator.is_complete(state) else suspects
            if not self._objective.loss.is_norm:
                self._curvature.learn(centre.z, jacobian, np.append(state.multipliers, fit.cost_gradient()))
        self._fit = fit = self._curvature.correct(fit)
        self._origin = centre
        self._radius = state.radius
        self._surrogate = surrogate = GaussNewtonSurrogate.of(fit, jacobian.rows(slice(count)))
        surrogate.suspects = suspects
        name, *found = estimator.describe(state, is_new)
        self._record = JacobianRecord(name, state.evaluator.nfev - before, *found)
        publish(state, surrogate, self._record, self._differences, self._is_doubtful)
        return surrogate

    def update(self, state: State, proposal: Proposal, outcome: Outcome) -> Search[Advice | Evidence]:
        estimator = self._estimator
        origin = self._origin
        if trials := [trial for trial in outcome.trials if not trial.failed]:
            estimator.learn(state, origin, trials)
            step = trials[0].z - origin.z
            second_order = trials[0].constraints - origin.constraints - self._surrogate.jacobian @ step
            self._curvature.judge(self._fit, step, origin.fun - trials[0].fun - float(state.multipliers @ second_order))
        self._wants_new = False
        self._has_failed |= bool(outcome.trials) and not outcome.ratio > POOR_RATIO
        is_hidden = proposal.reduction <= state.negligible + self._error(state) + self._spurious_reduction(
            proposal, EXACT_WIDTH
        )
        is_lost = not outcome.ratio > POOR_RATIO and proposal.reduction <= self._spurious_reduction(
            proposal, self._differences.accuracy
        )
        # Each step that reduces the cost tenfold adds digits for one evaluation, however short it is.
        is_racing = (EPS * self._first) ** 2 < state.centre.fun < origin.fun / 10
        is_short = min(norm(proposal.step), state.radius) <= state.resolution and not is_racing
        if (
            ((is_hidden or is_lost) and state.feasible)
            or is_short
            or (estimator.is_complete(state) and self._is_level(state))
        ):
            return (yield from self._end(state, proposal, outcome))
        if state.centre.z is self._estimated_at.z and estimator.is_complete(state):
            return (yield from self._check(state, proposal.step)) or Advice(self)
        share = outcome.reduction / (state.merit(origin.values) or math.inf)
        cost = estimator.cost(state)
        self._weak = 0 if share > min(-math.expm1(-JACOBIAN_LOG_REDUCTION / cost), WEAK_REDUCTION) else self._weak + 1
        self._wants_new = self._weak > MAX_WEAK_STEPS * math.sqrt(cost) and estimator.is_affordable(state)
        was_misled = self._wants_new and origin.z is not self._estimated_at.z and not outcome.ratio > POOR_RATIO
        return Advice(self, KEPT_RADIUS_SHARE * self._fresh_radius if was_misled else 0.0)

    def _estimate(self, state: State) -> Search[None]:
        if self._differences.is_outdated(state):
            yield from self._differences.measure_error(state)
        estimator = choice.reconsider(self._estimator, state, self._differences) if self._has_begun else None
        self._estimator: choice.JacobianEstimator = yield from choice.estimate(estimator, state, self._differences)
        if not (self._has_begun or self._differences.has_measured) and _has_silent_rows(
            state, self._estimator.measured
        ):
            yield from self._differences.measure_error(state)
            if self._differences.coarseness:
                self._estimator = yield from choice.estimate(None, state, self._differences)
        self._estimated_at = state.centre
        self._fresh_radius = state.radius
        self._has_begun = True
        self._has_failed = False
        self._weak = 0

    def _end(self, state: State, proposal: Proposal, outcome: Outcome) -> Search[Advice | Evidence]:
        """The model predicts no reduction. That counts only if it is fresh, complete and not held by the radius."""
        estimator = self._estimator
        differences = self._differences
        if self._is_exact(state, proposal):
            return Evidence.EXACT_FIT
        is_fresh = norm(self._origin.z - self._estimated_at.z) <= max(FRESH_DISTANCE, differences.coarseness)
        if not is_fresh and estimator.is_affordable(state):
            return self._estimate_again()
        is_held = self._surrogate.length(proposal.step) > self._radius / 2 and not self._is_level(state)
        if is_held and not self._has_failed and self._radius < 1 / FRESH_DISTANCE:
            return Advice(self, self._radius / MIN_CHECK_RADIUS)
        if is_fresh and (advice := (yield from self._check(state))):
            return advice
        is_unexplained = is_held and proposal.reduction > self._spurious_reduction(
            proposal, max(ORTHOGONAL_COSINE, 3 * differences.accuracy)
        )
        is_unexplained |= outcome.failure is not None and proposal.reduction > state.margin(state.centre)
        is_unexplained |= self._is_doubtful and differences.coarseness > 0
        if (is_unexplained or not state.feasible) and not differences.has_measured:
            yield from differences.measure_error(state)
            if not differences.is_usual:
                return self._estimate_again()
        if not estimator.is_complete(state):
            if (complete := choice.complete_estimator(estimator, state, differences)) is None:
                return Evidence.REDUCTION_NOT_ACHIEVED
            self._estimator = complete
            return self._estimate_again()
        if state.options.noisy and state.noise.is_random and not self._objective.loss.is_norm:
            return Advice(
                AveragedGaussNewton(state, self._objective, estimator, differences),
                KEPT_RADIUS_SHARE * self._fresh_radius,
            )
        return Evidence.FRESH_JACOBIAN if is_fresh and not is_unexplained else Evidence.REDUCTION_NOT_ACHIEVED

    def _check(self, state: State, failed_step: Array | None = None) -> Search[Advice | None]:
        """Try a fresh Jacobian at the width of the standard errors: at the end, or if a shorter step fails."""
        if not (self._objective.loss.name == "linear" and isinstance(self._estimator, DenseEstimator)):
            return None
        matrix = self._estimator.measured.matrix
        if state.options.noisy or not principal_axes.can_check(state, matrix):
            return None
        deviation = principal_axes.standard_deviation(state)
        is_long = failed_step is not None and norm(matrix @ failed_step) > deviation
        has_moved = norm(matrix @ (state.centre.z - self._estimated_at.z)) > FRESH_DEVIATIONS * deviation
        if is_long or has_moved or state.centre.fun > self._checked_cost - deviation**2:
            return None
        before = state.evaluator.nfev
        self._checked_cost = state.centre.fun
        found = yield from principal_axes.check(state, self._differences, matrix)
        self._is_doubtful = not found.is_confirmed
        publish(state, self._surrogate, self._record, self._differences, self._is_doubtful)
        if found.wide is None:
            return None
        return Advice(WideGaussNewton(state, self._objective, found.wide, found.width, before), 1.0)

    def _estimate_again(self) -> Advice:
        self._wants_new = True
        return Advice(self, MIN_CHECK_RADIUS)

    def _is_exact(self, state: State, proposal: Proposal) -> bool:
        size = norm(state.centre.residuals)
        is_tiny = proposal.reduction > self._origin.fun / 2 > state.centre.fun or size <= 100 * EPS * norm(
            self._lengths
        )
        would_vanish = size <= VANISHED_RESIDUALS * self._first and is_tiny
        is_rounding = size <= 10 * self._rounding(state) + 2 * norm(self._differences.errors) * (
            not state.options.noisy
        )
        return state.feasible and (would_vanish or is_rounding)

    def _is_level(self, state: State) -> bool:
        """SciPy's test by `gtol`."""
        region = state.region
        z = state.centre.z
        if not (state.options.gtol and self._origin is self._estimated_at):
            return False
        gradient = self._fit.jacobian.rmatvec(self._fit.cost_gradient())
        is_free = ~region.is_blocked(z, gradient)
        return state.feasible and bool((np.abs(gradient / region.rates(z))[is_free] <= state.options.gtol).all())

    def _rounding(self, state: State) -> float:
        """What the spacing of floats in the variables does to the residuals."""
        return EPS * norm(self._lengths * state.centre.z)

    def _error(self, state: State) -> float:
        return state.error + norm(self._fit.cost_gradient()) * self._rounding(state) / math.sqrt(
            self._fit.residuals.size
        )

    def _spurious_reduction(self, proposal: Proposal, accuracy: float) -> float:
        """The reduction that derivatives of this relative accuracy can predict by error alone."""
        return accuracy * norm(self._fit.cost_gradient()) * norm(self._lengths * proposal.step)


def _has_silent_rows(state: State, jacobian: Jacobian) -> bool:
    """Whether some residuals that are not zero have answered no probe, as rounded ones do if the probes are narrow."""
    answers = jacobian @ np.cos(np.arange(state.region.n))
    return bool(((answers == 0) & (state.centre.vector != 0))[state.objective.outputs].any())


def _find_suspects(state: State, lengths: Array) -> Indices:
    if state.incumbent or state.has_checked_scales or state.noise.is_random:
        return np.empty(0, np.intp)
    size = norm(state.centre.residuals)
    is_tiny = state.region.scale < state.region.default_scale / 100
    is_negligible = (lengths < size / SUSPECT_COLUMN_RATIO) & ((lengths > 0) | is_tiny) & ~state.has_stated_scale
    is_off = (lengths > SUSPECT_COLUMN_RATIO * size) | is_negligible
    return np.flatnonzero(is_off & (size > 0))
