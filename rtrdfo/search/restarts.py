"""What follows a descent: another from near the best point, for as long as that keeps paying."""

from rtrdfo.search.core.fitter import Evidence
from rtrdfo.search.core.outputs import Point
from rtrdfo.search.core.state import State
from rtrdfo.search.protocol import Reason, Search, Stop
from rtrdfo.search.verdict import judge, revise

FARTHER, NEARER = 2.0, 0.8  # the kick changes so after coming back to the same minimum, and after a worse one
SAME = 1e-6  # of the whole decrease: two descents that end this close in value found one minimum
PATIENCE = 8  # restarts in a row that may end in other, worse minima
RETURN_COST = 3  # one that comes back to the same minimum counts as this many
CHEAP = 30  # dimensions beyond which one such return is enough, if no other minimum has been seen


class Restarts:
    def __init__(self, state: State) -> None:
        self._state = state
        self._best: Point | None = None
        self.verdict = Stop(Reason.STALLED)
        self._misses = 0
        self._kick = 1.0  # how far each variable is moved, in units
        self._many = False  # the function has shown more than one minimum

    def go_on(self, evidence: Evidence) -> Search[bool]:
        """Judge the descent that has ended, and move the centre to the start of the next one, if there is to be one."""
        state = self._state
        self._judge(evidence)
        oracle, region = state.oracle, state.region
        assert self._best is not None
        if not state.options.restarts or self.verdict.reason is Reason.UNBOUNDED or state.noise.is_random:
            return False
        while self._misses < PATIENCE and oracle.remaining > 2 * region.dimension + 5:
            kick = self._kick * region.hull.tangent(state.rng.standard_normal(region.n))
            (point,) = yield from oracle.step(self._best.z, [kick])
            if not point.failed:
                state.restart(point, self._best)
                return True
            self._misses, self._kick = self._misses + 1, self._kick / FARTHER
        self.verdict = self.verdict._replace(wants_budget=self._misses < PATIENCE)
        return False

    def _judge(self, evidence: Evidence) -> None:
        state, best = self._state, self._best
        oracle, end = state.oracle, state.centre
        stop = judge(state, evidence)
        lead = 1.0 if best is None else self._lead(end, best)
        if lead > 0:
            self._many = best is not None
            self._best, self.verdict, self._misses = end, stop, 0
        elif lead == 0:
            self._kick *= FARTHER
            self._misses += (
                RETURN_COST - 1 if self._many else RETURN_COST if state.region.dimension <= CHEAP else PATIENCE
            )
        else:
            self._many, self._misses = True, self._misses + 1
            self._kick *= NEARER
        assert self._best is not None
        settled = self._best.fun - self._tolerance(self._best)
        self.verdict = revise(state, self.verdict, lead == 0, settled)
        oracle.settle(settled if self.verdict.reason is Reason.CONVERGED else None)

    def _lead(self, end: Point, best: Point) -> float:
        """By how much one end is better than another, or 0 if they are as good as the same."""
        state = self._state
        ours, theirs = (max(state.outputs.maxcv(point.values), state.options.ctol) for point in (end, best))
        if max(ours, theirs) > state.options.ctol:
            return 0.0 if abs(theirs - ours) < 1e-3 * theirs else theirs - ours
        return 0.0 if abs(best.fun - end.fun) <= self._tolerance(best) else best.fun - end.fun

    def _tolerance(self, best: Point) -> float:
        state = self._state
        drop = abs(state.first_value - best.fun)
        return max(SAME * min(drop, max(abs(best.fun), 1e-3 * drop)), 5 * state.error, state.leeway)
