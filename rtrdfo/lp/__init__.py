"""Linear feasibility and linear programs through random projections, with every answer checked in the full space.

The methods start from chapter 3 of Vu, *Random projection for high-dimensional optimization*.
"""

from rtrdfo.lp._ball import Ball, inscribed_ball
from rtrdfo.lp._feasible import feasible
from rtrdfo.lp._integer import integer_feasible
from rtrdfo.lp._nearest import Nearest, nearest_point
from rtrdfo.lp._program import Solution, solve
from rtrdfo.lp._structure import Conflict, HiddenEqualities, conflict, hidden_equalities
from rtrdfo.lp._verdict import Verdict

__all__ = [
    "Ball",
    "Conflict",
    "HiddenEqualities",
    "Nearest",
    "Solution",
    "Verdict",
    "conflict",
    "feasible",
    "hidden_equalities",
    "inscribed_ball",
    "integer_feasible",
    "nearest_point",
    "solve",
]
