"""What the command line may use of this package."""

from rtrdfo.external.cluster import connect, count_threads
from rtrdfo.external.evaluations import read_evaluations, read_outputs
from rtrdfo.external.problem_file import ProblemFile, read_problem
from rtrdfo.external.program import ProgramError
from rtrdfo.external.solve import minimize_program
from rtrdfo.external.text import parse_number
from rtrdfo.external.trial import try_start
from rtrdfo.external.variables import MAX_VARIABLES, Variable, Variables, collect
from rtrdfo.external.variables_csv import read_variables

__all__ = [
    "MAX_VARIABLES",
    "ProblemFile",
    "ProgramError",
    "Variable",
    "Variables",
    "collect",
    "connect",
    "count_threads",
    "minimize_program",
    "parse_number",
    "read_evaluations",
    "read_outputs",
    "read_problem",
    "read_variables",
    "try_start",
]
