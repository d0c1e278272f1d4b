"""The kinds of `workers`, and the pool for each."""

from __future__ import annotations

import numbers
import os
import sys
from concurrent.futures import Executor
from typing import Any

from rtrdfo._checks import as_positive
from rtrdfo.run.execute.evaluator import Evaluator
from rtrdfo.run.execute.pool import DaskPool, Pool
from rtrdfo.run.execute.processes import ProcessPool


def check_workers(workers: Any) -> None:
    if workers is None or isinstance(workers, Executor) or _is_dask(workers, "client", "Client"):
        return
    if isinstance(workers, bool) or not isinstance(workers, numbers.Integral):
        raise TypeError(
            f"workers: expected an int, a concurrent.futures.Executor or a Dask Client, got {workers!r:.80}"
        )
    if int(workers) < 1 and workers != -1:
        raise ValueError(f"workers: must be at least 1, or -1 for every core, got {workers}")


def read_timeout(timeout: Any, workers: Any) -> float | None:
    if timeout is None:
        return None
    if not (workers is None or isinstance(workers, numbers.Integral)):
        raise ValueError("timeout: only rtrdfo's own processes can be ended, so give a number as workers")
    return as_positive("timeout", timeout, allow_infinite=True)


def open_pool(workers: Any, width: int | None, evaluate: Evaluator, timeout: float | None = None) -> Pool | None:
    """The pool for checked `workers`, or None if evaluations belong in the calling thread."""
    if _is_dask(workers, "client", "Client"):
        if not (size := width or _threads_of(workers)):
            raise ValueError("workers: the Dask cluster has no workers yet; give width=, or call wait_for_workers")
        return DaskPool(workers.get_executor(), size, evaluate)
    if _is_dask(workers, "cfexecutor", "ClientExecutor"):
        return DaskPool(workers, width or _threads_of(workers._client) or _size_of(workers), evaluate)
    if isinstance(workers, Executor):
        return Pool(workers, width or _size_of(workers), evaluate)
    return None if workers in (None, 1) and timeout is None else ProcessPool(int(workers or 1), evaluate, timeout)


def _size_of(executor: Executor) -> int:
    """The standard executors, loky's and mpi4py's keep their size under these names; the interface has none."""
    return getattr(executor, "_max_workers", None) or getattr(executor, "num_workers", None) or os.cpu_count() or 1


def _threads_of(client: Any) -> int:
    return sum(client.nthreads().values())


def _is_dask(workers: Any, module: str, kind: str) -> bool:
    loaded = sys.modules.get(f"distributed.{module}")  # whoever has such an object has imported it
    return loaded is not None and isinstance(workers, getattr(loaded, kind))
