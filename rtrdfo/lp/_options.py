"""The arguments that say how to project, shared by `feasible`, `integer_feasible` and `solve`."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rtrdfo import projections
from rtrdfo._checks import as_count
from rtrdfo._types import Array, Mask, Seed
from rtrdfo.lp._polyhedron import Polyhedron
from rtrdfo.lp._sketch import Sketch


@dataclass(frozen=True)
class Options:
    kept: Mask
    dim: int | None
    family: str
    rng: np.random.Generator

    @property
    def asks_for_sketch(self) -> bool:
        return self.dim is not None or bool(self.kept.any())

    def random_rows(self, default: int = 2) -> Array:
        """`dim` rows if that was given, but no more than there are to project. They are zero at the kept rows."""
        m = int(np.count_nonzero(~self.kept))
        rows = np.zeros((min(self.dim or default, m), self.kept.size))
        if m:
            rows[:, ~self.kept] = projections.draw(self.family, len(rows), m, self.rng).toarray()
        return rows

    def blind_sketch(self, region: Polyhedron) -> Sketch:
        """The projection of the thesis: random rows only, applied to the system as it was written."""
        sketch = Sketch(region, self.kept, np.full(region.m, 1 / region.norms.max(initial=1e-300)))
        sketch.add(self.random_rows(math.ceil(20 * math.log(region.n + 1))))  # the theory asks for order log n
        return sketch

    def guided_sketch(self, region: Polyhedron) -> Sketch:
        """Two combinations of the unit rows to grow from: by their right-hand sides, and with equal weights."""
        sketch = Sketch(region, self.kept, 1 / region.norms)
        sketch.add(np.vstack([region.rhs / region.norms, np.ones(region.m)]))
        return sketch


def as_options(m: int, keep: ArrayLike | None, dim: int | None, projection: str, seed: Seed) -> Options:
    if projection not in projections.FAMILIES:
        raise ValueError(f"projection: expected one of {', '.join(projections.FAMILIES)}, got {projection!r}")
    dim = None if dim is None else as_count("dim", dim)
    return Options(_as_kept(keep, m), dim, projection, np.random.default_rng(seed))


def _as_kept(keep: ArrayLike | None, m: int) -> Mask:
    """The rows that a sketch must leave as they are, from their indices or a mask."""
    kept = np.zeros(m, bool)
    chosen = np.asarray([] if keep is None else keep)
    if chosen.size:
        try:
            kept[chosen] = True
        except IndexError as error:
            raise ValueError(f"keep: expected indices or a mask of the {m} rows, got {keep!r:.80}") from error
    return kept
