"""What the command line may use of this package."""

from rtrdfo.external.evaluations import read_evaluations, read_outputs
from rtrdfo.external.problem_file import read_problem
from rtrdfo.external.program import ProgramError
from rtrdfo.external.solve import minimize_program
from rtrdfo.external.text import parse_number
from rtrdfo.external.variables import MAX_VARIABLES, Variable, Variables, collect
from rtrdfo.external.variables_csv import read_variables

__all__ = [
    "MAX_VARIABLES",
    "ProgramError",
    "Variable",
    "Variables",
    "collect",
    "minimize_program",
    "parse_number",
    "read_evaluations",
    "read_outputs",
    "read_problem",
    "read_variables",
]
