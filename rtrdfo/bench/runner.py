"""Runs the jobs that a results file lacks, several at a time."""

import multiprocessing
import os
import sys
import time
from collections.abc import Collection, Generator, Iterator, Sequence
from contextlib import contextmanager
from multiprocessing.connection import wait
from typing import Any

from rtrdfo.bench.environment import describe_environment
from rtrdfo.bench.results import Ledger, Run
from rtrdfo.bench.trial import Job, Limits, Trial

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_LONGEST_WAIT = 60.0  # a limit may be infinite, which `wait` refuses


def outstanding(jobs: Sequence[Job], ledger: Ledger, redo: Collection[str] = ()) -> list[Job]:
    """The jobs not yet recorded, after forgetting those of the solvers in `redo`."""
    recipes = {job.suite.name: job.recipe for job in jobs}
    repeated = {job.key for job in jobs if job.solver.name in redo}
    kept = [run for run in ledger.earlier.runs if run.key not in repeated]
    for run in kept:
        if run.recipe != recipes.get(run.suite, run.recipe):
            raise ValueError(
                f"{ledger.path} holds runs of {run.suite} from another budget or another version of its file "
                f"({run.recipe or 'the default'}; now {recipes[run.suite] or 'the default'}): write to a new folder"
            )
    ledger.forget(run.key for run in ledger.earlier.runs if run.key in repeated)
    done = {run.key for run in kept}
    return [job for job in jobs if job.key not in done]


def execute(jobs: Sequence[Job], ledger: Ledger, limits: Limits, width: int = 1) -> Generator[Run, None, None]:
    """Runs `width` jobs at a time, and yields each run once it is recorded. Closing it ends their processes."""
    if not jobs:
        return
    ledger.add_environment(describe_environment() | {"jobs": width, "time_limit": f"{limits.overhead:g} s"})
    context = _context(jobs)
    waiting = list(reversed(jobs))
    trials: list[Trial] = []
    try:
        while waiting or trials:
            while waiting and len(trials) < width:
                with _one_blas_thread():
                    trials.append(Trial(waiting.pop(), limits, context))
            until_deadline = min(trial.deadline for trial in trials) - time.monotonic()
            wait([trial.pipe for trial in trials], min(until_deadline, _LONGEST_WAIT))
            for trial in list(trials):
                if run := trial.listen():
                    trials.remove(trial)
                    ledger.add_run(run)
                    yield run
    finally:
        for trial in trials:
            trial.stop()


def _context(jobs: Sequence[Job]) -> Any:
    """Where it can, forks each run from a server that has paid for the imports, which take longer than most runs."""
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return multiprocessing.get_context("spawn")
    context = multiprocessing.get_context("forkserver")
    modules = {module for job in jobs for module in (*job.suite.modules, *job.solver.modules)}
    modules |= {recipe.package for job in jobs if (recipe := job.suite.recipes.get(job.case)) and recipe.package}
    # Each run imports the main script again, which is quick if the server already has what that imports.
    own = [name for name in sys.modules if name.partition(".")[0] == "rtrdfo" and not name.endswith("__main__")]
    context.set_forkserver_preload([*own, *sorted(modules)])
    return context


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """For processes started meanwhile. Idle BLAS threads spin, which would count as the solver's CPU time."""
    before = {name: os.environ[name] for name in _THREAD_VARIABLES if name in os.environ}
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
    try:
        yield
    finally:
        for name in _THREAD_VARIABLES:
            del os.environ[name]
        os.environ.update(before)
