"""The kinds of `workers`, behind one interface."""

from __future__ import annotations

import numbers
import os
import pickle
import signal
import sys
import threading
import time
from concurrent.futures import Executor, Future
from typing import Any

from rtrdfo._types import Array
from rtrdfo.run.execute.evaluator import Evaluation, Evaluator

ORPHAN_CHECK = 1.0  # seconds between a worker's checks that its parent still lives
THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def check_workers(workers: Any) -> None:
    if workers is None or isinstance(workers, Executor) or _is_dask_client(workers):
        return
    if isinstance(workers, bool) or not isinstance(workers, numbers.Integral):
        raise TypeError(
            f"workers: expected an int, a concurrent.futures.Executor or a Dask Client, got {workers!r:.80}"
        )
    if int(workers) < 1 and workers != -1:
        raise ValueError(f"workers: must be at least 1, or -1 for every core, got {workers}")


def open_pool(workers: Any, width: int | None, evaluate: Evaluator) -> Pool | None:
    """The pool for checked `workers`, or None if evaluations belong in the calling thread."""
    if isinstance(workers, Executor):
        # The standard executors, loky's and mpi4py's keep their size under these names; the interface has none.
        size = getattr(workers, "_max_workers", None) or getattr(workers, "num_workers", None) or os.cpu_count() or 1
        return Pool(workers, width or size, evaluate)
    if _is_dask_client(workers):
        return DaskPool(workers, width, evaluate)
    return None if workers in (None, 1) else ProcessPool(int(workers), evaluate)


class Pool:
    """An executor of the caller's, which is left running."""

    deaths: tuple[type[Exception], ...] = ()  # what `collect` raises for a point that keeps killing its worker

    def __init__(self, executor: Any, size: int, evaluate: Evaluator) -> None:
        self.size = size
        self._executor, self._evaluate = executor, evaluate
        self._futures: set[Future[Evaluation]] = set()

    def submit(self, x: Array, again: bool = False) -> Future[Evaluation]:
        future = self._start(x)
        self._futures.add(future)
        return future

    def collect(self, future: Future[Evaluation]) -> Evaluation | None:
        """A finished evaluation, or None if its point is to be submitted again."""
        self._futures.discard(future)
        return future.result()

    def close(self) -> None:
        for future in self._futures:
            future.cancel()

    def _start(self, x: Array) -> Future[Evaluation]:
        return self._executor.submit(self._evaluate, x)


class DaskPool(Pool):
    """Dask itself runs a lost worker's points again, and gives up on one that keeps killing workers."""

    def __init__(self, client: Any, width: int | None, evaluate: Evaluator) -> None:
        from distributed import KilledWorker

        self.deaths = (KilledWorker,)
        size = width or sum(client.nthreads().values())
        if not size:
            raise ValueError("workers: the Dask cluster has no workers yet; give width=, or call wait_for_workers")
        # Dask would give equal points one shared value unless told that the function is not pure.
        super().__init__(client.get_executor(pure=False), size, evaluate)
        # As a task's result, the function and its data travel once, and survive the loss of any worker.
        self._shipped = client.submit(_identity, _Sealed(evaluate), pure=False)

    def _start(self, x: Array) -> Future[Evaluation]:
        return self._executor.submit(_Sealed.evaluate, self._shipped, x)


class ProcessPool(Pool):
    """Processes of our own. Each has an executor to itself, so that one that crashes takes only its own point along."""

    def __init__(self, size: int, evaluate: Evaluator) -> None:
        import cloudpickle
        import loky
        from loky.process_executor import TerminatedWorkerError

        self.deaths = (TerminatedWorkerError,)
        super().__init__(None, loky.cpu_count() if size == -1 else size, evaluate)
        try:
            self._pickled = cloudpickle.dumps(evaluate)
        except Exception as error:
            raise TypeError(
                f"workers: the functions or args cannot be sent to another process ({error}); "
                "pass a ThreadPoolExecutor instead"
            ) from error
        self._idle: list[Any] = []
        self._busy: dict[Future[Evaluation], tuple[Any, bool]] = {}
        # Left alone, each process would start a BLAS thread for every core.
        is_limited = any(name in os.environ for name in THREAD_LIMITS)
        self._env = {} if is_limited else dict.fromkeys(THREAD_LIMITS, str(max(loky.cpu_count() // self.size, 1)))

    def submit(self, x: Array, again: bool = False) -> Future[Evaluation]:
        import loky

        while self._idle:
            executor = self._idle.pop()
            try:
                future = executor.submit(_evaluate_in_worker, x)
                break
            except loky.BrokenProcessPool:  # it was killed while idle
                executor.shutdown()
        else:
            executor = loky.ProcessPoolExecutor(1, initializer=_start_worker, initargs=(os.getpid(),), env=self._env)
            future = executor.submit(_evaluate_in_worker, x, self._pickled)
        self._busy[future] = executor, again
        return future

    def collect(self, future: Future[Evaluation]) -> Evaluation | None:
        executor, again = self._busy.pop(future)
        if isinstance(future.exception(), self.deaths):
            executor.shutdown()
            if not again:  # the cause may have lain elsewhere, such as a machine short of memory
                return None
        else:
            self._idle.append(executor)
        return future.result()

    def close(self) -> None:
        for executor, _ in self._busy.values():
            executor.shutdown(kill_workers=True)
        for executor in self._idle:
            executor.shutdown()


class _Sealed:
    """Hides an evaluator from Dask, which would otherwise look through it for futures and collections."""

    def __init__(self, evaluate: Evaluator) -> None:
        self._evaluate = evaluate

    def evaluate(self, x: Array) -> Evaluation:
        return self._evaluate(x.copy())  # what Dask delivers can be read-only


def _identity(value: _Sealed) -> _Sealed:
    return value


def _is_dask_client(workers: Any) -> bool:
    distributed = sys.modules.get("distributed")  # whoever has a client has imported it
    return distributed is not None and isinstance(workers, distributed.Client)


_worker_evaluator: Evaluator  # set only in a worker process, which serves one run


def _evaluate_in_worker(x: Array, pickled: bytes | None = None) -> Evaluation:
    global _worker_evaluator
    if pickled is not None:
        _worker_evaluator = pickle.loads(pickled)
    try:
        return _worker_evaluator(x)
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
    # Ctrl-C reaches the whole process group, and is the parent's to handle. SIG_IGN would pass on to subprocesses.
    signal.signal(signal.SIGINT, lambda *_: None)
    threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()


def _exit_with(parent: int) -> None:
    """A parent that is killed cannot shut its workers down."""
    while os.getppid() == parent:
        time.sleep(ORPHAN_CHECK)
    os._exit(1)
