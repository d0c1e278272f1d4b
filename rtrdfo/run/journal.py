"""Saves a run's record as it grows, and reads it back.

Format 1. The table `notes` has three rows: the problem and the seed as JSON, the state as JSON, and the best point.
A row of any other table is a list of little-endian doubles:

    evaluations   batch, place, fun, maxcv, seconds, fingerprint, then the nonlinear constraints' values
    points        the evaluation's row, then its point
    plans         batch, maxfev, width, fresh
    iterations    batch, nfev, fun, maxcv, radius, dim, fullness, bound, ratio
"""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rtrdfo._types import Array
from rtrdfo.run.history import History
from rtrdfo.run.identity import identify, identify_args
from rtrdfo.run.record import FIELDS, Best, Plan, Record
from rtrdfo.run.settings import Settings
from rtrdfo.run.store import CheckpointError, Store
from rtrdfo.run.warn import warn
from rtrdfo.search.protocol import Iteration

HEADER, STATE, BEST_POINT = range(3)  # the rows of `notes`


def read_history(path: str | os.PathLike[str]) -> History:
    """The history in a checkpoint, which may belong to a run that is still going.

    It has every point for up to 32 variables. For more it has the best point and those that came from elsewhere.
    """
    with closing(Store(_as_path(path), write=False)) as store:
        tables = store.read()
        if tables is None:
            raise CheckpointError(f"checkpoint {path} is still empty")
        return _decode(store, tables)[1].history()


class Journal:
    """The one writer of a checkpoint. `record` and `seed` are those of the run that it holds."""

    def __init__(self, path: str | os.PathLike[str], settings: Settings) -> None:
        self.path = _as_path(path)
        self._store = Store(self.path, write=True)
        try:
            if tables := self._store.read():
                self._header, self.record = _decode(self._store, tables)
                self._check_problem(settings)
            else:
                self._header = {"problem": identify(settings), "seed": settings.seed}
                self.record = Record(settings.problem.x0.size, settings.options.ctol)
                with self._store.writing():
                    self._store.create()
                    self._store.put("notes", HEADER, [_to_json(self._header), _to_json(_state(self.record)), b""])
        except BaseException:
            self._store.close()
            raise
        self.seed: int = self._header["seed"]
        self._saved = _state(self.record)

    def check_objective(self, name: str, args: tuple[Any, ...]) -> None:
        """A function cannot be compared with the one that gave the values, but its name and arguments can."""
        objective = {"name": name, "args": identify_args(args)}
        recorded = self._header.get("objective")
        if recorded is None or not len(self.record):
            self._header["objective"] = objective
            with self._store.writing():
                self._store.put("notes", HEADER, [_to_json(self._header)])
        elif recorded["args"] != objective["args"]:
            raise self._mismatch(["args"])
        elif recorded["name"] != name:
            warn(f"checkpoint {self.path} holds values of {recorded['name']}, and is resumed with {name}")

    def save(self, record: Record) -> None:
        """Write whatever is new, in one transaction."""
        state, saved, store = _state(record), self._saved, self._store
        if state == saved:
            return
        with store.writing():
            for table, rows in _encode(record, saved):
                store.put(table, saved[table], rows)
                store.cut(table, state[table])
            store.put("notes", STATE, [_to_json(state)])
            if record.best and state["best"] != saved["best"]:
                store.put("notes", BEST_POINT, [_pack(record.best.x)])
        self._saved = state

    def rewind(self, record: Record) -> None:
        """Note that a replay has dropped the last plans and iterations, so that their successors overwrite them."""
        for table, rows in (("plans", record.plans), ("iterations", record.iterations)):
            self._saved[table] = min(self._saved[table], len(rows))

    def close(self) -> None:
        self._store.close()

    def _check_problem(self, settings: Settings) -> None:
        problem = identify(settings)
        differences = [key for key, value in self._header["problem"].items() if problem.get(key) != value]
        if not settings.seed_was_drawn and settings.seed != self._header["seed"]:
            differences.append(f"seed (it has {self._header['seed']})")
        if differences:
            raise self._mismatch(differences)

    def _mismatch(self, differences: list[str]) -> CheckpointError:
        return CheckpointError(
            f"checkpoint {self.path} belongs to another problem, which differs in {', '.join(differences)}; "
            "repeat the original call to resume it, or give another path"
        )


def _state(record: Record) -> dict[str, Any]:
    """The lengths also reveal a table that has lost its last rows."""
    return {
        "evaluations": len(record),
        "points": len(record.pinned),
        "plans": len(record.plans),
        "iterations": len(record.iterations),
        "best": record.best.row if record.best else None,
        "sizes": record.sizes,
    }


def _encode(record: Record, saved: dict[str, Any]) -> Iterator[tuple[str, Iterable[bytes]]]:
    rows = range(saved["evaluations"], len(record))
    yield "evaluations", (_pack(record[row], record.constraints.get(row, ())) for row in rows)
    yield "points", (_pack([row], x) for row, x in record.pinned[saved["points"] :])
    yield "plans", (_pack(plan) for plan in record.plans[saved["plans"] :])
    yield "iterations", (_pack([batch], iteration) for batch, iteration in record.iterations[saved["iterations"] :])


def _decode(store: Store, tables: dict[str, list[bytes]]) -> tuple[dict[str, Any], Record]:
    try:
        notes = tables.pop("notes")
        header, state = json.loads(notes[HEADER]), json.loads(notes[STATE])
        record = Record(header["problem"]["number of variables"], header["problem"]["ctol"])
        _fill(record, {table: [_unpack(data) for data in rows] for table, rows in tables.items()})
        record.sizes = state["sizes"]
        if state["best"] is not None:
            rank = record.rank(*record[state["best"]][:4])
            record.best = rank and Best(rank, state["best"], _unpack(notes[BEST_POINT]).reshape(record.n))
    except (LookupError, TypeError, ValueError) as error:
        raise store.damaged("its rows cannot be read") from error
    if _state(record) != state:
        raise store.damaged("some of its rows are missing")
    return header, record


def _fill(record: Record, tables: dict[str, list[Array]]) -> None:
    for row, numbers in enumerate(tables["evaluations"]):
        record.numbers.fromlist(numbers[:FIELDS].tolist())
        if numbers.size > FIELDS:
            record.constraints[row] = numbers[FIELDS:]
    record.pinned = [(int(numbers[0]), numbers[1:].reshape(record.n)) for numbers in tables["points"]]
    for batch, maxfev, width, fresh in tables["plans"]:
        record.plans.append(Plan(int(batch), int(maxfev), int(width), bool(fresh)))
    for numbers in tables["iterations"]:
        batch, nfev, fun, maxcv, radius, dim, *rest = numbers.tolist()
        record.iterations.append((int(batch), Iteration(int(nfev), fun, maxcv, radius, int(dim), *rest)))


def _pack(*parts: ArrayLike) -> bytes:
    return b"".join(np.asarray(part, "<f8").tobytes() for part in parts)


def _unpack(data: bytes) -> Array:
    return np.frombuffer(data, "<f8").astype(float)


def _to_json(value: dict[str, Any]) -> bytes:
    return json.dumps(value).encode()


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"checkpoint: expected a path, got {path!r:.80}")
    return Path(path).expanduser()
