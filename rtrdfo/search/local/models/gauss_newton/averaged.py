"""The end of a noisy fit: once single values hide the gain, each model rests on more repeats than the last."""

from dataclasses import replace

import numpy as np

from rtrdfo.search.local.derivatives.differences import Scheme
from rtrdfo.search.local.derivatives.jacobian.choice import Way
from rtrdfo.search.local.derivatives.jacobian.probes import Prober
from rtrdfo.search.local.linearization import Jacobian, Linearization
from rtrdfo.search.local.model import Advice, Evidence
from rtrdfo.search.local.models.gauss_newton.export import publish
from rtrdfo.search.local.state import State, norm
from rtrdfo.search.local.surrogate import GaussNewtonSurrogate, Outcome, Proposal, Surrogate
from rtrdfo.search.problem.objective import FitObjective
from rtrdfo.search.protocol import Purchase, Search

REPEATS = 4  # at the centre, for each pair of Jacobians
CLEAR = 3.0  # errors by which a single value must refute a step


class Averaging:
    def __init__(self, state: State, objective: FitObjective, way: Way, prober: Prober) -> None:
        self._objective, self._way, self._prober = objective, way, prober
        self._step = np.zeros(state.region.n)
        prober.is_central = True
        self._pairs = 1  # of Jacobians, from probes on opposite sides
        self._is_settled = False  # a step has turned back

    def fit(self, state: State) -> Search[Surrogate]:
        before, way, prober, count = state.evaluator.nfev, self._way, self._prober, state.outputs.constraints
        yield from prober.repeat(state, self._repeats(state) * self._pairs)
        total = 0.0
        for i in range(2 * self._pairs):
            prober.scheme = Scheme.BACKWARD if i % 2 else Scheme.FORWARD
            yield from way.buy(state)
            total = total + way.measured.matrix
        jacobian = Jacobian.whole(total / (2 * self._pairs))
        fit = Linearization(state.centre.residuals, jacobian.rows(slice(count, None)), self._objective)
        surrogate = GaussNewtonSurrogate.of(fit, jacobian.rows(slice(count)))
        name, *found = way.describe(state, True)
        publish(state, surrogate, Purchase(name, state.evaluator.nfev - before, *found), prober)
        return replace(surrogate, least_visible_gain=CLEAR * state.noise.level)

    def review(self, state: State, proposal: Proposal, outcome: Outcome) -> Search[Advice | Evidence]:
        """Kesten's rule: steps that keep their direction are progress, and one that turns back is noise."""
        prober, repeats = self._prober, self._repeats(state)
        is_noise, self._step = float(proposal.step @ self._step) < 0 or not proposal.step.any(), proposal.step
        self._is_settled |= is_noise
        affordable = (state.evaluator.remaining - 2 * REPEATS) // (repeats + 2 * self._way.cost(state) + 1)
        wanted = self._pairs * (1 + is_noise)
        # A last model on fewer repeats than the one before it would do harm, so the last one takes all that are left.
        wanted = affordable if is_noise and affordable < 3 * wanted else wanted
        if affordable >= self._pairs and (proposal.gain > state.negligible or not state.feasible):
            self._pairs = wanted
            return Advice(self, norm(prober.widths(state)))
        yield from prober.repeat(state, min(state.evaluator.remaining - 1, repeats * self._pairs))
        return Evidence.GAIN_WITHIN_ERROR if self._is_settled else Evidence.GAIN_NOT_DELIVERED

    def _repeats(self, state: State) -> int:
        return max(REPEATS, self._way.cost(state))
