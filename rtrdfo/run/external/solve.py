"""Minimizes the value that a program prints."""

from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint, OptimizeResult

from rtrdfo.run.drive import drive
from rtrdfo.run.external.problem_file import ProblemFile
from rtrdfo.run.external.program import Program, describe_failure
from rtrdfo.run.optimizer import Optimizer
from rtrdfo.run.warn import warn
from rtrdfo.run.workers import check_workers


def minimize_program(
    problem: ProblemFile, workdir: Path, *, keep: bool = False, workers: int = 1, **options: Any
) -> OptimizeResult:
    """Like `minimize`, with `options` that override those of the problem file.

    Raises:
        ProgramError: The program failed from the start.
    """
    check_workers(workers)
    _check_workdir(workdir, problem.copy)
    variables = problem.variables
    bounds = Bounds(variables.lower, variables.upper)
    options = problem.options | options
    with Optimizer(variables.start, bounds=bounds, constraints=_constraints(problem), **options) as optimizer:
        run = optimizer._run
        if run.journal:
            run.journal.check_objective(str(problem.command), ())
        earlier = optimizer.result().history
        program = Program(problem, workdir, keep=keep, has_worked=np.isfinite(earlier.fun[~earlier.warm]).any())
        try:
            with _directory(workdir), _threads(workers, program) as threads:
                result = drive(optimizer, program, threads)
        finally:
            # Once the program is repaired, its failures must not be replayed as its values.
            if run.checkpoint and program.failures and run.record.best is None:
                run.checkpoint.unlink()
    if program.failures:
        warn(f"{len(program.failures)} of the evaluations failed; {describe_failure(program.failures[-1])}")
    return result


def _check_workdir(workdir: Path, copied: list[Path]) -> None:
    for source in copied:
        if workdir.resolve().is_relative_to(source.resolve()):
            raise ValueError(f"copy: {source} contains the evaluations' own folder {workdir}; list its files instead")


def _constraints(problem: ProblemFile) -> list[Any]:
    constraints = [problem.linear] if problem.linear else []
    if problem.nonlinear:
        _, lower, upper = zip(*problem.nonlinear, strict=True)
        constraints.append(NonlinearConstraint(None, lower, upper))  # the program gives its values
    return constraints


@contextmanager
def _directory(path: Path) -> Iterator[None]:
    """Makes the folder if need be, and then removes it again if nothing was left in it."""
    is_new = not path.exists()
    path.mkdir(parents=True, exist_ok=True)
    try:
        yield
    finally:
        if is_new:
            with suppress(OSError):
                path.rmdir()


@contextmanager
def _threads(workers: int, program: Program) -> Iterator[Executor | None]:
    """Threads are enough, since each only waits for a process."""
    if workers == 1:
        yield None
        return
    import loky

    with ThreadPoolExecutor(loky.cpu_count() if workers == -1 else workers) as threads:
        try:
            yield threads
        finally:
            program.cancel()
