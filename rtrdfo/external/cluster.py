"""Runs a program on the workers of a Dask cluster."""

from __future__ import annotations

import uuid
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import Event, Lock
from typing import Any

from rtrdfo._types import Array
from rtrdfo.external.process import Launcher
from rtrdfo.external.program import Failure, Habits, Program, ProgramError, Success

_POLL_SECONDS = 0.5  # how late a cancellation, or the loss of the scheduler, may be noticed
_ARRIVAL_SECONDS = 30  # that a cluster with no workers is given

# In a worker's process: the launcher of each run, or None once that run has ended.
_launchers: dict[str, Launcher | None] = {}
_lock = Lock()


@contextmanager
def connect(address: str) -> Iterator[Any]:
    """A client of the scheduler at this address, or of the one that this scheduler file names."""
    try:
        from distributed import Client
    except ImportError as error:
        raise ImportError('--scheduler needs Dask: run `pip install ".[dask]"` in a clone of rtrdfo') from error
    try:
        client = Client(**{"scheduler_file" if Path(address).is_file() else "address": address}, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"--scheduler: cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        yield client


def count_threads(client: Any) -> int:
    with suppress(TimeoutError):
        client.wait_for_workers(1, timeout=_ARRIVAL_SECONDS)
    if not (count := sum(client.nthreads().values())):
        raise ValueError("--scheduler: the cluster has no workers yet; give --workers to wait for them")
    return int(count)


class Cluster:
    """Several threads can use it at once, each waiting for one evaluation."""

    def __init__(self, client: Any, program: Program) -> None:
        self._client, self._run_name, self._cancelled = client, uuid.uuid4().hex, Event()
        # As a task's result, the templates and observations travel once, and survive the loss of any worker.
        self._program = client.submit(_identity, program, pure=False)

    def run(self, x: Array, label: str, habits: Habits) -> Success | Failure:
        from distributed import KilledWorker

        future = self._client.submit(_run, self._program, self._run_name, x, label, habits, pure=False)
        ended = Event()
        future.add_done_callback(lambda _: ended.set())
        while not ended.wait(_POLL_SECONDS) and not self._cancelled.is_set() and self._client.status == "running":
            pass
        if self._cancelled.is_set():
            future.cancel()
            raise CancelledError
        if future.cancelled() or not future.done():
            raise ProgramError("the connection to the Dask scheduler was lost, or it cancelled an evaluation")
        try:
            return future.result()
        except KilledWorker:
            return Failure(Path(f"{label}-*"), "each worker that ran the program died", [])

    def cancel(self) -> None:
        """Ends this run's programs on all workers."""
        self._cancelled.set()
        if self._client.status == "running":
            with suppress(OSError):
                self._client.run(_end, self._run_name, on_error="ignore")


def _identity(program: Program) -> Program:
    return program


def _run(program: Program, run_name: str, x: Array, label: str, habits: Habits) -> Success | Failure:
    with _lock:
        if run_name not in _launchers:
            _launchers[run_name] = Launcher()
        launcher = _launchers[run_name]
    if launcher is None:
        raise CancelledError
    return program.run(launcher, x, label, habits)


def _end(run_name: str) -> None:
    with _lock:
        launcher, _launchers[run_name] = _launchers.get(run_name), None
    if launcher:
        launcher.cancel()
        launcher.close()
