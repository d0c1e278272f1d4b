"""The error in the values: random noise, rounding, or ripples too fine to follow."""

import math

import numpy as np

from rtrdfo._types import Array
from rtrdfo.search.core.oracle import Point
from rtrdfo.search.core.state import EPS, State, norm
from rtrdfo.search.measure.differences import shift_inward
from rtrdfo.search.protocol import Search

CLEAN = 1e3 * EPS  # an error under this share of the value is what any sum in double precision has
SPACINGS = (1e-7, 1e-5, 1e-3, 1e-2, 1e-1)  # rounded values stay equal until the spacing is wide enough
# Uneven, since a line through evenly spaced points can meet the steps of a rounded function in step.
STATIONS = np.array([0.0, 1.0, 2.3, 3.1, 4.6, 5.2, 6.7, 7.5])
GLANCE = 4  # stations that tell a clean function from the others
REPEATS = 3


def measure_noise(state: State) -> Search[None]:
    """Set `state.noise` to what a low polynomial cannot explain along a short line, and `state.random`."""
    centre, direction = state.centre, _direction(state)
    state.noise = 0.0
    for spacing in SPACINGS:
        values = np.array([centre.fun])
        for stations in (STATIONS[1:GLANCE], STATIONS[GLANCE:]):
            points = yield from state.oracle.step(centre.z, np.outer(spacing * stations, direction))
            values = np.append(values, [point.fun for point in points])
            if 2 * np.unique(values).size <= values.size:
                break
            error = _misfit(values)
            if not error > CLEAN * max(abs(centre.fun), 1e3 * np.ptp(values)):
                return
        else:
            state.noise = error
            break
    if state.noise and not state.random:
        (again,) = yield from state.oracle.evaluate([centre.z], again=True)
        state.random = abs(again.fun - centre.fun) > 0
    if state.random:
        state.link.noise = state.noise


def repeat_centre(state: State, count: int = REPEATS) -> Search[Array]:
    """Fresh values at the centre, which do not share the luck that made it the centre. Failures are left out."""
    points = yield from state.oracle.evaluate([state.centre.z] * count, again=True)
    return np.array([point.values for point in points if not point.failed]).reshape(-1, state.centre.values.size)


def resample(state: State) -> Search[None]:
    """Update the centre's values and the noise from repeats."""
    values = yield from repeat_centre(state, 4)
    if len(values) > 1:
        state.centre = Point(state.centre.z, values.mean(axis=0))
        state.noise = math.sqrt((state.noise**2 + values[:, 0].var(ddof=1)) / 2)
        if state.feasible:
            state.link.estimate = state.region.to_user(state.centre.z), state.centre.fun


def _direction(state: State) -> Array:
    """A random direction with room, in which each variable moves by about its size."""
    region, z = state.region, state.centre.z
    direction = region.hull.tangent(region.size(z) * state.rng.standard_normal(z.size))
    direction /= np.sqrt(region.dimension)
    if region.is_box:
        return region.inward_signs(z) * np.abs(direction)
    if region.clearance(z) < 1e-4:
        return 1e3 * shift_inward(region, z, 1e-3) + min(1.0, region.ball_near(z)[1]) * direction / norm(direction)
    return direction


def _misfit(values: Array) -> float:
    sound = np.isfinite(values)
    stations, rises = STATIONS[: values.size][sound], values[sound] - values[0]
    degree = 2 if values.size == GLANCE else 3
    if rises.size <= degree + 1:
        return 0.0
    powers = np.vander(stations, degree + 1)
    return norm(rises - powers @ np.linalg.lstsq(powers, rises)[0]) / (rises.size - degree - 1) ** 0.5
