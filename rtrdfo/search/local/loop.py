"""The trust-region loop. Conn, Scheinberg and Vicente, *Introduction to derivative-free optimization*, has its theory."""

from rtrdfo.search.local.derivatives.kinks import KinkWatch
from rtrdfo.search.local.derivatives.scaling import check_units
from rtrdfo.search.local.model import Advice, Fitter
from rtrdfo.search.local.models.choice import can_follow_kinks, follow_kinks, survey
from rtrdfo.search.local.state import State
from rtrdfo.search.local.steps.hidden_constraints import Walls
from rtrdfo.search.local.steps.propose import solve_projected
from rtrdfo.search.local.steps.restoration import Landings
from rtrdfo.search.local.steps.trials import refine
from rtrdfo.search.local.surrogate import Outcome, Proposal, Surrogate
from rtrdfo.search.local.termination.diagnosis import has_returned, is_unbounded
from rtrdfo.search.local.termination.infeasibility import InfeasibilityWatch
from rtrdfo.search.local.termination.remedies import ConvergenceCheck
from rtrdfo.search.protocol import Reason, Search, Stop

MAX_IDLE_ITERATIONS = 500  # in a row that evaluate nothing new: the descent goes round among known points


class Descent:
    """Runs the loop from one start, an iteration at a time, so that a strategy can suspend it between any two."""

    def __init__(self, state: State) -> None:
        self.state = state
        self.stop = None if state.region.dimension else Stop(Reason.CONVERGED, "no variable is free to move")
        self._last: tuple[Fitter, Surrogate, Proposal, Outcome] | None = None
        self._walls, self._landings, self._kinks = Walls(), Landings(), KinkWatch()
        self._infeasibility, self._check = InfeasibilityWatch(), ConvergenceCheck()
        self._idle = 0

    def iterate(self) -> Search[None]:
        """Reviews the last step, and then takes the next one or sets `stop`."""
        state, before = self.state, self.state.archive.nfev
        state.archive.publish(spare=state.spare_point)
        advice = yield from (self._review(*self._last) if self._last else survey(state))
        self.stop = advice if isinstance(advice, Stop) else (yield from self._step(advice))
        self._idle = 0 if state.archive.nfev > before else self._idle + 1
        if self._idle > MAX_IDLE_ITERATIONS:
            self.stop = self.stop or Stop(Reason.STALLED)

    def _step(self, advice: Advice) -> Search[Stop | None]:
        state, self._last = self.state, None
        state.trust.keep_between(advice.least_radius, advice.most_radius)
        state.take_offered()
        surrogate = yield from advice.fitter.fit(state)
        if (yield from check_units(state, surrogate.suspects)):
            return None
        proposal = solve_projected(surrogate, state)
        outcome = yield from refine(proposal, surrogate, state)
        state.conclude(surrogate, proposal, outcome)
        self._last = advice.fitter, surrogate, proposal, outcome
        yield from self._walls.watch(state, surrogate, outcome.failure)
        yield from self._landings.watch(state, surrogate, proposal)
        if is_unbounded(state):
            return Stop(Reason.UNBOUNDED)
        if state.rival and has_returned(state, state.rival):
            state.resume(state.rival, state.radius)
            return Stop(Reason.STALLED)
        return Stop(Reason.INFEASIBLE) if self._infeasibility.has_given_up(state, proposal) else None

    def _review(
        self, fitter: Fitter, surrogate: Surrogate, proposal: Proposal, outcome: Outcome
    ) -> Search[Advice | Stop]:
        state = self.state
        may_meet_kink = can_follow_kinks(state) and not state.is_kinked
        if may_meet_kink and (yield from self._kinks.watch(state, surrogate, proposal, outcome)):
            state.is_kinked = True
            return (yield from follow_kinks(state))
        review = yield from fitter.review(state, proposal, outcome)
        return review if isinstance(review, Advice) else (yield from self._check.examine(state, review, surrogate))
