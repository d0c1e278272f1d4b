"""For each variable, a length over which it changes the outputs about as much as the others do over theirs.

The common level comes from lengths over which a variable shows both a slope and a bend. Neither depends on an origin,
or on the unit of a variable or of an output.
"""

import numpy as np

from rtrdfo._types import Array, Indices, Mask
from rtrdfo.search.local.derivatives.differences import (
    Differences,
    Scheme,
    axis_directions,
    probe_lines,
    probe_variables,
)
from rtrdfo.search.local.state import EPS, State
from rtrdfo.search.problem.outputs import OBJECTIVE
from rtrdfo.search.protocol import Search

SEEN = 10.0  # errors by which a response must stand out
CREDIBLE = 1e-4  # of the size of the values: the most error that rounding explains
BALANCED = 10.0  # a slope and a bend within this factor of each other mark a variable's own length
STEEP = 30.0  # a pair that rises this many times the size of the values reaches too far
TAME = 0.7  # a rise that grows with a lower power of the length has levelled off
CLOSE = 3.0  # a length is found once it is known to this factor
LEAP = 1e4  # the most that a length changes in one round, since a function may leave its power law anywhere
FARTHEST = 1e16  # a variable that does nothing over this many units is taken not to matter
ROUNDS = 10  # enough to leap that far, and bisect back


def height(state: State) -> float:
    """The size of the objective's values, if they have shown one."""
    return max(abs(state.centre.fun), state.drop) or np.inf


def response_errors(state: State, responses: Array) -> Array:
    """Error that repeats is believed only if it is small, since a unit that is far too long also looks rough."""
    sizes, levels = np.abs(state.centre.values), state.noise.levels
    credible = levels if state.noise.is_random else np.minimum(levels, CREDIBLE * (sizes + state.drop))
    return SEEN * (EPS * (sizes + responses) + credible)


def middle(values: Array) -> Array:
    """The upper median of the positive entries in each column; infinite if there are none."""
    ordered, count = np.sort(np.where(values > 0, values, np.inf), axis=0), np.count_nonzero(values > 0, axis=0)
    return np.take_along_axis(ordered, count[None] // 2, axis=0)[0]


class Lengths:
    """A search along each axis, on a logarithmic scale and in the present units, by pairs of probes."""

    def __init__(self, state: State, goes_far: bool) -> None:
        """`goes_far` is whether a variable that does nothing is followed until it does."""
        region, outputs = state.region, state.outputs.size
        self._state, self._goes_far = state, goes_far
        self.found = np.ones(region.n)
        self._tried = np.zeros(region.n)
        self._slope, self._bend = np.zeros((2, region.n, outputs))  # the odd and the even part of the rise there
        # Lengths known to be too short and too long. The spacing of floats and the bounds give the first.
        self._short = 4 * EPS * np.abs(state.centre.z)
        self._long = np.minimum(FARTHEST, (region.upper - region.lower) / 2)
        self._cut = np.ones(region.n)  # below 1 where the last length was too long: the factor to try next
        self._votes = np.zeros((region.n, outputs))  # the response at the first length that suited each variable
        self._doubted = np.zeros((region.n, outputs))  # one that will count, if a shorter length shows it to be tame

    def find(self, axes: Indices) -> Search[None]:
        """Starts from what `take` has been given."""
        todo = axes[self._tried[axes] == 0]
        for _ in range(ROUNDS):
            if self._state.evaluator.remaining < 2 * todo.size:
                return
            yield from self.probe(todo)
            tried, short, long = self._tried[axes], self._short[axes], self._long[axes]
            wanted = tried * np.clip(self._factors(axes), 1 / LEAP, LEAP)
            wanted = np.where(wanted >= long, np.sqrt(np.maximum(tried, short) * long), wanted)
            wanted = np.where(wanted <= short, np.sqrt(np.minimum(tried, long) * short), wanted)
            is_open = np.abs(np.log(wanted / tried)) > np.log(CLOSE)
            is_idle = ~is_open & ~(self._slope + self._bend)[axes].any(axis=1) & ~self._votes[axes].any(axis=1)
            self.found[axes] = np.where(is_idle & (short >= 1), 1.0, wanted)
            todo, axes = axes[is_open], axes[~is_idle]
            if not todo.size:
                return

    def probe(self, axes: Indices) -> Search[None]:
        if axes.size:
            self.take(axes, (yield from _pairs(self._state, axes, self.found[axes])))

    def take(self, axes: Indices, found: Differences) -> None:
        """Learn from a pair along each of these axes."""
        state, asked = self._state, self.found[axes]
        lengths = np.where(found.offsets > 0, found.offsets, asked)
        slope, bend = found.rises
        errors = response_errors(state, slope + bend)
        slope[slope <= errors], bend[bend <= errors] = 0.0, 0.0
        response, before, earlier = slope + bend, (self._slope + self._bend)[axes], self._tried[axes]
        powers = np.log(response / before) / np.log(lengths / earlier)[:, None]
        power = np.where(before * response > 0, powers, -np.inf).max(axis=1)
        is_tame, has_failed = power >= TAME, np.isnan(found.gradient) & (found.offsets > 0)

        self._long[axes] = np.minimum.reduce([
            self._long[axes],
            np.where(has_failed, lengths, np.inf),
            np.where(found.offsets < asked / CLOSE, CLOSE * lengths, np.inf),
            np.where(np.isfinite(power) & ~is_tame, np.maximum(lengths, earlier), np.inf),
        ])  # fmt: skip
        is_silent = ~response.any(axis=1) & ~has_failed
        self._short[axes] = np.maximum(self._short[axes], is_silent * lengths)
        self._tried[axes], self._slope[axes], self._bend[axes] = lengths, slope, bend

        # A pair that rises evenly may lie around a minimum, or on the plains around a narrow dip.
        balance = np.where(response > 0, slope / (2 * bend), 0.0).max(axis=1)
        is_even = response.any(axis=1) & (balance < 1 / BALANCED)
        lesser = np.where(is_even, 0.0, np.abs(slope - bend)[:, OBJECTIVE])
        is_steep = bend[:, OBJECTIVE] > STEEP * np.maximum(height(state), lesser)
        is_long = is_steep | (is_even & ~is_tame)
        cut = np.where(is_steep & is_even, np.maximum(balance, np.sqrt(height(state) / bend[:, OBJECTIVE])), balance)
        self._cut[axes] = np.where(has_failed, 1 / LEAP, np.where(is_long, np.minimum(cut, 1 / BALANCED), 1.0))
        is_bent = (BALANCED * 2 * bend > slope).any(axis=1, keepdims=True)
        vote = np.maximum(self._doubted[axes] * is_tame[:, None], response * (is_bent & ~is_long[:, None]))
        # A leap may have gone far past the length at which the variable began to matter.
        vote /= np.where(lengths > 1, np.maximum(vote[:, OBJECTIVE] / height(state), 1.0), 1.0)[:, None]
        self._votes[axes] = np.where(self._votes[axes].any(axis=1, keepdims=True), self._votes[axes], vote)
        self._doubted[axes] = response * (is_long & ~is_steep)[:, None]

    def _factors(self, axes: Indices) -> Array:
        state, slope, bend = self._state, self._slope[axes], self._bend[axes]
        response, factors = slope + bend, self._to_level(slope, bend)
        # A variable that does not bend has no length of its own, and is measured against the size of the values.
        to_size = np.where(response > 0, np.abs(state.centre.values) / response, np.inf)
        own = np.where(bend > 0, slope / (2 * bend), np.inf)
        alone = np.minimum(own, to_size).min(axis=1)
        least = np.minimum(1.0, STEEP * height(state) / response[:, OBJECTIVE])
        is_straight = (own > BALANCED).all(axis=1)
        factors = np.where(np.isfinite(factors), factors, np.where(is_straight, alone, 1.0))
        factors = np.where(is_straight, np.maximum(factors, least), factors)

        is_silent, region = ~np.any(response, axis=1), state.region
        to_default = region.default_unit[axes] / (region.unit[axes] * self._tried[axes])
        reach = LEAP if self._goes_far else np.maximum(1.0, to_default)
        return np.where(self._cut[axes] < 1, self._cut[axes], np.where(is_silent, reach, factors))

    def _to_level(self, slope: Array, bend: Array) -> Array:
        """The factor on each length at which its parabola reaches the common level of some output."""
        votes = self._votes[self._votes.any(axis=1)]
        if not len(votes):
            return np.full(len(slope), np.inf)
        levels = middle(votes)
        levels *= middle((votes / levels).max(axis=1, keepdims=True))
        factors = 2 * levels / (slope + np.sqrt(slope**2 + 4 * bend * levels))
        return np.where(np.isfinite(factors), factors, np.inf).min(axis=1)


def _pairs(state: State, axes: Indices, lengths: Array) -> Search[Differences]:
    """From the centre itself, since a point made for room may lie very far off while the units are wrong."""
    if state.region.is_box:
        return (yield from probe_variables(state, axes, lengths, Scheme.CENTRAL))[0]
    found = yield from probe_lines(state, state.centre, axis_directions(state.region, axes), lengths, Scheme.CENTRAL)
    is_blocked: Mask = found.offsets < 1e-6 * lengths
    if is_blocked.any():
        beside, _ = yield from probe_variables(state, axes[is_blocked], lengths[is_blocked], Scheme.CENTRAL)
        # A cone looks the same at every length, and so would the balance of slope and bend at a point within it.
        found.put(
            is_blocked,
            beside._replace(
                slopes=np.where(
                    np.abs(beside.bends) * beside.offsets[:, None] > np.abs(beside.slopes) / BALANCED**2,
                    0.0,
                    beside.slopes,
                )
            ),
        )
    return found
