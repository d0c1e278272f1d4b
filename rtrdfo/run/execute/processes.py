"""Worker processes of our own: the pool, and what happens in each of them."""

from __future__ import annotations

import os
import pickle
import signal
import sys
import tempfile
import threading
import time
import uuid
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from rtrdfo._reaper import Reaper, end_sessions
from rtrdfo._types import Array
from rtrdfo._warn import warn
from rtrdfo.run.execute.evaluator import FAILED, Evaluation, Evaluator
from rtrdfo.run.execute.pickled import PickledEvaluator
from rtrdfo.run.execute.pool import Pool

ORPHAN_CHECK = 1.0  # seconds between a worker's checks that its parent still lives
THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


class _Worker(NamedTuple):
    executor: Any
    pids: list[int]  # of its one process, unless that has gone already
    clock: Path | None  # where there is a timeout


class ProcessPool(Pool):
    """Each process has an executor to itself, so that one that crashes takes only its own point along.

    Each also leads a session, by which the programs that its objective runs can be found and ended.
    """

    def __init__(self, size: int, evaluate: Evaluator, timeout: float | None = None) -> None:
        import cloudpickle
        import loky
        from loky.process_executor import TerminatedWorkerError

        self.deaths = (TerminatedWorkerError,)
        super().__init__(None, loky.cpu_count() if size == -1 else size, evaluate)
        self._pickled = PickledEvaluator(evaluate, cloudpickle.dumps)
        self._idle: list[Any] = []
        self._busy: dict[Future[Evaluation], _Worker] = {}
        # Left alone, each process would start a BLAS thread for every core.
        is_limited = any(name in os.environ for name in THREAD_LIMITS)
        self._env = {} if is_limited else dict.fromkeys(THREAD_LIMITS, str(max(loky.cpu_count() // self.size, 1)))
        self._reaper, self._timeout = Reaper(), timeout
        self._clocks = None if timeout is None else tempfile.TemporaryDirectory(prefix="rtrdfo-")
        self._ended: set[Future[Evaluation]] = set()  # for running past the timeout

    def keep_alive(self) -> bool:
        """A worker touches a file as its evaluation begins, so that the time to start and import is not counted."""
        for future, worker in self._busy.items() if self._timeout else ():
            with suppress(FileNotFoundError):
                is_late = worker.clock and time.time() - worker.clock.stat().st_mtime > (self._timeout or 0.0)
                if is_late and not future.done() and future not in self._ended:
                    self._ended.add(future)
                    end_sessions(worker.pids)
        return True

    def submit(self, x: Array) -> Future[Evaluation]:
        import loky

        clock = Path(self._clocks.name, uuid.uuid4().hex) if self._clocks else None
        while self._idle:
            executor = self._idle.pop()
            try:
                future = executor.submit(_evaluate_in_worker, x, clock)
                break
            except loky.BrokenProcessPool:  # it was killed while idle
                executor.shutdown()
        else:
            executor = loky.ProcessPoolExecutor(1, initializer=_start_worker, initargs=(os.getpid(),), env=self._env)
            future = executor.submit(_evaluate_in_worker, x, clock, self._pickled)
        self._busy[future] = worker = _Worker(executor, list(executor._processes), clock)
        for pid in worker.pids:
            self._reaper.watch(pid)
        return future

    def collect(self, future: Future[Evaluation]) -> Evaluation | None:
        executor, pids, clock = self._busy[future]
        if clock:
            clock.unlink(missing_ok=True)
        has_died = isinstance(future.exception(), self.deaths)
        # loky replaces a process whose memory has grown by 300 MB. It measures that from the end of the first task,
        # which must be a real evaluation, so the replacement is of no use.
        is_replaced = future.exception() is None and future.result() is None
        if has_died:
            end_sessions(pids)
        if has_died or is_replaced or future in self._ended:
            executor.shutdown()
        else:
            self._idle.append(executor)
        del self._busy[future]
        for pid in pids:
            self._reaper.forget(pid)
        if future in self._ended and future.exception():
            warn(f"an evaluation ran past the timeout of {self._timeout:g} s, and counts as failed")
            return FAILED
        return future.result()

    def close(self) -> None:
        try:
            end_sessions([pid for worker in self._busy.values() for pid in worker.pids])
        finally:
            for worker in self._busy.values():
                worker.executor.shutdown(kill_workers=True)
            for executor in self._idle:
                executor.shutdown()
            self._reaper.close()
            if self._clocks:
                self._clocks.cleanup()


_pickled: PickledEvaluator | None = None  # set only in a worker process, which serves one run


def _evaluate_in_worker(x: Array, clock: Path | None, pickled: PickledEvaluator | None = None) -> Evaluation | None:
    """None from a process that was never given the pickled."""
    global _pickled
    _pickled = pickled or _pickled
    try:
        return _pickled.evaluate(x, clock.touch if clock else None) if _pickled else None
    except Exception as error:
        if _survives_pickling(error):
            raise
        # The parent would see only a broken pool. This way it gets the text and the traceback.
        raise RuntimeError(f"{type(error).__qualname__} in a worker process: {error}") from error


def _survives_pickling(error: Exception) -> bool:
    import cloudpickle

    try:
        pickle.loads(cloudpickle.dumps(error))
    except Exception:
        return False
    return True


def _start_worker(parent: int) -> None:
    if sys.platform != "win32":
        os.setsid()
    # An interrupt that is sent to the whole job is the parent's to handle. SIG_IGN would pass on to subprocesses.
    signal.signal(signal.SIGINT, lambda *_: None)
    threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()


def _exit_with(parent: int) -> None:
    """A parent that is killed cannot shut its workers down, and its reaper ends only those that are busy."""
    while os.getppid() == parent:
        time.sleep(ORPHAN_CHECK)
    os._exit(1)
