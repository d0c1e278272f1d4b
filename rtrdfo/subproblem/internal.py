"""What the search may use of this package beside its public names."""

from rtrdfo.subproblem._model import Operator
from rtrdfo.subproblem._solve import solve_unchecked

__all__ = ["Operator", "solve_unchecked"]
