"""Sandgren's problem: the cheapest pressure vessel of a given volume, from plates in sixteenths of an inch."""

import math

import rtrdfo

KNOWN_MINIMUM = 6059.714  # the test confirms it by trying every pair of plates
VOLUME = 1_296_000  # cubic inches

PLATE = rtrdfo.Real(0.0625, 6.1875, step=0.0625)
SPACE = {"shell": PLATE, "head": PLATE, "radius": rtrdfo.Real(10, 200), "length": rtrdfo.Real(10, 200)}


def vessel(p):
    """A cylinder with half a sphere at each end. The cost is that of the material, the forming and the welds."""
    shell, head, radius, length = p["shell"], p["head"], p["radius"], p["length"]
    return {
        "cost": radius * (0.6224 * shell * length + 1.7781 * head * radius)
        + shell**2 * (3.1661 * length + 19.84 * radius),
        "spare thickness": [shell - 0.0193 * radius, head - 0.00954 * radius],
        "volume": math.pi * radius**2 * (length + 4 / 3 * radius),
    }


def solve(**options):
    limits = {"spare thickness": (0, None), "volume": (VOLUME, None)}
    return rtrdfo.minimize(vessel, SPACE, objective="cost", limits=limits, seed=1, **options)


if __name__ == "__main__":
    result = solve(progress=True)
    print(f"cost {result.fun:.3f} after {result.nfev} evaluations; the known minimum is {KNOWN_MINIMUM}")
    print(result.params)
