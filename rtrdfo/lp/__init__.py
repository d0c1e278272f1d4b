"""Linear feasibility and linear programs through random projections, with every answer checked in the full space.

The methods start from chapter 3 of Vu, *Random projection for high-dimensional optimization*.
"""

from rtrdfo.lp._ball import Ball, inscribed_ball
from rtrdfo.lp._nearest import Nearest, nearest_point
from rtrdfo.lp._structure import Conflict, HiddenEqualities, conflict, hidden_equalities

__all__ = [
    "Ball",
    "Conflict",
    "HiddenEqualities",
    "Nearest",
    "conflict",
    "hidden_equalities",
    "inscribed_ball",
    "nearest_point",
]
