"""An evaluator on its way to another process."""

from __future__ import annotations

import pickle
from collections.abc import Callable
from typing import Any

from rtrdfo._types import Array
from rtrdfo.run.execute.evaluator import Evaluation, Evaluator


class PickledEvaluator:
    """It is unpacked by its first evaluation, so that a failure to do so comes back as an error and kills no worker.

    It also hides the evaluator from Dask, which would look through it for futures and collections.
    """

    def __init__(self, evaluate: Evaluator, dumps: Callable[[Any], Any]) -> None:
        self._evaluate: Evaluator | None = None
        try:
            self._pickled = bytes(dumps(evaluate))
        except Exception as error:
            raise TypeError(
                f"workers: the functions or args cannot be sent to another process ({error}); "
                "define them at the top level of a module, or pass a ThreadPoolExecutor instead"
            ) from error

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_evaluate": None}

    def evaluate(self, x: Array, on_start: Callable[[], object] | None = None) -> Evaluation:
        if self._evaluate is None:
            self._evaluate = self._unpack()
        if on_start:
            on_start()
        return self._evaluate(x.copy())  # what Dask delivers can be read-only

    def _unpack(self) -> Evaluator:
        try:
            return pickle.loads(self._pickled)
        except Exception as error:
            raise TypeError(
                f"workers: a worker cannot load the functions or args ({type(error).__name__}: {error}); move them, "
                "and what they use, to a module that the workers can import, or pass a ThreadPoolExecutor instead"
            ) from error
