"""The choice between kriging and finite differences within one descent, from the reduction of each per evaluation."""

import math
from collections.abc import Callable

from rtrdfo.search.local.derivatives.noise import measure_noise
from rtrdfo.search.local.model import Advice, Evidence, Model, switch_to
from rtrdfo.search.local.models.kriging.model import KrigingModel
from rtrdfo.search.local.models.quasi_newton.model import QuasiNewton
from rtrdfo.search.local.state import State, norm
from rtrdfo.search.local.surrogate import Outcome, Proposal, Surrogate
from rtrdfo.search.problem.outputs import OBJECTIVE
from rtrdfo.search.protocol import Search

Chooser = Callable[[State], Search[Advice]]

GRADIENTS_PER_PERIOD = 2.0  # a period lasts as long as this many steps by finite differences
# Finite differences are first tried when a period adds less than this share to the descent's reduction.
SLOW_PROGRESS = 1e-2
RATE_RECOVERY = 1.5  # on the other model's expected rate in each period, so that one bad period does not rule it out
MIN_RETURN_RADIUS = 1e-6  # with which kriging returns, since its points are farther apart than that
RATE_DECAY = 0.5  # of its last rate, which a model is expected to reach when it returns, since reductions fall off


class ModelSelection:
    """Runs one of two models for a period, and then the one whose latest period lowered the merit more."""

    def __init__(self, state: State, under_noise: Chooser, differences: QuasiNewton | None = None) -> None:
        """It begins with the `differences`, if they are given. `under_noise` takes over if repeated values differ."""
        self._under_noise = under_noise
        self._interpolation = KrigingModel(state)
        self._differences = differences
        self._current: Model = differences or self._interpolation
        self._other_rate = math.nan  # the reduction of each evaluation in the other model's latest period
        self._first = state.centre
        self._begin_period(state)

    def build(self, state: State) -> Search[Surrogate]:
        self._surrogate = yield from self._current.build(state)
        return self._surrogate

    def update(self, state: State, proposal: Proposal, outcome: Outcome) -> Search[Advice | Evidence]:
        advice = yield from self._current.update(state, proposal, outcome)
        if not isinstance(advice, Advice):
            return advice
        if state.noise.is_random:
            return (yield from self._under_noise(state))
        spent = state.evaluator.nfev - self._count
        if spent < GRADIENTS_PER_PERIOD * state.gradient_step_cost:
            return advice._replace(model=self)
        now = state.merit.value(state.centre.values)
        rate = (state.merit.value(self._start.values) - now) / spent
        expected = self._other_rate
        if math.isnan(expected):
            expected = SLOW_PROGRESS * (state.merit.value(self._first.values) - now) / spent
        travelled = norm(state.centre.z - self._start.z)
        self._begin_period(state)
        if rate > expected:
            self._other_rate *= RATE_RECOVERY
            return advice._replace(model=self)
        self._other_rate = RATE_DECAY * rate if rate > 0 else math.nan
        if self._current is not self._interpolation:
            self._current = self._interpolation
            return Advice(self, most_radius=max(travelled, MIN_RETURN_RADIUS))
        if not (self._differences or state.incumbent):
            yield from measure_noise(state)  # it may be what has slowed the descent, and it sets the width of a probe
            if state.noise.is_random:
                return (yield from self._under_noise(state))
            self._begin_period(state)
        self._current = self._differences = self._differences or QuasiNewton(state, self._typical_curvature())
        return switch_to(self, state)

    def _begin_period(self, state: State) -> None:
        self._start = state.centre
        self._count = state.evaluator.nfev

    def _typical_curvature(self) -> float:
        Q = self._surrogate.Q
        curvature = 0.0 if Q is None else 2 * float(Q.diagonal().mean())
        return curvature or norm(self._surrogate.gradients[OBJECTIVE]) or 1.0
