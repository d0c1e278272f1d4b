"""The error in the values: random noise, rounding, or ripples too fine to follow."""

from collections.abc import Sequence

import numpy as np

from rtrdfo._types import Array
from rtrdfo.search.local.state import EPS, State, norm
from rtrdfo.search.problem.outputs import OBJECTIVE, Point
from rtrdfo.search.protocol import Search

CLEAN = 1e3 * EPS  # an error under this share of the value is what any sum in double precision has
SPACINGS = (1e-7, 1e-5, 1e-3, 1e-2, 1e-1)  # rounded values stay equal until the spacing is wide enough
# Uneven, since a line through evenly spaced points can meet the steps of a rounded function in step.
STATIONS = np.array([0.0, 1.0, 2.3, 3.1, 4.6, 5.2, 6.7, 7.5])
ASIDE = 300.0  # spacings from the centre to a second line
RATIO = 4.0  # by which chance can make two measurements of one error differ
GLANCE = 4  # stations that tell a clean function from the others
CLOSING, MOST_CLOSING = 0.02, 25  # of the budget, and in all
REPEATS = 4  # the fewest whose variance is within a factor of three more often than not


def measure_noise(state: State) -> Search[None]:
    """Record what a low polynomial cannot explain along a short line, and whether it differs between repeats."""
    centre, noise = state.centre, state.noise
    direction = line_direction(state)
    size = max(abs(centre.fun), state.drop)
    visible = [each for each in SPACINGS[:-1] if each * size >= noise.digits[OBJECTIVE]]
    levels, spacing = yield from _measure_along(state, centre, direction, [*visible, SPACINGS[-1]])
    noise.record(levels)
    if (noise.level or (state.options.noisy and state.outputs.constraints)) and not noise.is_random:
        for _ in range(REPEATS):
            if not (again := (yield from state.oracle.evaluate([centre.z], again=True))[0]).failed:
                noise.record(noise.levels, bool((again.values != centre.values).any()))
                break
    if noise.is_random and not noise.levels.any() and (values := (yield from resample(state))) is not None:
        noise.record(values.std(axis=0, ddof=1))  # the objective is exact, and a constraint is not
    if noise.level and not noise.is_random:
        # A kink, or a variable whose unit is far too long, is rough only near the centre. Error is so everywhere.
        (aside,) = yield from state.oracle.step(centre.z, [min(ASIDE * spacing, 1.0) * direction])
        if not aside.failed:
            spacings = [each for each in SPACINGS if each >= spacing]
            noise.record(np.minimum(levels, RATIO * (yield from _measure_along(state, aside, direction, spacings))[0]))
    if noise.is_random:
        state.link.noise = float(noise.levels[OBJECTIVE] or noise.levels.max())


def resample(state: State, count: int = REPEATS) -> Search[Array | None]:
    """Give the centre the mean of fresh values, which do not share the luck that made it the centre.

    Returns those values, or None if fewer than two succeeded.
    """
    points = yield from state.oracle.evaluate([state.centre.z] * count, again=True)
    values = np.array([point.values for point in points if not point.failed])
    if len(values) < 2:
        return None
    state.revalue(values.mean(axis=0))
    return values


def refresh(state: State) -> Search[None]:
    """Update the centre's values, the noise and the run's answer from repeats."""
    if (values := (yield from resample(state))) is not None:
        state.noise.blend(values.var(axis=0, ddof=1))
        state.allow_for(state.noise.levels / np.sqrt(len(values)))
        state.publish(state.centre.fun)


def closing_repeats(state: State) -> int:
    """How often the answer is evaluated at the end, to give each output a mean and its error."""
    return min(int(CLOSING * state.link.maxfev), MOST_CLOSING) if state.noise.is_random and state.options.noisy else 0


def _measure_along(
    state: State, centre: Point, direction: Array, spacings: Sequence[float]
) -> Search[tuple[Array, float]]:
    """The level of each output, and the spacing that showed it. All count as clean if the objective is."""
    for spacing in spacings:
        values = centre.values[None]
        for stations in (STATIONS[1:GLANCE], STATIONS[GLANCE:]):
            points = yield from state.oracle.step(centre.z, np.outer(spacing * stations, direction))
            values = np.concatenate([values, [point.values for point in points]])
            fun = values[:, OBJECTIVE]
            if 2 * np.unique(fun).size <= fun.size:
                break
            if not misfits(fun[:, None])[0] > CLEAN * max(abs(centre.fun), 1e3 * np.ptp(fun)):
                return np.zeros(centre.values.size), spacing
        else:
            return misfits(values), spacing
    return np.zeros(centre.values.size), spacing


def line_direction(state: State) -> Array:
    """A random direction with room, in which each variable moves by about a unit, or more where floats are sparse."""
    region, z = state.region, state.centre.z
    direction = region.hull.tangent(np.sqrt(np.maximum(np.abs(z), 1.0)) * state.rng.standard_normal(z.size))
    direction /= np.sqrt(region.dimension)
    if region.is_box:
        return region.inward_signs(z) * np.abs(direction)
    if region.clearance(z) < 1e-4:
        return 1e3 * state.interior.shift(z, 1e-3) + min(1.0, state.interior.ball_near(z)[1]) * direction / norm(
            direction
        )
    return direction


def misfits(rows: Array) -> Array:
    """For each column of values at the first stations, the deviation from a polynomial. Failed rows are left out."""
    sound = np.isfinite(rows[:, 0])
    stations, rises = STATIONS[: len(rows)][sound], rows[sound] - rows[0]
    degree = 2 if len(rows) == GLANCE else 3
    if len(rises) <= degree + 1:
        return np.zeros(rows.shape[1])
    powers = np.vander(stations, degree + 1)
    return np.linalg.norm(rises - powers @ (np.linalg.pinv(powers) @ rises), axis=0) / (len(rises) - degree - 1) ** 0.5
