"""One run, in a process of its own: what happens there, and the record that the parent keeps of it."""

import math
import multiprocessing
import os
import random
import signal
import sys
import threading
import time
import traceback
import warnings
from contextlib import suppress
from importlib import import_module
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rtrdfo.bench.referee import Referee, Tally, Whistle, true_value
from rtrdfo.bench.results import Key, Run, Status
from rtrdfo.bench.solvers import Solver
from rtrdfo.bench.suites import Suite

# Starting Python and importing a solver are not the solver's time, and can take this long on a busy machine.
_STARTUP_SECONDS = 120.0


class Job(NamedTuple):
    suite: Suite
    case: str
    seed: int
    solver: Solver
    per_variable: int | None = None  # a budget, in evaluations for each variable, to replace the case's own

    @property
    def key(self) -> Key:
        return Key(self.suite.name, self.case, self.seed, self.solver.name)

    @property
    def recipe(self) -> str:
        parts = {"file": self.suite.digest, "budget": self.per_variable}
        return ", ".join(f"{name} {value}" for name, value in parts.items() if value)


class Limits(NamedTuple):
    overhead: float  # CPU seconds that a solver may spend itself, which no load on the machine changes
    silence: float  # seconds on the clock without an evaluation, after which it is taken to hang


class _Facts(NamedTuple):
    n: int
    budget: int
    noisy: bool
    minimum: float | None
    start: float


class _Ending(NamedTuple):
    status: Status
    message: str = ""
    answer: float | None = None  # the true value of the returned point, where that is what counts


class Trial:
    """A running job. Call `listen` whenever `pipe` is ready or `deadline` has passed, until it returns the run."""

    def __init__(self, job: Job, limits: Limits, context: Any) -> None:
        self._job, self._limits = job, limits
        self._facts: _Facts | None = None
        self._tallies: list[Tally] = []
        self.pipe, childs_end = context.Pipe(duplex=False)
        self._process = context.Process(target=_play, args=(job, limits.overhead, childs_end))
        self._process.start()
        childs_end.close()
        self.deadline = time.monotonic() + _STARTUP_SECONDS + limits.silence

    def listen(self) -> Run | None:
        ending = self._read()
        if ending is None:
            return None
        self.stop()
        if self._facts is None or not self._tallies:
            suite, case, seed, _ = self._job.key
            raise ValueError(f"case {case!r} of {suite} failed before any solver ran (seed {seed}): {ending.message}")
        last = self._tallies[-1]
        return Run(
            *self._job.key,
            recipe=self._job.recipe,
            **self._facts._asdict(),
            status=ending.status,
            message=ending.message,
            evaluations=last.evaluations,
            infeasible=last.infeasible,
            overhead=round(last.overhead, 6),
            first=last.first,
            final=last.best if ending.answer is None else ending.answer,
            trace=_trace([*(tally for tally in self._tallies if tally.marked), last]),
        )

    def stop(self) -> None:
        _kill_group(self._process.pid)
        self._process.kill()
        self._process.join()
        self.pipe.close()

    def _read(self) -> _Ending | None:
        while self.pipe.poll():
            try:
                news = self.pipe.recv()
            except (EOFError, OSError):
                self._process.join(self._limits.silence)
                return _Ending("crash", f"its process ended with exit code {self._process.exitcode}")
            if isinstance(news, _Ending):
                return news
            if isinstance(news, _Facts):
                self._facts = news
            else:
                self._tallies.append(news)
                self.deadline = time.monotonic() + self._limits.silence
        if time.monotonic() >= self.deadline:
            return _Ending("timeout", f"no evaluation for {self._limits.silence:g} s")
        return None


def _trace(tallies: list[Tally]) -> tuple[tuple[int, float], ...]:
    trace: list[tuple[int, float]] = []
    for tally in tallies:
        if not trace or tally.best != trace[-1][1]:
            trace.append((tally.evaluations, tally.best))
    return tuple(trace)


def _play(job: Job, time_limit: float, pipe: Connection) -> None:
    """The child's whole life. The parent kills it after the ending, since some solvers leave threads behind."""
    _isolate(job.seed)
    try:
        ending = _referee_run(job, time_limit, pipe)
    except (Exception, SystemExit) as error:
        ending = _Ending("error", _describe(error))
    pipe.send(ending)


def _referee_run(job: Job, time_limit: float, pipe: Connection) -> _Ending:
    for module in job.solver.modules:
        import_module(module)
    case = job.suite.cases[job.case](job.seed)
    if job.per_variable:
        case.budget = job.per_variable * case.x0.size
    start = true_value(case, case.x0)
    pipe.send(_Facts(case.x0.size, case.budget, case.noisy, case.minimum, start))
    referee = Referee(case, start, time_limit, pipe.send)
    if case.constraints and not job.solver.takes_constraints:
        return _Ending("unsupported", "it takes no constraints but bounds", math.inf)
    if job.solver.needs_residuals and not case.residuals:
        return _Ending("unsupported", "it needs residuals", math.inf)
    try:
        answer = job.solver.run(referee.watched_case(), job.seed)
    except Whistle as whistle:
        return _Ending(whistle.status, f"over {time_limit:g} s of CPU time" if whistle.status == "timeout" else "")
    finally:
        referee.close()
    if not case.noisy:
        return _Ending("returned")
    return _Ending("returned", answer=true_value(case, answer) if case.is_feasible(answer) else math.inf)


def _isolate(seed: int) -> None:
    """Silences this process, seeds the global generators that some solvers draw from, and ties it to its parent."""
    # Ctrl-C is for the parent, which must not record it as a crash.
    if sys.platform == "win32":
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    else:
        os.setpgid(0, 0)
    warnings.simplefilter("ignore")
    nowhere = os.open(os.devnull, os.O_WRONLY)
    for stream in (1, 2):
        os.dup2(nowhere, stream)
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        wait([parent.sentinel])
        _kill_group(os.getpid())
        os._exit(1)


def _kill_group(leader: int) -> None:
    """Ends a run together with any program that its objective started."""
    if sys.platform != "win32":
        with suppress(ProcessLookupError, PermissionError):  # it has no group yet, or has ended
            os.killpg(leader, signal.SIGKILL)


def _describe(error: BaseException) -> str:
    place = traceback.extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__}: {error!s:.300} ({Path(place.filename).name}, line {place.lineno})"
