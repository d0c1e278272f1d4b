"""Runs a program on one point, in a directory of its own."""

import errno
import shutil
import signal
import tempfile
import textwrap
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rtrdfo._types import Array
from rtrdfo.external.command import POINT_FILE
from rtrdfo.external.log import Log
from rtrdfo.external.output import read_ending
from rtrdfo.external.problem_file import ProblemFile
from rtrdfo.external.process import STDERR_FILE, STDOUT_FILE, Launcher, LimitError, StartError

FAILURE_FILE = "failure.txt"
_SHOWN_LINES = 20
_START_ADVICE = {
    errno.ENOEXEC: "if it is a script, give it a #! line, or name its interpreter before it",
    errno.ENOENT: "check that it is still there, and that its #! line names an interpreter and does not end in CRLF",
    errno.E2BIG: "pass the point by {file} or on standard input",
}


class ProgramError(RuntimeError):
    """The program fails whatever the point."""


class Failure(NamedTuple):
    directory: Path
    cause: str

    def __str__(self) -> str:
        lines = [line[:500] for line in Log.read(self.directory / STDERR_FILE).last_lines(_SHOWN_LINES)]
        stderr = "Its stderr ends:\n" + textwrap.indent("\n".join(lines), "    ") if lines else "Its stderr is empty."
        return f"in {self.directory}, {self.cause}. {stderr}"


class Program:
    """The directory of a failed evaluation is always kept, and that of any other if `keep` is set."""

    def __init__(self, problem: ProblemFile, launcher: Launcher, workdir: Path, *, keep: bool) -> None:
        self._problem, self._launcher, self._workdir, self._keep = problem, launcher, workdir.absolute(), keep
        self._label: str | None = None  # of the objective, in the last log that gave one

    def run(self, x: Array, label: str) -> list[float] | Failure:
        """The value and the constraint values that the program prints for `x`."""
        # The random ending keeps apart the directories of runs that share a folder.
        directory = Path(tempfile.mkdtemp(prefix=f"{label}-", dir=self._workdir))
        outcome = None
        try:
            outcome = self._run_in(directory, x)
        finally:
            if not (self._keep or isinstance(outcome, str)):
                shutil.rmtree(directory, ignore_errors=True)
        if not isinstance(outcome, str):
            return outcome
        failure = Failure(directory, f"the program {outcome}")
        directory.mkdir(exist_ok=True)  # a program may clean up after itself
        (directory / FAILURE_FILE).write_text(failure.cause + "\n", "utf-8")
        return failure

    def _run_in(self, directory: Path, x: Array) -> list[float] | str:
        """The values, or what the program did instead of giving them."""
        problem = self._problem
        for source in problem.copy:
            (shutil.copytree if source.is_dir() else shutil.copy)(source, directory / source.name)
        point = [repr(value) for value in x.tolist()]
        (directory / POINT_FILE).write_text("\n".join(point) + "\n", "ascii")
        arguments = problem.command.arguments(point, directory)
        try:
            status = self._launcher.run(arguments, directory / POINT_FILE, directory, problem.timeout)
        except StartError as error:
            advice = f"; {_START_ADVICE[error.errno]}" if error.errno in _START_ADVICE else ""
            raise ProgramError(f"{arguments[0]} cannot be started: {error.strerror}{advice}") from error
        except LimitError as error:
            return str(error)
        if status < 0:
            return f"was ended by signal {-status} ({signal.strsignal(-status)})"
        if status > 0:
            return f"exited with status {status}"
        log, constraints = Log.read(directory / STDOUT_FILE), [limit.name for limit in problem.nonlinear]
        try:
            values, self._label = read_ending(log, constraints, problem.variables.names, self._label)
        except ValueError as error:
            return str(error)
        return values if np.isfinite(values).all() else "printed NaN or an infinite value"
