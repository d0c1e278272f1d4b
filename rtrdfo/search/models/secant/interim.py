"""Trial steps in the middle of a long gradient, so that a run that is stopped there has something to show for it."""

import numpy as np

from rtrdfo._types import Array, Indices
from rtrdfo.search.core.outputs import Point
from rtrdfo.search.core.state import State
from rtrdfo.search.measure.differences import Differences
from rtrdfo.search.measure.gradient import probe_variables
from rtrdfo.search.models.secant.curvature import Curvature
from rtrdfo.search.protocol import Search

ROUNDS = 40  # of probes between two trials, at least
PARTS = 8  # of a gradient, at most


def probe_in_parts(
    state: State, axes: Indices, widths: Array, two_sided: bool, diagonal: Array, curvature: Curvature
) -> Search[tuple[Differences, Point]]:
    """As `probe_variables`, for `widths` and a `diagonal` that cover all variables. The centre does not move."""
    count = min(PARTS, axes.size // (ROUNDS * state.link.width))
    if (
        count < 2
        or not state.region.is_box
        or state.outputs.constraints
        or state.noise.is_random
        or not state.options.guided
    ):
        return (yield from probe_variables(state, axes, widths[axes], two_sided, diagonal[axes]))
    centre, parts, gradient, t = state.centre, [], np.zeros(diagonal.size), 1.0
    diagonal, guess = curvature.diagonals()[0], diagonal
    for part in np.array_split(axes, count):
        if gradient.any():
            step = state.region.move(centre.z, t * curvature.newton(diagonal[None], gradient)[0]) - centre.z
            (trial,) = yield from state.oracle.step(centre.z, [step])
            # The next trial has the length that a parabola through this one finds best.
            slope = float(gradient @ step)
            bend = trial.fun - centre.fun - slope
            t *= 0.3 if trial.failed else min(max(-slope / (2 * bend), 0.1), 4.0) if bend > 0 else 4.0
        found, _ = yield from probe_variables(state, part, widths[part], two_sided, guess[part])
        gradient[part] = np.nan_to_num(found.gradient)
        diagonal[part] = np.where(found.curvatures > 0, found.curvatures, diagonal[part])
        parts.append(found)
    return Differences(*map(np.concatenate, zip(*parts, strict=True))), centre
