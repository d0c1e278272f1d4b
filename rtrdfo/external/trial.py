"""One evaluation at the start, and an account of what was written for it and read from it."""

import shlex
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from rtrdfo._types import Array
from rtrdfo.external.goal import Goal
from rtrdfo.external.outputs import Output
from rtrdfo.external.problem_file import ProblemFile
from rtrdfo.external.process import Launcher
from rtrdfo.external.program import Failure, Habits, Program, Success, find_outputs
from rtrdfo.external.solve import check_workdir, run_options
from rtrdfo.external.variables import as_text
from rtrdfo.run.internal import open_run, summarize

_SHOWN = 40  # variables, and lines of each template
_ENTRIES = 4  # of an array


def try_start(problem: ProblemFile, workdir: Path) -> tuple[list[str], Failure | None]:
    """The lines of the account. The directory is kept."""
    options = run_options(problem)
    options.pop("workers", None)
    check_workdir(workdir, problem.copy)
    with closing(open_run(**options)) as run:
        if run.conflict:
            raise ValueError(summarize(run).message)
        x = run.region.start
    with closing(Launcher()) as launcher:
        outcome = Program(problem, workdir, keep=True).run(launcher, x, "check", Habits())
    lines = [f"directory: {outcome.directory}", *_written(problem, x, outcome.directory)]
    if problem.goal:
        lines += _read(problem.goal, outcome.directory)
    elif isinstance(outcome, Success):
        value, parts = outcome.evaluation
        lines += ["read from the output:", f"  {outcome.habits.label or 'value'} = {value:.10g}  the objective"]
        for limit, each in zip(problem.nonlinear, parts[0] if parts else (), strict=True):
            lines.append(f"  {limit.name} = {each:.10g}  {_against_limits(limit, np.array(each))}")
    return lines, outcome if isinstance(outcome, Failure) else None


def _written(problem: ProblemFile, x: Array, directory: Path) -> Iterator[str]:
    values = problem.variables.values(x)
    yield "start:"
    pairs = zip(problem.variables.names, values, strict=True)
    yield from _some([f"  {name} = {as_text(value)}" for name, value in pairs])
    for template in problem.templates:
        try:
            text = template.fill(values).replace("\r\n", "\n").replace("\r", "\n").split("\n")
        except ValueError:
            return  # the failure says why
        yield f"written to {template.target}:"
        numbers = dict.fromkeys(field.line for field in template.fields)
        yield from _some([f"  line {number}: {text[number - 1].rstrip():.200}" for number in numbers])
    yield f"command: {shlex.join(problem.command.arguments(list(map(as_text, values)), directory)):.1000}"


def _read(goal: Goal, directory: Path) -> Iterator[str]:
    yield "read:"
    for output, found in zip(goal.outputs, find_outputs(goal, directory).values(), strict=True):
        if isinstance(found, str):
            yield f"  {output.name} is missing: {found}"
            continue
        remarks = [f"from {found.where}", _against_limits(output, found.values)]
        if any(output is each for each in goal.fitted):
            remarks.append(f"fitted, with residuals of length {np.linalg.norm(output.residuals(found.values)):.6g}")
        elif output.name == goal.objective:
            remarks.append("the objective")
        yield f"  {output.name} = {_brief(found.values)}  ({'; '.join(filter(None, remarks))})"


def _against_limits(output: Output, values: Array) -> str:
    if not output.is_limited:
        return ""
    if values.max() > output.upper:
        return f"violates its upper limit of {output.upper:g}"
    return f"violates its lower limit of {output.lower:g}" if values.min() < output.lower else "within its limits"


def _brief(values: Any) -> str:
    if not values.ndim:
        return f"{float(values):.10g}"
    return ", ".join(f"{each:.6g}" for each in values[:_ENTRIES]) + f", ... {values.size} in all" * (
        values.size > _ENTRIES
    )


def _some(lines: list[str]) -> list[str]:
    return lines[:_SHOWN] + [f"  and {len(lines) - _SHOWN} more"] * (len(lines) > _SHOWN)
