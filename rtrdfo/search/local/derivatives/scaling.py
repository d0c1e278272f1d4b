"""Units from how the function responds. The start and the bounds give only the first guess, which probes then check."""

import numpy as np

from rtrdfo._types import Array, Indices, Mask
from rtrdfo.search.local.derivatives.differences import Differences
from rtrdfo.search.local.derivatives.lengths import Lengths, height, middle, response_errors
from rtrdfo.search.local.derivatives.noise import measure_noise
from rtrdfo.search.local.state import EPS, State
from rtrdfo.search.problem.outputs import OBJECTIVE
from rtrdfo.search.protocol import Search

SUSPECT = 1e3  # a length that seems off by this factor is worth some evaluations, and chance rarely makes one seem so
# A unit is changed if it proves off by the first factor before a descent, which can learn less than that, or by the
# second after it, when its errors are all that is left to explain.
WRONG, WRONG_AT_END = 100.0, 16.0
SAMPLE = 4  # suspects that are tried before all variables are, beside as many others
WHOLE_COST = 16  # evaluations a variable that the budget must have left for that
FEW = 200  # variables; of more, a sample that is off by one factor speaks for all


def find_suspects(state: State, axes: Indices, found: Differences, is_final: bool = False) -> Indices:
    """Those of the probed axes whose units look far off. At the end of a descent, slopes are small by right."""
    region, (slopes, bends) = state.region, found.rises
    errors, widths = response_errors(state, slopes + bends), found.offsets[:, None]
    slopes, bends = np.where(slopes > errors, slopes / widths, 0.0), np.where(bends > errors, bends / widths**2, 0.0)
    responses, is_bent = slopes + bends, bends.any(axis=1)
    usual, own = middle(responses), np.where(bends > 0, slopes / bends, np.inf)
    odds = np.maximum(slopes / usual, np.sqrt(bends / usual)).max(axis=1)
    is_short = (is_bent & (own.min(axis=1) > SUSPECT * np.sqrt(region.n))) | (odds < 1 / SUSPECT)
    if is_final:
        return axes[is_short & ((own > 1).all(axis=1) | ~is_bent)]
    is_short |= (responses < np.abs(state.centre.values) / (SUSPECT * region.n) ** 1.5).all(axis=1)
    # A variable usually does nothing at the start because it multiplies another that is still zero.
    is_excused = ~responses.any(axis=1) & (region.unit >= region.default_unit / WRONG)[axes] & (found.offsets > 0)
    is_short &= ~(is_excused & (state.noise.is_random or (responses.any() and not _is_coarse(state))))
    is_long = is_bent & (np.where(responses > 0, own, 0.0).max(axis=1) < SUSPECT**-1.5)
    is_doubtful = (is_long | (odds > SUSPECT) | is_short) & ~state.has_stated_unit[axes]
    return axes[is_doubtful | defeats_a_step(state, responses[:, OBJECTIVE]) | np.isnan(found.gradient)]


def defeats_a_step(state: State, responses: Array) -> Mask:
    """Whether a unit changes the objective so much that no step can succeed. Nothing less refutes a stated unit."""
    return responses > SUSPECT**2 * height(state)


def check_units(
    state: State, suspects: Indices, is_final: bool = False, pairs: Differences | None = None
) -> Search[bool]:
    """Change the units if a suspect's proves wrong. Returns whether they were changed.

    A final check tries every suspect. `pairs` are those along all axes at about a unit, if they are at hand.
    """
    region, rng = state.region, state.rng
    if not suspects.size:
        return False
    if not state.noise.level and (pairs is None or _is_faint(state, pairs, suspects)):
        yield from measure_noise(state)
    tried, everyone = suspects if is_final else rng.permutation(suspects)[:SAMPLE], np.arange(region.n)
    witnesses = rng.permutation(np.setdiff1d(everyone, suspects))[:SAMPLE]
    lengths = Lengths(state, goes_far=is_final or not state.archive.has_varied or _is_coarse(state))
    if pairs is None:
        yield from lengths.probe(witnesses)
    else:
        lengths.take(everyone, pairs)
    yield from lengths.find(tried)
    state.has_checked_units |= tried.size == region.n
    factors, known = lengths.found, np.append(tried, witnesses)
    if (np.abs(np.log(factors[tried])) < np.log(WRONG_AT_END if is_final else WRONG)).all():
        return False
    is_mixed = np.ptp(np.log(factors[known])) > np.log(WRONG)
    if state.evaluator.remaining > WHOLE_COST * (region.n - tried.size) and (region.n <= FEW or is_mixed):
        yield from lengths.find(everyone)
    else:
        rest = np.setdiff1d(everyone, known)
        factors[rest] = _by_likeness(region.unit, factors, known, rest)
    state.has_checked_units = True
    state.change_units(factors)
    return True


def _is_coarse(state: State) -> bool:
    """Whether the values are rounded, so that a unit too short by a few decades shows nothing."""
    return not state.noise.is_random and state.noise.level > 1e6 * EPS * height(state)


def _is_faint(state: State, pairs: Differences, suspects: Indices) -> bool:
    """Whether rounding may be much of what some suspect showed."""
    return bool((np.add(*pairs.rises)[suspects, OBJECTIVE] < abs(state.centre.fun) / SUSPECT).any())


def _by_likeness(units: Array, factors: Array, known: Indices, rest: Indices) -> Array:
    """Each of the rest fares as the middle one of the three known variables that began most like it."""
    alike = known[np.argsort(np.abs(np.log(units[rest, None] / units[known])), axis=1, kind="stable")[:, :3]]
    changes, lengths = (np.sort(each[alike])[:, alike.shape[1] // 2] for each in (factors, factors * units))
    return np.where(np.abs(np.log(changes)) < np.log(WRONG), 1.0, lengths / units[rest])
