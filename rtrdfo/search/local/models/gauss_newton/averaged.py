"""The end of a noisy fit: once single values hide the reduction, each model rests on more repeats than the last."""

from dataclasses import replace

import numpy as np

from rtrdfo.search.local.derivatives.differences import Scheme
from rtrdfo.search.local.derivatives.jacobian.choice import JacobianEstimator
from rtrdfo.search.local.derivatives.jacobian.probes import FiniteDifferences
from rtrdfo.search.local.linearization import Jacobian, Linearization
from rtrdfo.search.local.model import Advice, Evidence
from rtrdfo.search.local.models.gauss_newton.export import publish
from rtrdfo.search.local.state import State, norm
from rtrdfo.search.local.surrogate import GaussNewtonSurrogate, Outcome, Proposal, Surrogate
from rtrdfo.search.problem.objective import FitObjective
from rtrdfo.search.protocol import JacobianRecord, Search

REPEATS_PER_PAIR = 4  # of Jacobians, at the centre
REFUTING_ERRORS = 3.0  # by which a single value must refute a step


class AveragedGaussNewton:
    """Averages Jacobians from both sides, over twice as many probes each time that a step turns back."""

    def __init__(
        self, state: State, objective: FitObjective, estimator: JacobianEstimator, differences: FiniteDifferences
    ) -> None:
        self._objective = objective
        self._estimator = estimator
        self._differences = differences
        self._step = np.zeros(state.region.n)
        differences.is_central = True
        self._pairs = 1  # of Jacobians, from probes on opposite sides
        self._is_settled = False  # a step has turned back

    def build(self, state: State) -> Search[Surrogate]:
        before = state.evaluator.nfev
        estimator = self._estimator
        differences = self._differences
        count = state.outputs.constraints
        yield from differences.repeat(state, self._repeats(state) * self._pairs)
        total = 0.0
        for i in range(2 * self._pairs):
            differences.scheme = Scheme.BACKWARD if i % 2 else Scheme.FORWARD
            yield from estimator.estimate(state)
            total = total + estimator.measured.matrix
        jacobian = Jacobian.from_matrix(total / (2 * self._pairs))
        fit = Linearization(state.centre.residuals, jacobian.rows(slice(count, None)), self._objective)
        surrogate = GaussNewtonSurrogate.of(fit, jacobian.rows(slice(count)))
        name, *found = estimator.describe(state, True)
        publish(state, surrogate, JacobianRecord(name, state.evaluator.nfev - before, *found), differences)
        return replace(surrogate, min_visible_reduction=REFUTING_ERRORS * state.noise.level)

    def update(self, state: State, proposal: Proposal, outcome: Outcome) -> Search[Advice | Evidence]:
        """Kesten's rule: steps that keep their direction are progress, and one that turns back is noise."""
        differences = self._differences
        repeats = self._repeats(state)
        is_noise = float(proposal.step @ self._step) < 0 or not proposal.step.any()
        self._step = proposal.step
        self._is_settled |= is_noise
        affordable = (state.evaluator.remaining - 2 * REPEATS_PER_PAIR) // (
            repeats + 2 * self._estimator.cost(state) + 1
        )
        wanted = self._pairs * (1 + is_noise)
        # A last model on fewer repeats than the one before it would do harm, so the last one takes all that are left.
        wanted = affordable if is_noise and affordable < 3 * wanted else wanted
        if affordable >= self._pairs and (proposal.reduction > state.negligible or not state.feasible):
            self._pairs = wanted
            return Advice(self, norm(differences.widths(state)))
        yield from differences.repeat(state, min(state.evaluator.remaining - 1, repeats * self._pairs))
        return Evidence.REDUCTION_WITHIN_ERROR if self._is_settled else Evidence.REDUCTION_NOT_ACHIEVED

    def _repeats(self, state: State) -> int:
        return max(REPEATS_PER_PAIR, self._estimator.cost(state))
