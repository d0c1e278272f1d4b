"""The trust-region subproblem ``min x'Qx + c'x, Ax <= b, |x| <= radius``, solved in a projection."""

from rtrdfo.subproblem._model import DiagonalPlusLowRank
from rtrdfo.subproblem._problem import Step

__all__ = ["DiagonalPlusLowRank", "Step"]
