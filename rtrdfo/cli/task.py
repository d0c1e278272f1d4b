"""What `rtrdfo minimize` is to solve: a Python function with its flags, or a problem file."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from rtrdfo._checks import as_positive
from rtrdfo._types import Array
from rtrdfo.cli.objective import Objective
from rtrdfo.external.internal import (
    MAX_VARIABLES,
    ProblemFile,
    Variable,
    Variables,
    collect,
    count_threads,
    minimize_program,
    parse_number,
    read_evaluations,
    read_outputs,
    read_problem,
)
from rtrdfo.run.internal import minimize_function


@dataclass(frozen=True)
class Task:
    variables: Variables
    constraint_names: list[str]
    solve: Callable[..., OptimizeResult]  # takes options of `minimize`
    outputs: tuple[str, ...] = ()  # the objective and those that have limits, where outputs have names

    def read_warm_start(self, path: Path) -> tuple[Any, ...]:
        if self.outputs:
            return read_outputs(path, self.variables.names, self.outputs, self.variables.space)
        return read_evaluations(path, self.variables.names, self.constraint_names, self.variables.space)


def function_task(name: str, variables: Variables, objective: str | None, limits: list[str]) -> Task:
    if limits and not objective:
        raise ValueError("--limit: it names an output, so give --objective, the name of the one to optimize")
    ranges = parse_limits(limits)
    options = variables.domain() | {"objective": objective, "limits": ranges}
    solve = partial(_minimize_function, Objective(name, Path.cwd(), variables.space), **options)
    return Task(variables, [], solve, (objective, *ranges) if objective else ())


def program_task(path: Path, workdir: Path | None, keep: bool) -> Task:
    problem = read_problem(path)
    solve = partial(_minimize_program, problem, workdir or default_workdir(path), keep=keep)
    outputs = (goal.objective, *goal.options()["limits"]) if (goal := problem.goal) else ()
    return Task(problem.variables, [limit.name for limit in problem.nonlinear], solve, tuple(dict.fromkeys(outputs)))


def default_workdir(problem: Path) -> Path:
    return Path(f"{problem.stem}-runs")


def _minimize_function(fun: Objective, client: Any = None, **options: Any) -> OptimizeResult:
    if client:
        if "timeout" in options:
            raise ValueError("--timeout cannot be used here: a function on a cluster cannot be ended")
        width = options.get("workers", -1)
        options |= {"workers": client, "width": count_threads(client) if width == -1 else width}
    return minimize_function(fun, **options)


def _minimize_program(
    problem: ProblemFile, workdir: Path, timeout: float | None = None, **options: Any
) -> OptimizeResult:
    timeout = problem.timeout if timeout is None else as_positive("--timeout", timeout, allow_infinite=True)
    return minimize_program(replace(problem, timeout=timeout), workdir, **options)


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


def parse_limits(texts: list[str]) -> dict[str, tuple[float, float]]:
    """From `stress<=250`, `gain>=26`, `1<=ratio<=2` or `volume=3`. Two limits on one output both hold."""
    limits: dict[str, tuple[float, float]] = {}
    for text in texts:
        words = [word.strip() for word in re.split(r"([<>]=?|==?)", text)]
        numbers = [parse_number(word) for word in words[::2]]
        if len(numbers) not in (2, 3) or numbers.count(None) != 1 or (len(numbers) == 3 and numbers[1] is not None):
            raise ValueError(f"--limit: cannot read {text!r:.60}; write it in quotes, as 'stress<=250' or 'volume=3'")
        place = 2 * numbers.index(None)
        lower, upper = limits.get(words[place], (-math.inf, math.inf))
        for side in (side for side in (-1, 1) if 0 <= place + side < len(words)):
            sign, number = words[place + side][0], parse_number(words[place + 2 * side])
            if number is None or math.isnan(number) or not words[place]:
                raise ValueError(f"--limit: {text!r:.60} needs a name and a number")
            if sign != ("<" if side > 0 else ">"):
                lower = max(lower, number)
            if sign != (">" if side > 0 else "<"):
                upper = min(upper, number)
        limits[words[place]] = lower, upper
    return limits
