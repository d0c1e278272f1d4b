"""What the packages above `run` may use of it, beside the names that `rtrdfo` exports."""

from rtrdfo.run.engine.fit import Fit
from rtrdfo.run.engine.fit_summary import describe_fit
from rtrdfo.run.engine.history import LEADING, output_heading
from rtrdfo.run.engine.result import summarize
from rtrdfo.run.execute.drive import drive
from rtrdfo.run.execute.evaluator import FAILED, Evaluation
from rtrdfo.run.execute.workers import check_workers
from rtrdfo.run.least_squares import fit_function
from rtrdfo.run.minimize import minimize_function
from rtrdfo.run.opening import Source, open_run
from rtrdfo.run.problem.goal import RESIDUALS
from rtrdfo.run.problem.limits import Nonlinear, read_bounds, read_constraints
from rtrdfo.run.problem.outputs import entry_names
from rtrdfo.run.problem.space import Space
from rtrdfo.run.problem.values import as_value
from rtrdfo.run.problem.variables import checked as check_variable
from rtrdfo.run.storage.locks import has_writer
from rtrdfo.run.storage.run_status import RunStatus, read_run_status
from rtrdfo.search.protocol import Iteration

__all__ = [
    "FAILED",
    "LEADING",
    "RESIDUALS",
    "Evaluation",
    "Fit",
    "Iteration",
    "Nonlinear",
    "RunStatus",
    "Source",
    "Space",
    "as_value",
    "check_variable",
    "check_workers",
    "describe_fit",
    "drive",
    "entry_names",
    "fit_function",
    "has_writer",
    "minimize_function",
    "open_run",
    "output_heading",
    "read_bounds",
    "read_constraints",
    "read_run_status",
    "summarize",
]
