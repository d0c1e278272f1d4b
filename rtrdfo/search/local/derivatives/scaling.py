"""Scales from how the function responds. The start and the bounds give only a first guess, which probes then check."""

import numpy as np

from rtrdfo._types import Array, Indices, Mask
from rtrdfo.search.local.derivatives.differences import Differences
from rtrdfo.search.local.derivatives.noise import measure_noise
from rtrdfo.search.local.derivatives.scale_search import ScaleSearch, middle, response_errors, value_size
from rtrdfo.search.local.state import EPS, State
from rtrdfo.search.problem.outputs import OBJECTIVE
from rtrdfo.search.protocol import Search

SUSPECT_RATIO = 1e3  # a scale that seems off by this factor is worth some evaluations, and rarely seems so by chance
# A scale is changed before a descent if it proves off by this factor; the descent can learn less.
WRONG_SCALE_RATIO = 100.0
FINAL_WRONG_SCALE_RATIO = 16.0  # and after one by this factor, when its errors are all that is left to explain
PILOT_VARIABLES = 4  # suspects that are tried before all variables are, beside as many others
FULL_SEARCH_COST = 16  # evaluations for each variable that the budget must have left to search every scale
MAX_FULL_SEARCH_SIZE = 200  # variables; of more, a sample that is off by one factor decides for all


def find_suspects(state: State, axes: Indices, found: Differences, is_final: bool = False) -> Indices:
    """Those of the probed axes whose scales look far off. At the end of a descent, small derivatives are no sign."""
    region = state.region
    (derivatives, second_derivatives) = found.rises
    errors = response_errors(state, derivatives + second_derivatives)
    widths = found.offsets[:, None]
    derivatives = np.where(derivatives > errors, derivatives / widths, 0.0)
    second_derivatives = np.where(second_derivatives > errors, second_derivatives / widths**2, 0.0)
    responses = derivatives + second_derivatives
    is_bent = second_derivatives.any(axis=1)
    usual = middle(responses)
    own = np.where(second_derivatives > 0, derivatives / second_derivatives, np.inf)
    odds = np.maximum(derivatives / usual, np.sqrt(second_derivatives / usual)).max(axis=1)
    is_short = (is_bent & (own.min(axis=1) > SUSPECT_RATIO * np.sqrt(region.n))) | (odds < 1 / SUSPECT_RATIO)
    if is_final:
        return axes[is_short & ((own > 1).all(axis=1) | ~is_bent)]
    is_short |= (responses < np.abs(state.centre.values) / (SUSPECT_RATIO * region.n) ** 1.5).all(axis=1)
    # A variable usually does nothing at the start because it multiplies another that is still zero.
    is_excused = (
        ~responses.any(axis=1) & (region.scale >= region.default_scale / WRONG_SCALE_RATIO)[axes] & (found.offsets > 0)
    )
    is_short &= ~(is_excused & (state.noise.is_random or (responses.any() and not _is_coarse(state))))
    is_long = is_bent & (np.where(responses > 0, own, 0.0).max(axis=1) < SUSPECT_RATIO**-1.5)
    is_doubtful = (is_long | (odds > SUSPECT_RATIO) | is_short) & ~state.has_stated_scale[axes]
    return axes[is_doubtful | defeats_a_step(state, responses[:, OBJECTIVE]) | np.isnan(found.gradient)]


def defeats_a_step(state: State, responses: Array) -> Mask:
    """Whether a unit changes the objective so much that no step can succeed. Nothing less refutes a stated scale."""
    return responses > SUSPECT_RATIO**2 * value_size(state)


def check_scales(
    state: State, suspects: Indices, is_final: bool = False, pairs: Differences | None = None
) -> Search[bool]:
    """Change the scales if a suspect's proves wrong. Returns whether they were changed.

    A final check tries every suspect. `pairs` are those along all axes at about a unit, if they are at hand.
    """
    region = state.region
    rng = state.rng
    if not suspects.size:
        return False
    if not state.noise.level and (pairs is None or _is_negligible(state, pairs, suspects)):
        yield from measure_noise(state)
    tried = suspects if is_final else rng.permutation(suspects)[:PILOT_VARIABLES]
    everyone = np.arange(region.n)
    witnesses = rng.permutation(np.setdiff1d(everyone, suspects))[:PILOT_VARIABLES]
    lengths = ScaleSearch(state, goes_far=is_final or not state.archive.has_varied or _is_coarse(state))
    if pairs is None:
        yield from lengths.probe(witnesses)
    else:
        lengths.take(everyone, pairs)
    yield from lengths.find(tried)
    state.has_checked_scales |= tried.size == region.n
    factors = lengths.found
    known = np.append(tried, witnesses)
    if (np.abs(np.log(factors[tried])) < np.log(FINAL_WRONG_SCALE_RATIO if is_final else WRONG_SCALE_RATIO)).all():
        return False
    is_mixed = np.ptp(np.log(factors[known])) > np.log(WRONG_SCALE_RATIO)
    if state.evaluator.remaining > FULL_SEARCH_COST * (region.n - tried.size) and (
        region.n <= MAX_FULL_SEARCH_SIZE or is_mixed
    ):
        yield from lengths.find(everyone)
    else:
        rest = np.setdiff1d(everyone, known)
        factors[rest] = _by_likeness(region.scale, factors, known, rest)
    state.has_checked_scales = True
    state.change_scales(factors)
    return True


def _is_coarse(state: State) -> bool:
    """Whether the values are rounded, so that a scale too short by a few decades shows nothing."""
    return not state.noise.is_random and state.noise.level > 1e6 * EPS * value_size(state)


def _is_negligible(state: State, pairs: Differences, suspects: Indices) -> bool:
    """Whether rounding may be much of what some suspect showed."""
    return bool((np.add(*pairs.rises)[suspects, OBJECTIVE] < abs(state.centre.fun) / SUSPECT_RATIO).any())


def _by_likeness(scales: Array, factors: Array, known: Indices, rest: Indices) -> Array:
    """Each of the rest fares as the middle one of the three known variables that began most like it."""
    alike = known[np.argsort(np.abs(np.log(scales[rest, None] / scales[known])), axis=1, kind="stable")[:, :3]]
    changes, lengths = (np.sort(each[alike])[:, alike.shape[1] // 2] for each in (factors, factors * scales))
    return np.where(np.abs(np.log(changes)) < np.log(WRONG_SCALE_RATIO), 1.0, lengths / scales[rest])
