r"""Size the ten-bar truss: the least weight at which no bar is overstressed. The limits are nonlinear.

    wall 4-----2-----0
          \   /|\   /|
            X  |  X  |
          /   \|/   \|
    wall 5-----3-----1
               v     v  loads

Units are inches and pounds, as in the structural optimization literature.
"""

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint

import rtrdfo

KNOWN_MINIMUM = 1593.2  # the design that the examples of NASTRAN CoFE quote from Haftka's textbook, with these areas
KNOWN_AREAS = [7.94, 0.1, 8.06, 3.94, 0.1, 0.1, 5.74, 5.57, 5.57, 0.1]

NODES = 360.0 * np.array([(2, 1), (2, 0), (1, 1), (1, 0), (0, 1), (0, 0)])
BARS = np.array([(4, 2), (2, 0), (5, 3), (3, 1), (2, 3), (0, 1), (4, 3), (5, 2), (2, 1), (3, 0)])
LOADS = np.array([(0, 0), (0, -1e5), (0, 0), (0, -1e5)]).ravel()  # on the four nodes that can move
MODULUS, DENSITY, ALLOWED_STRESS, LEAST_AREA = 1e7, 0.1, 25_000.0, 0.1

SPANS = NODES[BARS[:, 1]] - NODES[BARS[:, 0]]
LENGTHS = np.linalg.norm(SPANS, axis=1)


def elongation_matrix():
    """Maps the displacements of the free nodes to the elongations of the bars."""
    matrix = np.zeros((len(BARS), *NODES.shape))
    for bar, (first, second) in enumerate(BARS):
        matrix[bar, second] = SPANS[bar] / LENGTHS[bar]
        matrix[bar, first] = -matrix[bar, second]
    return matrix.reshape(len(BARS), -1)[:, : LOADS.size]


ELONGATION = elongation_matrix()


def weight(areas):
    return DENSITY * LENGTHS @ areas


def stress_ratios(areas):
    """The stress in each bar as a share of what is allowed, by the finite element method. Tension is positive."""
    stiffness = ELONGATION.T * (MODULUS * areas / LENGTHS) @ ELONGATION
    displacements = np.linalg.solve(stiffness, LOADS)
    return MODULUS * (ELONGATION @ displacements) / LENGTHS / ALLOWED_STRESS


def solve(**options):
    return rtrdfo.minimize(
        weight,
        np.full(len(BARS), 5.0),  # overstressed: the start need not be feasible
        bounds=Bounds(LEAST_AREA, np.inf),
        constraints=NonlinearConstraint(stress_ratios, -1, 1),
        maxfev=1000,
        seed=0,
        **options,
    )


if __name__ == "__main__":
    result = solve(progress=True)
    print(f"weight {result.fun:.1f} lb after {result.nfev} evaluations; the published design weighs {KNOWN_MINIMUM} lb")
    print("areas:", result.x.round(2))
