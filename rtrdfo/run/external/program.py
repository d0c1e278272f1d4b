"""Evaluates a point by running a program in a directory of its own."""

import shutil
import signal
import tempfile
import textwrap
from itertools import count
from pathlib import Path
from threading import Event, Lock

import numpy as np

from rtrdfo._types import Array
from rtrdfo.run.evaluator import FAILED, Evaluation
from rtrdfo.run.external.command import POINT_FILE
from rtrdfo.run.external.output import parse_values, read_tail
from rtrdfo.run.external.problem_file import ProblemFile
from rtrdfo.run.external.process import STDERR_FILE, STDOUT_FILE, run_process
from rtrdfo.run.warn import warn

FAILURE_FILE = "failure.txt"
TRIALS = 5  # a failure at the start alone may be the point's fault; this many in a row are the program's
_SHOWN_LINES = 20


class ProgramError(RuntimeError):
    """The program has failed in every evaluation so far."""


class _FailedEvaluation(Exception):
    """Its message continues the words "the program"."""


class Program:
    """An evaluator that several threads can call at once. The directory of a failed evaluation is always kept."""

    def __init__(self, problem: ProblemFile, workdir: Path, *, keep: bool, has_worked: bool) -> None:
        self.has_worked = has_worked
        self.failures: list[Path] = []  # their directories
        self._problem, self._workdir, self._keep = problem, workdir.absolute(), keep
        self._numbers = count(1)
        self._failed_trials = 0
        self._lock = Lock()
        self._cancelled = Event()

    def __call__(self, x: Array) -> Evaluation:
        with self._lock:
            number = next(self._numbers)
        # The random ending keeps apart the directories of runs that share a folder.
        directory = Path(tempfile.mkdtemp(prefix=f"{number:06d}-", dir=self._workdir))
        failed = False
        try:
            values = self._run(x, directory)
        except _FailedEvaluation as failure:
            failed = True
            self._note_failure(number, directory, f"the program {failure}")
            return FAILED
        finally:
            if not (failed or self._keep):
                shutil.rmtree(directory, ignore_errors=True)
        self.has_worked = True
        return values[0], [values[1:]] if self._problem.nonlinear else ()

    def cancel(self) -> None:
        """Ends the evaluations that are running. They raise `CancelledError`, and so never count as failed."""
        self._cancelled.set()

    def _run(self, x: Array, directory: Path) -> list[float]:
        problem = self._problem
        for source in problem.copy:
            (shutil.copytree if source.is_dir() else shutil.copy)(source, directory / source.name)
        point = [repr(value) for value in x.tolist()]
        (directory / POINT_FILE).write_text("\n".join(point) + "\n", "ascii")
        arguments = problem.command.arguments(point, directory)
        status = run_process(arguments, directory / POINT_FILE, directory, problem.timeout, self._cancelled)
        if status is None:
            raise _FailedEvaluation(f"ran past the timeout of {problem.timeout:g} s")
        if status < 0:
            raise _FailedEvaluation(f"was ended by signal {-status} ({signal.strsignal(-status)})")
        if status > 0:
            raise _FailedEvaluation(f"exited with status {status}")
        try:
            values = parse_values(read_tail(directory / STDOUT_FILE), 1 + len(problem.nonlinear))
        except ValueError as error:
            raise _FailedEvaluation(error) from None
        if not np.isfinite(values).all():
            raise _FailedEvaluation("printed NaN or an infinite value")
        return values

    def _note_failure(self, number: int, directory: Path, cause: str) -> None:
        directory.mkdir(exist_ok=True)  # a program may clean up after itself
        (directory / FAILURE_FILE).write_text(cause + "\n", "utf-8")
        with self._lock:
            self.failures.append(directory)
            # Trials are the first to start, not to finish: among parallel evaluations, crashes finish first.
            self._failed_trials += number <= TRIALS
            is_first, is_hopeless = len(self.failures) == 1, self._failed_trials == TRIALS and not self.has_worked
        if is_hopeless:
            raise ProgramError(f"the first {TRIALS} evaluations all failed; {describe_failure(directory)}")
        if is_first:
            warn(f"an evaluation failed: {cause}; see {directory}")


def describe_failure(directory: Path) -> str:
    """The cause of a failed evaluation, and the end of its stderr."""
    cause = (directory / FAILURE_FILE).read_text("utf-8").strip()
    lines = [line[:500] for line in read_tail(directory / STDERR_FILE)[-_SHOWN_LINES:]]
    stderr = "Its stderr ends:\n" + textwrap.indent("\n".join(lines), "    ") if lines else "Its stderr is empty."
    return f"in {directory}, {cause}. {stderr}"
