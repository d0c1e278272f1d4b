"""Linear systems and least squares over a convex set written in cvxpy, solved in a sketch where that pays.

The methods start from chapter 4 of Vu, *Random projection for high-dimensional optimization*. The set is given as a
`restriction`: a function from a cvxpy vector to its constraints. cvxpy is imported on first use.
"""

from rtrdfo.convex._feasible import Verdict, feasible
from rtrdfo.convex._least_squares import Fit, least_squares
from rtrdfo.convex._sketch_and_project import Descent, sketch_and_project
from rtrdfo.convex._width import Width, gaussian_width, sketch_rows

__all__ = [
    "Descent",
    "Fit",
    "Verdict",
    "Width",
    "feasible",
    "gaussian_width",
    "least_squares",
    "sketch_and_project",
    "sketch_rows",
]
