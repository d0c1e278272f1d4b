"""Calibrate an ODE model: five rate constants of the thermal isomerization of α-pinene, with bounds.

The measurements are those of Fuguitt and Hawkins, as given in the COPS collection of test problems.
"""

import numpy as np
from scipy.integrate import odeint

import rtrdfo

KNOWN_MINIMUM = 19.8721  # as published with COPS

MINUTES = [0, 1230, 3060, 4920, 7800, 10680, 15030, 22620, 36420]
# Percentages of α-pinene, dipentene, allo-ocimene, pyronene and dimer.
MEASURED = np.array(
    [
        [100.0, 0.0, 0.0, 0.0, 0.0],
        [88.35, 7.3, 2.3, 0.4, 1.75],
        [76.4, 15.6, 4.5, 0.7, 2.8],
        [65.1, 23.1, 5.3, 1.1, 5.8],
        [50.4, 32.9, 6.0, 1.5, 9.3],
        [37.5, 42.7, 6.0, 1.9, 12.0],
        [25.9, 49.1, 5.9, 2.2, 17.0],
        [14.0, 57.4, 5.1, 2.6, 21.0],
        [4.5, 63.1, 3.8, 2.9, 25.7],
    ]
)
START = np.full(5, 1e-4)  # per minute: half of the pinene is gone after some 10,000 minutes


def reactions(amounts, _time, rates):
    pinene, _, ocimene, _, dimer = amounts
    to_dipentene, to_ocimene, to_pyronene, to_dimer, from_dimer = rates * [pinene, pinene, ocimene, ocimene, dimer]
    return [
        -to_dipentene - to_ocimene,
        to_dipentene,
        to_ocimene - to_pyronene - to_dimer + from_dimer,
        to_pyronene,
        to_dimer - from_dimer,
    ]


def misfit(rates):
    """The sum of the squared differences between the simulation and the measurements."""
    simulated = odeint(reactions, MEASURED[0], MINUTES, args=(rates,))
    return np.sum((simulated - MEASURED) ** 2)


def solve(**options):
    return rtrdfo.minimize(misfit, START, bounds=[(0, None)] * 5, maxfev=1000, seed=0, **options)


if __name__ == "__main__":
    result = solve(progress=True)
    print(f"misfit {result.fun:.4f} after {result.nfev} evaluations; the published minimum is {KNOWN_MINIMUM}")
    print("rate constants per minute:", result.x)
