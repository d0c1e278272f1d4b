"""Relax a cluster of 38 Lennard-Jones atoms: 114 variables, no constraints.

The least energy known for this cluster belongs to a truncated octahedron. The start is that shape with every atom
displaced at random, so the task is to find the bottom of the right basin, not to find the basin among countless others.
"""

from itertools import product

import numpy as np
from scipy.spatial.distance import pdist

import rtrdfo

KNOWN_MINIMUM = -173.928427  # as listed in the Cambridge Cluster Database
BOND = 2 ** (1 / 6)  # the distance at which a pair of atoms is at rest

# The 38 sites of a face-centred cubic lattice around a gap. Each coordinate starts up to 20% of a bond off.
SITES = (
    BOND / np.sqrt(2) * np.array([site for site in product(range(-2, 3), repeat=3) if np.dot(site, site) in (1, 3, 5)])
)
START = (SITES + BOND * np.random.default_rng(0).uniform(-0.2, 0.2, SITES.shape)).ravel()


def energy(x):
    """The potential energy of atoms at the positions (x0, y0, z0, x1, ...), in units of the depth of a pair's well."""
    attraction = pdist(x.reshape(-1, 3), "sqeuclidean") ** -3
    return 4 * np.sum(attraction**2 - attraction)


def solve(**options):
    """One descent: restarts would spend the rest of the budget on other basins."""
    return rtrdfo.minimize(energy, START, restarts=False, seed=0, **options)


if __name__ == "__main__":
    result = solve(progress=True)
    print(f"energy {result.fun:.6f} after {result.nfev} evaluations; the known minimum is {KNOWN_MINIMUM}")
