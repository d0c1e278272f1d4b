"""Workers that belong to the caller: an executor, or a Dask cluster."""

from __future__ import annotations

import sys
from collections.abc import Callable
from concurrent.futures import Future, ProcessPoolExecutor
from multiprocessing.reduction import ForkingPickler
from typing import Any

from rtrdfo._types import Array
from rtrdfo.run.execute.evaluator import Evaluation, Evaluator
from rtrdfo.run.execute.pickled import PickledEvaluator


class Pool:
    """An executor of the caller's, which is left running."""

    deaths: tuple[type[Exception], ...] = ()  # what `collect` raises if the worker died, and the pool can go on
    blames_bystanders = False  # whether a death may have been the fault of another point that was under way

    def __init__(self, executor: Any, size: int, evaluate: Evaluator) -> None:
        self.size = size
        self._executor, self._evaluate = executor, evaluate
        self._dumps = _pickler_of(executor)
        self._futures: set[Future[Evaluation]] = set()

    def keep_alive(self) -> bool:
        """Called between waits. False once it is gone without having settled its futures."""
        return True

    def submit(self, x: Array) -> Future[Evaluation]:
        future = self._start(x)
        self._futures.add(future)
        return future

    def collect(self, future: Future[Evaluation]) -> Evaluation | None:
        """A finished evaluation, or None if it never began and is to be submitted again."""
        self._futures.discard(future)
        return future.result()

    def close(self) -> None:
        for future in self._futures:
            future.cancel()

    def _start(self, x: Array) -> Future[Evaluation]:
        if self._dumps:
            return self._executor.submit(PickledEvaluator.evaluate, PickledEvaluator(self._evaluate, self._dumps), x)
        return self._executor.submit(self._evaluate, x)


class DaskPool(Pool):
    """Dask itself runs a lost worker's points again. It counts each loss against all that the worker had."""

    blames_bystanders = True

    def __init__(self, executor: Any, size: int, evaluate: Evaluator) -> None:
        from distributed import KilledWorker
        from distributed.protocol.pickle import dumps

        self.deaths = (KilledWorker,)
        super().__init__(executor, size, evaluate)
        self._client, self._pickled = executor._client, PickledEvaluator(evaluate, dumps)
        self._shipped: Any = None
        self._had_workers = self._had_deaths = False

    def keep_alive(self) -> bool:
        """A cluster drops for good a worker that is absent 15 s after a death, also if it is only restarting again."""
        from distributed import LocalCluster, SpecCluster

        cluster = self._client.cluster
        if self._is_closed():
            return False
        if not isinstance(cluster, SpecCluster) or getattr(cluster, "_adaptive", None):
            return True
        self._had_workers |= bool(cluster.workers)
        if isinstance(cluster, LocalCluster):
            if len(cluster.workers) < len(cluster.worker_spec) and (self._had_deaths or not cluster.workers):
                cluster.scale(len(cluster.worker_spec))
            return True
        return bool(cluster.workers) or not self._had_workers  # to submit new jobs is for their owner to decide

    def collect(self, future: Future[Evaluation]) -> Evaluation | None:
        self._had_deaths |= isinstance(future.exception(), self.deaths)
        return super().collect(future)

    def close(self) -> None:
        if not self._is_closed():
            super().close()

    def _is_closed(self) -> bool:
        return self._client.status in ("closing", "closed")

    def _start(self, x: Array) -> Future[Evaluation]:
        # As a task's result, the function and its data travel once, and survive the loss of any worker.
        if self._shipped is None or self._shipped.status == "error":  # that task too can be blamed
            self._shipped = self._client.submit(_identity, self._pickled, **self._executor._kwargs | {"pure": False})
        # Dask would give equal points one shared value unless told that the function is not pure.
        return self._executor.submit(PickledEvaluator.evaluate, self._shipped, x, pure=False)


def _identity(pickled: PickledEvaluator) -> PickledEvaluator:
    return pickled


def _pickler_of(executor: Any) -> Callable[[Any], Any] | None:
    """The executor's own, if it is known: another could send by value what the workers set up for themselves."""
    if (loky := sys.modules.get("loky")) and isinstance(executor, loky.ProcessPoolExecutor):
        return loky.backend.reduction.dumps
    return ForkingPickler.dumps if isinstance(executor, ProcessPoolExecutor) else None
