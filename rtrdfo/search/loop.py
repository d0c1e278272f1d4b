"""The trust-region loop, with a linear surrogate in a box."""

import numpy as np

from rtrdfo._types import Array
from rtrdfo.search.protocol import Batch, Iteration, Link, Options, Reason, Search, Stop
from rtrdfo.search.region import Region


def search(region: Region, options: Options, link: Link, rng: np.random.Generator) -> Search[Stop]:
    x, radius, nfev = region.start, 1.0, 1
    free = np.flatnonzero(region.lower < region.upper)
    value = (yield Batch(1, lambda _: region.start.copy())).fun[0]
    while free.size and radius > options.xtol:
        ends = np.where(x + 1e-7 <= region.upper, x + 1e-7, np.maximum(x - 1e-7, region.lower))

        def probe(i: int, x: Array = x, ends: Array = ends) -> Array:
            point = x.copy()
            point[free[i]] = ends[free[i]]
            return point

        slope = np.zeros(x.size)
        slope[free] = ((yield Batch(free.size, probe)).fun - value) / (ends - x)[free]
        slope[~np.isfinite(slope)] = 0
        nfev += free.size
        while radius > options.xtol:
            trial = np.clip(x - radius * slope / (np.linalg.norm(slope) or 1), region.lower, region.upper)
            found = (yield Batch(1, lambda _, t=trial: t.copy())).fun[0]  # type: ignore[misc]
            nfev += 1
            if found < value:
                ratio = (found - value) / (slope @ (trial - x))
                x, value, radius = trial, found, 2 * radius
                link.iterations.append(Iteration(nfev, value, 0.0, radius, 1, np.nan, 0.0, ratio))
                break
            radius /= 3
    return Stop(Reason.CONVERGED if np.isfinite(value) else Reason.ALL_FAILED)
