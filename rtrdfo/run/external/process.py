"""Child processes that end together with everything they started."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from pathlib import Path
from threading import Event

STDOUT_FILE, STDERR_FILE = "stdout.txt", "stderr.txt"
_GRACE_SECONDS = 2.0  # between SIGTERM and SIGKILL, so that a launcher such as mpirun can stop its ranks
_POLL_SECONDS = 0.05  # how late a cancellation may be noticed


def run_process(arguments: Sequence[str], stdin: Path, directory: Path, timeout: float, cancel: Event) -> int | None:
    """Runs a program in `directory` and returns its exit status, or None if it ran out of time.

    Its output goes to files there: a pipe would block once full, and stay open while any grandchild lives.
    """
    with (
        stdin.open("rb") as source,
        (directory / STDOUT_FILE).open("wb") as out,
        (directory / STDERR_FILE).open("wb") as err,
    ):
        process = subprocess.Popen(
            arguments, stdin=source, stdout=out, stderr=err, cwd=directory, start_new_session=True
        )
    try:
        return _wait(process, timeout, cancel)
    finally:
        _end_group(process)


def _wait(process: subprocess.Popen[bytes], timeout: float, cancel: Event) -> int | None:
    deadline = time.monotonic() + timeout
    while not cancel.is_set():
        with suppress(subprocess.TimeoutExpired):
            return process.wait(_POLL_SECONDS)
        if time.monotonic() > deadline:
            return None
    raise CancelledError


def _end_group(process: subprocess.Popen[bytes]) -> None:
    if sys.platform == "win32":
        process.kill()
    else:
        try:
            _signal_group(process, signal.SIGTERM)
            with suppress(subprocess.TimeoutExpired):
                process.wait(_GRACE_SECONDS)
        finally:
            _signal_group(process, signal.SIGKILL)
    process.wait()


def _signal_group(process: subprocess.Popen[bytes], number: int) -> None:
    # The group may be gone already. macOS reports that as a lack of permission.
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(process.pid, number)
