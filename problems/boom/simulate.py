"""A stand-in for a simulator: a telescopic steel boom of thin square tubes, with a load at its tip.

Reads the widths of the tubes in mm, from the wall outward, from the file that is its argument. Prints a log, then the
mass in kg and the deflection of the tip in mm. It knows nothing of rtrdfo, and could be in any language.
"""

import sys
from itertools import pairwise
from pathlib import Path

LENGTH, WALL = 500.0, 2.0  # of each tube, mm
LOAD, MODULUS, DENSITY = 1000.0, 210_000.0, 7.85e-6  # N, N/mm², kg/mm³

widths = [float(word) for word in Path(sys.argv[1]).read_text().split()]
if any(outer - inner < 2 * WALL - 1e-6 for outer, inner in pairwise(widths)):
    sys.exit("a tube does not fit into the one before it")

mass = deflection = 0.0
for tubes_beyond, width in enumerate(reversed(widths)):
    second_moment = 2 / 3 * WALL * width**3
    near, far = tubes_beyond * LENGTH, (tubes_beyond + 1) * LENGTH
    mass += DENSITY * LENGTH * 4 * WALL * width
    deflection += LOAD * (far**3 - near**3) / (3 * MODULUS * second_moment)
    print(f"tube of {width:.1f} mm: {near:.0f} to {far:.0f} mm from the tip")

print(mass, deflection)
