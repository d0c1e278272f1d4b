"""Child processes that end together with everything they started."""

import os
import signal
import sys
import time
from collections.abc import Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from pathlib import Path
from subprocess import DEVNULL, PIPE, Popen, TimeoutExpired
from threading import Event

from rtrdfo.external import reaper

STDOUT_FILE, STDERR_FILE = "stdout.txt", "stderr.txt"
_POLL_SECONDS = 0.05  # how late a cancellation may be noticed
# A scheduler signals every process of a job, in any order. A shell reports the signal as 128 plus its number.
_TERMINATED = {status for number in (signal.SIGINT, signal.SIGTERM) for status in (-number, 128 + number)}
_SIGNAL_LAG_SECONDS = 1.0


class StartError(OSError):
    """The operating system would not start the program."""


class Launcher:
    """Runs programs, each in a process group of its own. Several threads can use it at once."""

    def __init__(self) -> None:
        self._cancelled = Event()
        self._reaper = None
        if sys.platform != "win32":
            script = [sys.executable, "-I", "-S", reaper.__file__]
            self._reaper = Popen(script, bufsize=0, stdin=PIPE, stdout=DEVNULL, stderr=DEVNULL, start_new_session=True)

    def run(self, arguments: Sequence[str], stdin: Path, directory: Path, timeout: float) -> int | None:
        """The exit status of a program that runs in `directory`, or None if it ran out of time.

        Its output goes to files there: a pipe would block once full, and stay open while any grandchild lives.
        """
        environment = os.environ | {"PWD": str(directory)}  # make, for one, believes this variable
        with (
            stdin.open("rb") as source,
            (directory / STDOUT_FILE).open("wb") as out,
            (directory / STDERR_FILE).open("wb") as err,
        ):
            try:
                process = Popen(
                    arguments, stdin=source, stdout=out, stderr=err, cwd=directory, env=environment,
                    start_new_session=True,
                )  # fmt: skip
            except OSError as error:
                raise StartError(error.errno, error.strerror) from error
        try:
            self._tell_reaper(process.pid)
            status = self._wait(process, timeout)
        finally:
            _end_group(process)
            self._tell_reaper(-process.pid)
        # If this process is about to be ended too, the point is not to blame, and must not be recorded as failed.
        if status in _TERMINATED and self._cancelled.wait(_SIGNAL_LAG_SECONDS):
            raise CancelledError
        return status

    def cancel(self) -> None:
        """Ends the programs that are running. For them, `run` raises `CancelledError`."""
        self._cancelled.set()

    def close(self) -> None:
        if self._reaper:
            self._reaper.communicate()

    def _tell_reaper(self, group: int) -> None:
        if self._reaper and self._reaper.stdin:
            with suppress(BrokenPipeError):  # a run can go on without it
                self._reaper.stdin.write(b"%d\n" % group)

    def _wait(self, process: Popen[bytes], timeout: float) -> int | None:
        deadline = time.monotonic() + timeout
        while not self._cancelled.is_set():
            with suppress(TimeoutExpired):
                return process.wait(_POLL_SECONDS)
            if time.monotonic() > deadline:
                return None
        raise CancelledError


def _end_group(process: Popen[bytes]) -> None:
    if sys.platform == "win32":
        process.kill()
    else:
        try:
            reaper.signal_group(process.pid, signal.SIGTERM)
            with suppress(TimeoutExpired):
                process.wait(reaper.GRACE_SECONDS)
        finally:
            reaper.signal_group(process.pid, signal.SIGKILL)
    process.wait()
