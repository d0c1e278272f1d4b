"""Optimizes what a program prints or writes."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from scipy.optimize import NonlinearConstraint, OptimizeResult

from rtrdfo._warn import warn
from rtrdfo.external.cluster import Cluster, count_threads
from rtrdfo.external.problem_file import ProblemFile
from rtrdfo.external.process import Launcher
from rtrdfo.external.program import Program
from rtrdfo.external.supervisor import Supervisor
from rtrdfo.run.internal import Source, check_workers, drive, open_run


def minimize_program(
    problem: ProblemFile, workdir: Path, *, keep: bool = False, client: Any = None, **options: Any
) -> OptimizeResult:
    """Like `minimize`, with `options` that override those of the problem file. `client` is Dask's.

    Raises:
        ProgramError: The program cannot be started, fails from the start, or has stopped working.
    """
    options = run_options(problem) | options
    workers = options.pop("workers", -1 if client else 1)
    check_workers(workers)
    check_workdir(workdir, problem.copy)
    workers = count_threads(client) if client and workers == -1 else workers
    with (
        closing(open_run(source=_source(problem), **options)) as run,
        _directory(workdir),
        closing(Launcher()) as launcher,
    ):
        program = Program(problem, workdir, keep=keep)
        cluster = Cluster(client, program) if client else None
        good_point = run.record.best.x if run.record.best else None
        supervisor = Supervisor(cluster.run if cluster else partial(program.run, launcher), run.nfev, good_point)
        is_alone = workers == 1 and "maxtime" not in options and not cluster
        try:
            with _threads(0 if is_alone else workers, (cluster or launcher).cancel) as threads:
                result = drive(run, supervisor, threads)
        finally:
            # This journal holds nothing but failures. Once the program is repaired, they must not be replayed.
            if run.checkpoint and supervisor.failures and run.record.best is None:
                run.checkpoint.unlink(missing_ok=True)
    if supervisor.failures:
        warn(f"{len(supervisor.failures)} of the evaluations failed; {supervisor.failures[-1]}")
    return result


def run_options(problem: ProblemFile) -> dict[str, Any]:
    """The whole problem as arguments of `open_run`, and perhaps `workers`."""
    constraints: list[Any] = [problem.linear] if problem.linear else []
    if limits := problem.nonlinear:  # the program gives their values
        constraints.append(NonlinearConstraint(None, [each.lower for each in limits], [each.upper for each in limits]))
    options = {"constraints": constraints, "constraint_names": [each.name for each in limits]}
    return problem.variables.domain() | options | (problem.goal.options() if problem.goal else {}) | problem.options


def check_workdir(workdir: Path, copied: list[Path]) -> None:
    if workdir.exists() and not workdir.is_dir():
        raise ValueError(f"{workdir} is not a folder; give another with --workdir")
    for source in copied:
        if workdir.resolve().is_relative_to(source.resolve()):
            raise ValueError(f"copy: {source} contains the evaluations' own folder {workdir}; list its files instead")


def _source(problem: ProblemFile) -> Source:
    """An output that is read in another way gives other values."""
    outputs = problem.goal.outputs if problem.goal else []
    data = {f"how the output {each.name!r} is read": each.recipe for each in outputs}
    return Source(str(problem.command), code={each.target: each.digest for each in problem.templates}, data=data)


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
def _threads(count: int, cancel: Callable[[], None]) -> Iterator[Executor | None]:
    """Threads are enough, since each only waits for a process. With one, a run can give up on a program that hangs."""
    if not count:
        yield None
        return
    import loky

    with ThreadPoolExecutor(loky.cpu_count() if count == -1 else count) as threads:
        try:
            yield threads
        finally:
            cancel()
