"""Points for the workers of an asynchronous run that would otherwise wait."""

import math

import numpy as np

from rtrdfo._types import Array
from rtrdfo.search.problem.region import Region

FINEST = 1e-5  # units; a descent with a smaller radius is about to end, and a point elsewhere is of more use


def spare_point(region: Region, z: Array, radius: float, rng: np.random.Generator) -> Array:
    """Somewhere in the trust region, where it serves an interpolation and may itself be better."""
    length = min(radius, math.sqrt(region.n)) * rng.uniform(0.3, 1.0) if radius > FINEST else FINEST ** rng.random()
    step = region.hull.tangent(rng.standard_normal(region.n))
    return region.to_user(region.move(z, length / (np.linalg.norm(step) or 1.0) * step))
