"""The trust-region subproblem ``min x'Qx + c'x, Ax <= b, |x| <= radius``, solved in a projection."""

from rtrdfo.subproblem._blind import ProjectedStep, projected
from rtrdfo.subproblem._fullness import Repair, fullness, gap_bound, repair
from rtrdfo.subproblem._interior import Ball
from rtrdfo.subproblem._model import DiagonalPlusLowRank
from rtrdfo.subproblem._problem import Step
from rtrdfo.subproblem._solve import solve

__all__ = [
    "Ball",
    "DiagonalPlusLowRank",
    "ProjectedStep",
    "Repair",
    "Step",
    "fullness",
    "gap_bound",
    "projected",
    "repair",
    "solve",
]
