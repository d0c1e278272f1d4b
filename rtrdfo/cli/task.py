"""What `rtrdfo minimize` is to solve: a Python function with its flags, or a problem file."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from rtrdfo._types import Array
from rtrdfo.cli.objective import Objective
from rtrdfo.external.problem_file import read_problem
from rtrdfo.external.solve import minimize_program
from rtrdfo.external.text import parse_number
from rtrdfo.external.variables import MAX_VARIABLES, Variable, Variables, collect
from rtrdfo.run.minimize import minimize


@dataclass(frozen=True)
class Task:
    variables: Variables
    constraint_names: list[str]
    solve: Callable[..., OptimizeResult]  # takes options of `minimize`


def function_task(name: str, variables: Variables) -> Task:
    bounds = Bounds(variables.lower, variables.upper)
    return Task(variables, [], partial(minimize, Objective(name, Path.cwd()), variables.start, bounds=bounds))


def program_task(path: Path, workdir: Path | None, keep: bool) -> Task:
    problem = read_problem(path)
    solve = partial(minimize_program, problem, workdir or Path(f"{path.stem}-runs"), keep=keep)
    return Task(problem.variables, [limit.name for limit in problem.nonlinear], solve)


def variables_from_flags(x0: str | None, lower: str | None, upper: str | None, n: int | None) -> Variables:
    """Variables named x0, x1, ..., as in a history. A flag with one number gives it to them all."""
    if x0 is None:
        raise ValueError("give the start, as --x0 1,2,3, as --x0 0 -n 100, or in a CSV file with --variables")
    given = {
        "--x0": parse_numbers("--x0", x0),
        "--lower": np.array([-math.inf]) if lower is None else parse_numbers("--lower", lower),
        "--upper": np.array([math.inf]) if upper is None else parse_numbers("--upper", upper),
    }
    n = max(numbers.size for numbers in given.values()) if n is None else n
    if not 1 <= n <= MAX_VARIABLES:
        raise ValueError(f"-n: must be from 1 to {MAX_VARIABLES:,}, got {n}")
    for flag, numbers in given.items():
        if numbers.size not in (1, n):
            raise ValueError(f"{flag}: has {numbers.size} numbers, but there are {n} variables; give 1 or {n}")
    rows = np.column_stack([np.broadcast_to(numbers, n) for numbers in given.values()]).tolist()
    return collect(Variable(f"variable x{index}", f"x{index}", *row) for index, row in enumerate(rows))


def parse_numbers(flag: str, text: str) -> Array:
    """Numbers parted by commas or by spaces, perhaps in brackets as Python prints them."""
    inside = text.strip().strip("[]()")
    numbers = []
    for word in inside.split("," if "," in inside else None) or [""]:
        number = parse_number(word.strip())
        if number is None:
            raise ValueError(f"{flag}: {word.strip()!r:.40} is not a number; write a list as 1.5,-2,3e4")
        numbers.append(number)
    return np.array(numbers)
