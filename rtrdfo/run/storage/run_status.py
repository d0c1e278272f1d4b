"""Where the run in a checkpoint stands, read without its function and without disturbing it."""

from __future__ import annotations

import os
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rtrdfo._types import Array
from rtrdfo.run.engine.answer import find_answer
from rtrdfo.run.engine.ending import judge
from rtrdfo.run.engine.history import History
from rtrdfo.run.problem.settings import UNLIMITED
from rtrdfo.run.status import Status
from rtrdfo.run.storage.journal import as_path, decode_tables, whole_history
from rtrdfo.run.storage.locks import has_writer
from rtrdfo.run.storage.store import CheckpointError, Store


@dataclass(frozen=True)
class RunStatus:
    history: History
    status: Status  # RUNNING for any run that has not ended, whether or not a process is working on it
    detail: str  # the search's own clause on its end
    x: Array | None  # the point that the run would report, unless every evaluation failed
    is_feasible: bool
    estimate: float | None  # of the objective at x, under noise and in the user's sign
    noise: float
    has_converged: bool  # a descent has, and the rest of the run is restarts
    maxfev: int | None  # None where there is no limit
    out: int  # points whose values are awaited, as far as the checkpoint keeps them
    is_alive: bool | None  # whether a process has the checkpoint open; None on a file system without locks
    written: float  # when the file last changed, in seconds of the epoch

    @property
    def nfev(self) -> int:
        return int(np.count_nonzero(~self.history.warm))


def read_run_status(path: str | os.PathLike[str]) -> RunStatus:
    file: Path = as_path(path)
    is_alive = has_writer(file)  # before reading, or a run that ends in between would pass for one that was killed
    with closing(Store(file, write=False)) as store:
        tables = store.read()
        if tables is None:
            raise CheckpointError(f"checkpoint {path} is still empty")
        record, header, out = decode_tables(store, tables)
    history, verdict = whole_history(record), record.verdict
    maxfev = verdict.maxfev if verdict else record.plans[-1].maxfev if record.plans else UNLIMITED
    answer = find_answer(record, record.ranges(), bool(header["problem"].get("noisy")))
    x, is_feasible = (answer.x, answer.is_feasible) if answer else (None, False)
    is_estimate = is_feasible and verdict and verdict.estimate and x is verdict.estimate[0]
    estimate = record.subject.goal.sign * answer.fun if answer and is_estimate else None
    is_spent = bool(np.count_nonzero(~history.warm) >= maxfev)
    modes = (bool(header["problem"].get(name)) for name in ("noisy", "asynchronous"))
    return RunStatus(
        history=history,
        status=judge(record, record.halt, verdict.batch if verdict else 0, is_spent, is_feasible, *modes),
        detail=verdict.stop.detail if verdict and verdict.stop else "",
        x=x,
        is_feasible=is_feasible,
        estimate=estimate,
        noise=verdict.noise if verdict else 0.0,
        has_converged=bool(verdict and verdict.converged),
        maxfev=None if maxfev >= UNLIMITED else maxfev,
        out=len(out),
        is_alive=is_alive,
        written=file.stat().st_mtime,
    )
