"""Child processes that end together with everything they started."""

import errno
import os
import signal
import time
from collections.abc import Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from pathlib import Path
from subprocess import Popen, TimeoutExpired
from threading import Event
from typing import Any, BinaryIO

from rtrdfo._files import GIBIBYTE, MEBIBYTE, in_units
from rtrdfo._reaper import Reaper, end_sessions, has_group

STDOUT_FILE, STDERR_FILE = "stdout.txt", "stderr.txt"
MAX_OUTPUT_BYTES = 2 * GIBIBYTE  # of both together; a program that prints without end would fill the disk
_KEPT_BYTES = MEBIBYTE  # of each, from such a program
_POLL_SECONDS = 0.05  # how late a cancellation may be noticed
# A scheduler signals every process of a job, in any order. A shell reports the signal as 128 plus its number.
_TERMINATED = {status for number in (signal.SIGINT, signal.SIGTERM) for status in (-number, 128 + number)}
_SIGNAL_LAG_SECONDS = 1.0
_BUSY_SECONDS = 2.0


class StartError(OSError):
    """The operating system would not start the program."""


class LimitError(Exception):
    """The program was ended for what the message says it did."""


class Launcher:
    """Runs programs, each in a session of its own. Several threads can use it at once."""

    def __init__(self) -> None:
        self._cancelled = Event()
        self._reaper = Reaper()

    def run(self, arguments: Sequence[str], stdin: Path, directory: Path, timeout: float) -> int:
        """The exit status of a program that runs in `directory`.

        Its output goes to files there: a pipe would block once full, and stay open while any grandchild lives.
        """
        environment = os.environ | {"PWD": str(directory)}  # make, for one, believes this variable
        with (
            stdin.open("rb") as source,
            (directory / STDOUT_FILE).open("wb") as out,
            (directory / STDERR_FILE).open("wb") as err,
        ):
            process = _start(arguments, stdin=source, stdout=out, stderr=err, cwd=directory, env=environment)
            try:
                self._reaper.watch(process.pid)
                status = self._wait(process, timeout, (out, err))
            finally:
                _end(process)
                self._reaper.forget(process.pid)
                _cut_if_endless(out, err)
        # If this process is about to be ended too, the point is not to blame, and must not be recorded as failed.
        if status in _TERMINATED and self._cancelled.wait(_SIGNAL_LAG_SECONDS):
            raise CancelledError
        return status

    def cancel(self) -> None:
        """Ends the programs that are running. For them, `run` raises `CancelledError`."""
        self._cancelled.set()

    def close(self) -> None:
        self._reaper.close()

    def _wait(self, process: Popen[bytes], timeout: float, logs: Sequence[BinaryIO]) -> int:
        deadline = time.monotonic() + timeout
        while not self._cancelled.is_set():
            with suppress(TimeoutExpired):
                process.wait(_POLL_SECONDS)
            if _size(*logs) > MAX_OUTPUT_BYTES:
                raise LimitError(f"printed more than the limit of {in_units(MAX_OUTPUT_BYTES)}")
            if process.returncode is not None:
                return process.returncode
            if time.monotonic() > deadline:
                raise LimitError(f"ran past the timeout of {timeout:g} s")
        raise CancelledError


def _start(arguments: Sequence[str], **options: Any) -> Popen[bytes]:
    """A script that was just filled in is busy while a process that another thread forked meanwhile has it open."""
    deadline = time.monotonic() + _BUSY_SECONDS
    while True:
        try:
            return Popen(arguments, start_new_session=True, **options)
        except OSError as error:
            if error.errno != errno.ETXTBSY or time.monotonic() > deadline:
                raise StartError(error.errno, error.strerror) from error
        time.sleep(_POLL_SECONDS)


def _size(*logs: BinaryIO) -> int:
    return sum(os.fstat(log.fileno()).st_size for log in logs)


def _cut_if_endless(*logs: BinaryIO) -> None:
    """The directory of a failed evaluation is kept, and a run may have many."""
    if _size(*logs) > MAX_OUTPUT_BYTES:
        for log in logs:
            log.truncate(min(_size(log), _KEPT_BYTES))


def _end(process: Popen[bytes]) -> None:
    try:
        if has_group(process.pid):
            end_sessions([process.pid], process.poll)
    finally:
        process.kill()
        process.wait()
