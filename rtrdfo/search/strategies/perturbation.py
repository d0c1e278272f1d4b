"""What follows a descent: another from near the best point, for as long as that keeps paying."""

from functools import partial

from rtrdfo._types import Array
from rtrdfo.search.local.state import State
from rtrdfo.search.local.termination.diagnosis import SAME_PLACE, revise
from rtrdfo.search.problem.outputs import Point
from rtrdfo.search.problem.region import Region
from rtrdfo.search.protocol import Reason, Search, Stop

FARTHER, NEARER = 2.0, 0.8  # the kick changes so after coming back to the same minimum, and after a worse one
# While no feasible point is known, every other restart begins on the far side of the start from the best end, at this
# share of its distance: the first descent may have gone down the wrong side of a ridge.
MIRROR = 0.5
TIE = 1e-3  # of the margin between minima: what the rounding and the tolerances of two descents can make of one value
PATIENCE = 8  # restarts in a row that may end in other, worse minima
RETURN_COST = 3  # one that comes back to the same minimum counts as this many
CHEAP = 30  # dimensions beyond which one such return is enough, if no other minimum has been seen


class Restarts:
    def __init__(self, state: State) -> None:
        self._state = state
        self.verdict = self._own = Stop(Reason.STALLED)  # of the whole search, and of its best descent
        self._misses = 0
        self._infeasible_ends = 0  # descents that ended with no feasible point known
        self._wins = 0  # restarts in a row that found a better minimum
        self._kick = 1.0  # how far each variable is moved, in units
        self._many = False  # the function has shown more than one minimum

    def go_on(self, stop: Stop) -> Search[bool]:
        """Take the end of a descent, and move the centre to the start of the next one, if there is to be one."""
        state = self._state
        best = self._keep_better(stop)
        oracle, region = state.oracle, state.region
        self._infeasible_ends += not oracle.best
        self.verdict = revise(state, self._own, best, self._wins)
        oracle.settle(best.fun - state.margin(best) if self.verdict.reason is Reason.CONVERGED else None)
        state.link.is_twin = partial(_is_twin, region, best, TIE * state.margin(best)) if state.link.converged else None
        if not state.options.restarts or self.verdict.reason is Reason.UNBOUNDED or state.noise.is_random:
            return False
        while self._misses < PATIENCE and oracle.remaining > 2 * region.dimension + 5:
            kick = self._kick * region.hull.tangent(state.rng.standard_normal(region.n))
            if not oracle.best and self._infeasible_ends % 2:
                kick = kick / 3 + (1 + MIRROR) * (region.origin - best.z)
            (point,) = yield from oracle.step(best.z, [kick])
            if not point.failed:
                state.restart(point, best)
                return True
            self._misses, self._kick = self._misses + 1, self._kick / FARTHER
        self.verdict = self.verdict._replace(wants_budget=self._misses < PATIENCE)
        return False

    def _keep_better(self, stop: Stop) -> Point:
        state, rival = self._state, self._state.rival
        lead = 1.0 if rival is None else state.lead(state.centre, rival)
        if rival is None or lead > 0:
            self._many, self._wins = rival is not None, self._wins + (rival is not None)
            self._own, self._misses = stop, 0
            return state.centre
        self._wins = 0
        if lead == 0:
            self._kick *= FARTHER
            self._misses += (
                RETURN_COST - 1 if self._many else RETURN_COST if state.region.dimension <= CHEAP else PATIENCE
            )
        else:
            self._many, self._misses = True, self._misses + 1
            self._kick *= NEARER
        return rival


def _is_twin(region: Region, best: Point, tie: float, x: Array, fun: float) -> bool:
    return fun > best.fun - tie and abs(region.to_search(x) - best.z).max() > SAME_PLACE
