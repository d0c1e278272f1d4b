"""Runs a program on one point, in a directory of its own."""

import errno
import shutil
import signal
import tempfile
import textwrap
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rtrdfo._types import Array
from rtrdfo.external.command import POINT_FILE
from rtrdfo.external.goal import Goal
from rtrdfo.external.log import Log
from rtrdfo.external.output import read_ending
from rtrdfo.external.outputs import Found, Output
from rtrdfo.external.problem_file import ProblemFile
from rtrdfo.external.process import STDERR_FILE, STDOUT_FILE, Launcher, LimitError, StartError
from rtrdfo.external.variables import as_text
from rtrdfo.run.internal import Evaluation

FAILURE_FILE = "failure.txt"
_SHOWN_LINES = 20
_START_ADVICE = {
    errno.ENOEXEC: "if it is a script, give it a #! line, or name its interpreter before it",
    errno.ENOENT: "check that it is still there, and that its #! line names an interpreter and does not end in CRLF",
    errno.E2BIG: "pass the point by {file} or on standard input",
}


class ProgramError(RuntimeError):
    """The program fails whatever the point."""


@dataclass(frozen=True)
class Habits:
    """What the last good evaluation showed, and the next must keep to."""

    label: str | None = None  # of the objective, where the problem file does not name it
    sizes: dict[str, int] = field(default_factory=dict)  # of the outputs


class Success(NamedTuple):
    directory: Path
    evaluation: Evaluation
    habits: Habits


class Failure(NamedTuple):
    directory: Path
    cause: str
    stderr: list[str]  # its last lines

    def __str__(self) -> str:
        ending = textwrap.indent("\n".join(self.stderr), "    ")
        stderr = f"Its stderr ends:\n{ending}" if self.stderr else "Its stderr is empty."
        return f"in {self.directory}, {self.cause}{'' if self.cause.endswith('?') else '.'} {stderr}"


class _FaultError(Exception):
    """Why an evaluation gave no value."""


class Program:
    """The directory of a failed evaluation is always kept, and that of any other if `keep` is set."""

    def __init__(self, problem: ProblemFile, workdir: Path, *, keep: bool) -> None:
        self._problem, self._workdir, self._keep = problem, workdir.absolute(), keep

    def run(self, launcher: Launcher, x: Array, label: str, habits: Habits) -> Success | Failure:
        self._workdir.mkdir(parents=True, exist_ok=True)  # a cluster's worker may have disks of its own
        # The random ending keeps apart the directories of runs that share a folder.
        directory, keep = Path(tempfile.mkdtemp(prefix=f"{label}-", dir=self._workdir)), self._keep
        try:
            self._launch(launcher, directory, self._prepare(directory, x))
            goal = self._problem.goal
            read = _read_outputs(goal, directory, habits) if goal else self._read_ending(directory, habits)
            return Success(directory, *read)
        except _FaultError as fault:
            keep = True
            directory.mkdir(exist_ok=True)  # a program may clean up after itself
            (directory / FAILURE_FILE).write_text(f"{fault}\n", "utf-8", "replace")
            lines = Log.read(directory / STDERR_FILE).last_lines(_SHOWN_LINES)
            return Failure(directory, str(fault), [line[:500] for line in lines])
        finally:
            if not keep:
                shutil.rmtree(directory, ignore_errors=True)

    def _prepare(self, directory: Path, x: Array) -> list[str]:
        """Writes the inputs, and returns the command line."""
        problem = self._problem
        for source in problem.copy:
            (shutil.copytree if source.is_dir() else shutil.copy)(source, directory / source.name)
        values = problem.variables.values(x)
        point = list(map(as_text, values))
        (directory / POINT_FILE).write_text("\n".join(point) + "\n", "utf-8")
        try:
            for template in problem.templates:
                template.write(directory, values)
        except ValueError as error:
            raise _FaultError(error) from None
        return problem.command.arguments(point, directory)

    def _launch(self, launcher: Launcher, directory: Path, arguments: list[str]) -> None:
        try:
            status = launcher.run(arguments, directory / POINT_FILE, directory, self._problem.timeout)
        except StartError as error:
            advice = f"; {_START_ADVICE[error.errno]}" if error.errno in _START_ADVICE else ""
            raise ProgramError(f"{arguments[0]} cannot be started: {error.strerror}{advice}") from error
        except LimitError as error:
            raise _FaultError(f"the program {error}") from None
        if status < 0:
            raise _FaultError(f"the program was ended by signal {-status} ({signal.strsignal(-status)})")
        if status > 0:
            raise _FaultError(f"the program exited with status {status}")

    def _read_ending(self, directory: Path, habits: Habits) -> tuple[Evaluation, Habits]:
        log, constraints = Log.read(directory / STDOUT_FILE), [limit.name for limit in self._problem.nonlinear]
        try:
            values, label = read_ending(log, constraints, self._problem.variables.names, habits.label)
        except ValueError as error:
            raise _FaultError(f"the program {error}") from None
        if not np.isfinite(values).all():
            raise _FaultError("the program printed NaN or an infinite value")
        return (values[0], [values[1:]] if values[1:] else ()), Habits(label)


def find_outputs(goal: Goal, directory: Path) -> dict[str, Found | str]:
    """Each output, or why it cannot be read."""
    names = [output.name for output in goal.outputs]
    logs = {file: Log.read(directory / file, file) for file in {output.file for output in goal.outputs}}

    def find(output: Output) -> Found | str:
        if not (directory / output.file).is_file():
            return f"the program wrote no file {output.file}"
        try:
            return output.read(logs[output.file], names)
        except ValueError as error:
            return str(error)

    return {output.name: find(output) for output in goal.outputs}


def _read_outputs(goal: Goal, directory: Path, habits: Habits) -> tuple[Evaluation, Habits]:
    values = {}
    for output, found in zip(goal.outputs, find_outputs(goal, directory).values(), strict=True):
        if isinstance(found, str):
            raise _FaultError(f"{output.where}: {found}")
        is_objective, size = output.name == goal.objective and not goal.fitted, found.values.size
        if size != (expected := 1 if is_objective else habits.sizes.get(output.name, size)):
            reason = "the objective is one" if is_objective else f"an earlier evaluation gave {expected}"
            raise _FaultError(f"{output.where}: {found.where} gives {size} numbers, but {reason}")
        is_needed = is_objective or output.is_limited or any(output is each for each in goal.fitted)
        if is_needed and not np.isfinite(found.values).all():
            raise _FaultError(f"{output.where}: {found.where} gives NaN or an infinite value")
        values[output.name] = found.values
    return (goal.as_returned(values), ()), Habits(sizes={name: each.size for name, each in values.items()})
