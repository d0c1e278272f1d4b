"""`rtrdfo minimize`."""

import os
import sys
import traceback
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer
from scipy.optimize import OptimizeResult

from rtrdfo import History
from rtrdfo.cli.exits import ExitCode, bad_input, fail
from rtrdfo.cli.objective import ObjectiveError
from rtrdfo.cli.signals import signals_interrupt
from rtrdfo.cli.streams import plain_warnings, print_safely, private_stdout
from rtrdfo.cli.summary import as_json, as_text, exit_code
from rtrdfo.cli.task import Task, function_task, parse_numbers, program_task, variables_from_flags
from rtrdfo.external.internal import ProgramError, connect, read_variables

GOAL = "What to optimize"
VARIABLES, SEARCH, RUNNING, PROGRAMS = "Variables of a function", "Search", "Running and output", "External programs"
# Errors whose message is enough. Any other is a fault of ours, and gets its traceback.
_EXPLAINED = (ObjectiveError, ProgramError, BrokenExecutor, OSError, TypeError, ValueError)


def _flag(panel: str, text: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel=panel, show_default=False)


def minimize(
    problem: Annotated[str, typer.Argument(help="module:function, file.py:function or problem.toml.")],
    x0: Annotated[str | None, _flag(VARIABLES, "The start: 1,2,3, or one number for all.", metavar="LIST")] = None,
    lower: Annotated[str | None, _flag(VARIABLES, "Lower bounds, likewise; -inf for none.", metavar="LIST")] = None,
    upper: Annotated[str | None, _flag(VARIABLES, "Upper bounds, likewise; inf for none.", metavar="LIST")] = None,
    n: Annotated[int | None, _flag(VARIABLES, "How many variables, if no list says so.", "-n")] = None,
    variables: Annotated[Path | None, _flag(VARIABLES, "A CSV file of name, start, lower and upper instead.")] = None,
    objective: Annotated[str | None, _flag(GOAL, "The output to optimize, if the function returns a dict.")] = None,
    maximize: Annotated[bool | None, _flag(GOAL, "Look for the largest value.", "--maximize")] = None,
    limit: Annotated[list[str] | None, _flag(GOAL, "On an output, as 'stress<=250' or 'volume=3'; repeat it.")] = None,
    maxfev: Annotated[int | None, _flag(SEARCH, "The most evaluations; by default 500 (n + 1).")] = None,
    maxtime: Annotated[float | None, _flag(SEARCH, "Seconds after which no evaluation starts.")] = None,
    target: Annotated[float | None, _flag(SEARCH, "Stop at a feasible value this good.")] = None,
    seed: Annotated[int | None, _flag(SEARCH, "Makes the run repeatable.")] = None,
    scale: Annotated[str | None, _flag(SEARCH, "The length of a first step in each variable.", metavar="LIST")] = None,
    noisy: Annotated[bool | None, _flag(SEARCH, "Whether repeated evaluations of a point differ.")] = None,
    restarts: Annotated[bool | None, _flag(SEARCH, "Whether to look on for a better minimum; on by default.")] = None,
    model: Annotated[str | None, _flag(SEARCH, "The surrogate: quadratic, the default, or linear.")] = None,
    xtol: Annotated[float | None, _flag(SEARCH, "A descent ends at a radius of this share of the scale.")] = None,
    ftol: Annotated[float | None, _flag(SEARCH, "Or when the gain in sight is this share of the value.")] = None,
    ctol: Annotated[float | None, _flag(SEARCH, "The violation of a nonlinear constraint that is let pass.")] = None,
    warm_start: Annotated[Path | None, _flag(SEARCH, "A CSV file of earlier evaluations.")] = None,
    workers: Annotated[int | None, _flag(RUNNING, "Evaluations at a time; -1 for one on every core.")] = None,
    scheduler: Annotated[str | None, _flag(RUNNING, "Run on this Dask scheduler's workers.", metavar="ADDRESS")] = None,
    asynchronous: Annotated[bool | None, _flag(RUNNING, "Whether a free worker gets a point at once.")] = None,
    timeout: Annotated[float | None, _flag(RUNNING, "Seconds after which an evaluation is ended, and fails.")] = None,
    checkpoint: Annotated[Path | None, _flag(RUNNING, "A file to record to, and to resume if it exists.")] = None,
    history: Annotated[Path | None, _flag(RUNNING, "Write every evaluation to this CSV file.")] = None,
    json: Annotated[bool, _flag(RUNNING, "Print the result as JSON, and nothing else on stdout.", "--json")] = False,
    progress: Annotated[bool, _flag(RUNNING, "Whether to show progress on stderr; on by default.")] = True,
    workdir: Annotated[Path | None, _flag(PROGRAMS, "The folder for the directories of the evaluations.")] = None,
    keep: Annotated[bool, _flag(PROGRAMS, "Keep the directories of successful evaluations too.", "--keep")] = False,
) -> None:
    """Minimize a Python function, or the value that a program prints.

    Exit codes: 0 solved, 1 stopped before converging, 2 bad input, 3 the run failed, 130 interrupted.
    """
    with private_stdout() if json else nullcontext(sys.stdout) as stdout, plain_warnings(), bad_input():
        # The user's code may change the working directory, even as it is imported.
        checkpoint, history, warm_start = (p and p.expanduser().absolute() for p in (checkpoint, history, warm_start))
        flags: dict[str, object] = {"--x0": x0, "--lower": lower, "--upper": upper, "-n": n}
        if problem.lower().endswith(".toml"):
            _refuse(flags | {"--variables": variables}, "a problem file has its own variables")
            _refuse({"--objective": objective, "--limit": limit}, "a problem file has its own outputs")
            task = program_task(Path(problem), workdir, keep)
        else:
            _refuse({"--workdir": workdir, "--keep": keep or None}, "only a problem file has directories")
            _refuse(flags if variables else {}, "--variables gives the start and the bounds")
            given = read_variables(variables) if variables else variables_from_flags(x0, lower, upper, n)
            task = function_task(problem, given, objective, limit or [])
        _check_history_path(history, [checkpoint, task.variables.file, warm_start])
        with connect(scheduler) if scheduler else nullcontext() as client, signals_interrupt():
            result, error = _solve(
                task, maxfev=maxfev, maxtime=maxtime, target=target, seed=seed, noisy=noisy, restarts=restarts,
                maximize=maximize, model=model, xtol=xtol, ftol=ftol, ctol=ctol,
                scale=None if scale is None else parse_numbers("--scale", scale),
                warm_start=warm_start and task.read_warm_start(warm_start),
                workers=workers, client=client, asynchronous=asynchronous, timeout=timeout,
                checkpoint=checkpoint, progress=progress,
            )  # fmt: skip
            errors = [error] if error else []
            with _noting_failure("the result", errors):
                print_safely(as_json(result, task, error) if json else as_text(result, task), stdout)
            if history and len(result.history):
                with _noting_failure(str(history), errors):
                    _write_history(result.history, task, history)
    if errors:
        fail("\n".join(errors), ExitCode.FAILED)
    raise typer.Exit(exit_code(result))


def _refuse(flags: dict[str, object], reason: str) -> None:
    for flag, value in flags.items():
        if value is not None:
            raise ValueError(f"{flag} cannot be used here: {reason}")


def _check_history_path(path: Path | None, needed: list[Path | None]) -> None:
    """Finds out before the run, and not after it, whether its history can be written."""
    if path is None:
        return
    if path.resolve() in [other.resolve() for other in needed if other] or path.suffix.lower() in (".py", ".toml"):
        raise ValueError(f"--history: {path} would replace a file that the run may need; give another path")
    if not path.parent.is_dir():
        raise ValueError(f"--history: there is no folder {path.parent}")
    if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise ValueError(f"--history: {path} cannot be written as a file")


def _solve(task: Task, **options: Any) -> tuple[OptimizeResult, str | None]:
    """The result, with the error that cut the run short if there was one."""
    try:
        return task.solve(**{name: value for name, value in options.items() if value is not None}), None
    except Exception as error:
        if not hasattr(error, "partial_result"):
            raise
        if not isinstance(error, _EXPLAINED):
            traceback.print_exception(error)
        message = str(error).strip().replace("with objective=", "with --objective")
        return error.partial_result, message or type(error).__name__


def _write_history(history: History, task: Task, path: Path) -> None:
    # Until an evaluation succeeds, a history has no columns for the constraints.
    history.to_csv(path, task.variables.names, task.constraint_names if history.constraints.size else None)


@contextmanager
def _noting_failure(output: str, errors: list[str]) -> Iterator[None]:
    """Neither a closed pipe nor a full disk keeps the other output from being written."""
    try:
        yield
    except OSError as error:
        errors.append(f"{output} could not be written: {error.strerror}")
