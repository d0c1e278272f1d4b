"""Minimizes the value that a program prints."""

from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from scipy.optimize import Bounds, NonlinearConstraint, OptimizeResult

from rtrdfo._warn import warn
from rtrdfo.external.problem_file import ProblemFile
from rtrdfo.external.process import Launcher
from rtrdfo.external.program import Program
from rtrdfo.external.supervisor import Supervisor
from rtrdfo.run.internal import Source, check_workers, drive, open_run


def minimize_program(problem: ProblemFile, workdir: Path, *, keep: bool = False, **options: Any) -> OptimizeResult:
    """Like `minimize`, with `options` that override those of the problem file.

    Raises:
        ProgramError: The program cannot be started, fails from the start, or has stopped working.
    """
    options = problem.options | options
    workers = options.pop("workers", 1)
    check_workers(workers)
    _check_workdir(workdir, problem.copy)
    variables = problem.variables
    options |= {"bounds": Bounds(variables.lower, variables.upper), "constraints": _constraints(problem)}
    options |= {"names": variables.names, "constraint_names": [limit.name for limit in problem.nonlinear]}
    with (
        closing(open_run(variables.start, Source(str(problem.command)), **options)) as run,
        _directory(workdir),
        closing(Launcher()) as launcher,
    ):
        program = Program(problem, launcher, workdir, keep=keep)
        supervisor = Supervisor(program, run.nfev, run.record.best.x if run.record.best else None)
        try:
            with _threads(workers, launcher, is_timed="maxtime" in options) as threads:
                result = drive(run, supervisor, threads)
        finally:
            # This journal holds nothing but failures. Once the program is repaired, they must not be replayed.
            if run.checkpoint and supervisor.failures and run.record.best is None:
                run.checkpoint.unlink(missing_ok=True)
    if supervisor.failures:
        warn(f"{len(supervisor.failures)} of the evaluations failed; {supervisor.failures[-1]}")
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
    if not (is_new or path.is_dir()):
        raise ValueError(f"{path} is not a folder; give another with --workdir")
    path.mkdir(parents=True, exist_ok=True)
    try:
        yield
    finally:
        if is_new:
            with suppress(OSError):
                path.rmdir()


@contextmanager
def _threads(workers: int, launcher: Launcher, *, is_timed: bool) -> Iterator[Executor | None]:
    """Threads are enough, since each only waits for a process. With one, a run can give up on a program that hangs."""
    if workers == 1 and not is_timed:
        yield None
        return
    import loky

    with ThreadPoolExecutor(loky.cpu_count() if workers == -1 else workers) as threads:
        try:
            yield threads
        finally:
            launcher.cancel()
