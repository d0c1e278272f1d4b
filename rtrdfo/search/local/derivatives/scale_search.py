"""For each variable, a length over which it changes the outputs about as much as the others do over theirs.

The common level comes from lengths over which a variable shows both a linear and a quadratic term. Neither depends on
an origin, or on the unit of a variable or of an output.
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

MIN_SIGNAL_TO_NOISE = 10.0  # of a response
MAX_ROUNDING_SHARE = 1e-4  # of the size of the values: the most error that rounding explains
BALANCE_RATIO = 10.0  # a linear and a quadratic term within this factor of each other mark a variable's own length
MAX_RISE = 30.0  # times the size of the values: a pair that rises more reaches too far
MIN_GROWTH_POWER = 0.7  # a response that grows with a lower power of the length has levelled off
LENGTH_TOLERANCE = 3.0  # a length is found once it is known to this factor
MAX_LENGTH_FACTOR = 1e4  # in one round, since a function may leave its power law anywhere
MAX_LENGTH = 1e16  # a variable that does nothing over this many units is taken not to matter
MAX_ROUNDS = 10  # enough to go that far, and bisect back


def value_size(state: State) -> float:
    """The size of the objective's values, if they have shown one."""
    return max(abs(state.centre.fun), state.total_reduction) or np.inf


def response_errors(state: State, responses: Array) -> Array:
    """Deterministic error counts only if it is small, since a scale that is far too long also looks rough."""
    sizes = np.abs(state.centre.values)
    levels = state.noise.levels
    credible = (
        levels if state.noise.is_random else np.minimum(levels, MAX_ROUNDING_SHARE * (sizes + state.total_reduction))
    )
    return MIN_SIGNAL_TO_NOISE * (EPS * (sizes + responses) + credible)


def middle(values: Array) -> Array:
    """The upper median of the positive entries in each column; infinite if there are none."""
    ordered = np.sort(np.where(values > 0, values, np.inf), axis=0)
    count = np.count_nonzero(values > 0, axis=0)
    return np.take_along_axis(ordered, count[None] // 2, axis=0)[0]


class ScaleSearch:
    """Searches for a length along each axis by pairs of probes, in logarithms and in units of the present scales."""

    def __init__(self, state: State, goes_far: bool) -> None:
        """`goes_far` is whether a variable that does nothing is followed until it does."""
        region = state.region
        outputs = state.outputs.size
        self._state = state
        self._goes_far = goes_far
        self.found = np.ones(region.n)
        self._tried = np.zeros(region.n)
        self._slope, self._curvature = np.zeros((2, region.n, outputs))  # the odd and the even part of the rise there
        # Lengths known to be too short and too long. The spacing of floats and the bounds give the first.
        self._short = 4 * EPS * np.abs(state.centre.z)
        self._long = np.minimum(MAX_LENGTH, (region.upper - region.lower) / 2)
        self._cut = np.ones(region.n)  # below 1 where the last length was too long: the factor to try next
        self._votes = np.zeros((region.n, outputs))  # the response at the first length that suited each variable
        self._doubted = np.zeros((region.n, outputs))  # one that will count, if a shorter length shows it to be tame

    def find(self, axes: Indices) -> Search[None]:
        """Starts from what `take` has been given."""
        todo = axes[self._tried[axes] == 0]
        for _ in range(MAX_ROUNDS):
            if self._state.evaluator.remaining < 2 * todo.size:
                return
            yield from self.probe(todo)
            tried = self._tried[axes]
            short = self._short[axes]
            long = self._long[axes]
            wanted = tried * np.clip(self._factors(axes), 1 / MAX_LENGTH_FACTOR, MAX_LENGTH_FACTOR)
            wanted = np.where(wanted >= long, np.sqrt(np.maximum(tried, short) * long), wanted)
            wanted = np.where(wanted <= short, np.sqrt(np.minimum(tried, long) * short), wanted)
            is_open = np.abs(np.log(wanted / tried)) > np.log(LENGTH_TOLERANCE)
            is_idle = ~is_open & ~(self._slope + self._curvature)[axes].any(axis=1) & ~self._votes[axes].any(axis=1)
            self.found[axes] = np.where(is_idle & (short >= 1), 1.0, wanted)
            todo = axes[is_open]
            axes = axes[~is_idle]
            if not todo.size:
                return

    def probe(self, axes: Indices) -> Search[None]:
        if axes.size:
            self.take(axes, (yield from _pairs(self._state, axes, self.found[axes])))

    def take(self, axes: Indices, found: Differences) -> None:
        """Learn from a pair along each of these axes."""
        state = self._state
        asked = self.found[axes]
        lengths = np.where(found.offsets > 0, found.offsets, asked)
        slope, curvature = found.rises
        errors = response_errors(state, slope + curvature)
        slope[slope <= errors] = 0.0
        curvature[curvature <= errors] = 0.0
        response = slope + curvature
        before = (self._slope + self._curvature)[axes]
        earlier = self._tried[axes]
        powers = np.log(response / before) / np.log(lengths / earlier)[:, None]
        power = np.where(before * response > 0, powers, -np.inf).max(axis=1)
        keeps_growing = power >= MIN_GROWTH_POWER
        has_failed = np.isnan(found.gradient) & (found.offsets > 0)

        self._long[axes] = np.minimum.reduce([
            self._long[axes],
            np.where(has_failed, lengths, np.inf),
            np.where(found.offsets < asked / LENGTH_TOLERANCE, LENGTH_TOLERANCE * lengths, np.inf),
            np.where(np.isfinite(power) & ~keeps_growing, np.maximum(lengths, earlier), np.inf),
        ])  # fmt: skip
        is_silent = ~response.any(axis=1) & ~has_failed
        self._short[axes] = np.maximum(self._short[axes], is_silent * lengths)
        self._tried[axes] = lengths
        self._slope[axes] = slope
        self._curvature[axes] = curvature

        # A pair that rises evenly may lie around a minimum, or on the plains around a narrow dip.
        balance = np.where(response > 0, slope / (2 * curvature), 0.0).max(axis=1)
        is_even = response.any(axis=1) & (balance < 1 / BALANCE_RATIO)
        lesser = np.where(is_even, 0.0, np.abs(slope - curvature)[:, OBJECTIVE])
        is_steep = curvature[:, OBJECTIVE] > MAX_RISE * np.maximum(value_size(state), lesser)
        is_long = is_steep | (is_even & ~keeps_growing)
        cut = np.where(
            is_steep & is_even, np.maximum(balance, np.sqrt(value_size(state) / curvature[:, OBJECTIVE])), balance
        )
        self._cut[axes] = np.where(
            has_failed, 1 / MAX_LENGTH_FACTOR, np.where(is_long, np.minimum(cut, 1 / BALANCE_RATIO), 1.0)
        )
        is_bent = (BALANCE_RATIO * 2 * curvature > slope).any(axis=1, keepdims=True)
        vote = np.maximum(self._doubted[axes] * keeps_growing[:, None], response * (is_bent & ~is_long[:, None]))
        # A leap may have gone far past the length at which the variable began to matter.
        vote /= np.where(lengths > 1, np.maximum(vote[:, OBJECTIVE] / value_size(state), 1.0), 1.0)[:, None]
        self._votes[axes] = np.where(self._votes[axes].any(axis=1, keepdims=True), self._votes[axes], vote)
        self._doubted[axes] = response * (is_long & ~is_steep)[:, None]

    def _factors(self, axes: Indices) -> Array:
        state = self._state
        slope = self._slope[axes]
        curvature = self._curvature[axes]
        response = slope + curvature
        factors = self._to_level(slope, curvature)
        # A variable with no curvature has no length of its own, and is measured against the size of the values.
        to_size = np.where(response > 0, np.abs(state.centre.values) / response, np.inf)
        own = np.where(curvature > 0, slope / (2 * curvature), np.inf)
        alone = np.minimum(own, to_size).min(axis=1)
        least = np.minimum(1.0, MAX_RISE * value_size(state) / response[:, OBJECTIVE])
        is_straight = (own > BALANCE_RATIO).all(axis=1)
        factors = np.where(np.isfinite(factors), factors, np.where(is_straight, alone, 1.0))
        factors = np.where(is_straight, np.maximum(factors, least), factors)

        is_silent = ~np.any(response, axis=1)
        region = state.region
        to_default = region.default_scale[axes] / (region.scale[axes] * self._tried[axes])
        reach = MAX_LENGTH_FACTOR if self._goes_far else np.maximum(1.0, to_default)
        return np.where(self._cut[axes] < 1, self._cut[axes], np.where(is_silent, reach, factors))

    def _to_level(self, slope: Array, curvature: Array) -> Array:
        """The factor on each length at which its parabola reaches the common level of some output."""
        votes = self._votes[self._votes.any(axis=1)]
        if not len(votes):
            return np.full(len(slope), np.inf)
        levels = middle(votes)
        levels *= middle((votes / levels).max(axis=1, keepdims=True))
        factors = 2 * levels / (slope + np.sqrt(slope**2 + 4 * curvature * levels))
        return np.where(np.isfinite(factors), factors, np.inf).min(axis=1)


def _pairs(state: State, axes: Indices, lengths: Array) -> Search[Differences]:
    """From the centre itself, since a point made for room may lie very far off while the scales are wrong."""
    if state.region.is_box:
        return (yield from probe_variables(state, axes, lengths, Scheme.CENTRAL))[0]
    found = yield from probe_lines(state, state.centre, axis_directions(state.region, axes), lengths, Scheme.CENTRAL)
    is_blocked: Mask = found.offsets < 1e-6 * lengths
    if is_blocked.any():
        beside, _ = yield from probe_variables(state, axes[is_blocked], lengths[is_blocked], Scheme.CENTRAL)
        # A cone looks the same at every length, and so would the balance of the two terms at a point within it.
        found.put(
            is_blocked,
            beside._replace(
                derivatives=np.where(
                    np.abs(beside.second_derivatives) * beside.offsets[:, None]
                    > np.abs(beside.derivatives) / BALANCE_RATIO**2,
                    0.0,
                    beside.derivatives,
                )
            ),
        )
    return found
