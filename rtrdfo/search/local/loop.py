"""The trust-region loop, as in chapters 4 and 9 of Nocedal and Wright, *Numerical optimization*."""

from rtrdfo.search.local.derivatives.kinks import KinkDetector
from rtrdfo.search.local.derivatives.scaling import check_scales
from rtrdfo.search.local.model import Advice, Model
from rtrdfo.search.local.models.choice import can_use_bundle, select_model, switch_to_bundle
from rtrdfo.search.local.state import State
from rtrdfo.search.local.steps.hidden_constraints import HiddenConstraints
from rtrdfo.search.local.steps.propose import solve_projected
from rtrdfo.search.local.steps.restoration import FeasibilityRestoration
from rtrdfo.search.local.steps.trials import try_step
from rtrdfo.search.local.surrogate import Outcome, Proposal, Surrogate
from rtrdfo.search.local.termination.diagnosis import has_returned, is_unbounded
from rtrdfo.search.local.termination.infeasibility import InfeasibilityMonitor
from rtrdfo.search.local.termination.remedies import ConvergenceCheck
from rtrdfo.search.protocol import Reason, Search, Stop

MAX_IDLE_ITERATIONS = 500  # in a row that evaluate nothing new: the descent goes round among known points


class Descent:
    """Runs the loop from one start, an iteration at a time, so that a strategy can suspend it between any two."""

    def __init__(self, state: State) -> None:
        self.state = state
        self.stop = None if state.region.dimension else Stop(Reason.CONVERGED, "no variable is free to move")
        self._last: tuple[Model, Surrogate, Proposal, Outcome] | None = None
        self._hidden_rows = HiddenConstraints()
        self._restoration = FeasibilityRestoration()
        self._kinks = KinkDetector()
        self._infeasibility = InfeasibilityMonitor()
        self._check = ConvergenceCheck()
        self._idle = 0

    def iterate(self) -> Search[None]:
        """Reviews the last step, and then takes the next one or sets `stop`."""
        state = self.state
        before = self.state.archive.nfev
        state.archive.publish(spare=state.spare_point)
        advice = yield from (self._update_model(*self._last) if self._last else select_model(state))
        self.stop = advice if isinstance(advice, Stop) else (yield from self._step(advice))
        self._idle = 0 if state.archive.nfev > before else self._idle + 1
        if self._idle > MAX_IDLE_ITERATIONS:
            self.stop = self.stop or Stop(Reason.STALLED)

    def _step(self, advice: Advice) -> Search[Stop | None]:
        state = self.state
        self._last = None
        state.trust.keep_between(advice.least_radius, advice.most_radius)
        state.take_offered()
        surrogate = yield from advice.model.build(state)
        if (yield from check_scales(state, surrogate.suspects)):
            return None
        proposal = solve_projected(surrogate, state)
        outcome = yield from try_step(proposal, surrogate, state)
        state.conclude(surrogate, proposal, outcome)
        self._last = advice.model, surrogate, proposal, outcome
        yield from self._hidden_rows.watch(state, surrogate, outcome.failure)
        yield from self._restoration.watch(state, surrogate, proposal)
        if is_unbounded(state):
            return Stop(Reason.UNBOUNDED)
        if state.incumbent and has_returned(state, state.incumbent):
            state.resume(state.incumbent, state.radius)
            return Stop(Reason.STALLED)
        return Stop(Reason.INFEASIBLE) if self._infeasibility.has_given_up(state, proposal) else None

    def _update_model(
        self, model: Model, surrogate: Surrogate, proposal: Proposal, outcome: Outcome
    ) -> Search[Advice | Stop]:
        state = self.state
        may_meet_kink = can_use_bundle(state) and not state.is_kinked
        if may_meet_kink and (yield from self._kinks.watch(state, surrogate, proposal, outcome)):
            state.is_kinked = True
            return (yield from switch_to_bundle(state))
        advice = yield from model.update(state, proposal, outcome)
        return advice if isinstance(advice, Advice) else (yield from self._check.examine(state, advice, surrogate))
