"""Saves a run's record as it grows, and reads it back.

Format 1. The table `notes` has three rows: the problem and the seed as JSON, the record's outline as JSON, and the
best point. The other tables are those of `encoding`.
"""

from __future__ import annotations

import json
import os
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from rtrdfo._warn import warn
from rtrdfo.run.engine.history import History
from rtrdfo.run.engine.record import WARM, Record
from rtrdfo.run.problem.settings import Settings
from rtrdfo.run.storage.encoding import Tables, decode, encode, outline, pack
from rtrdfo.run.storage.identity import identify, identify_args
from rtrdfo.run.storage.store import CheckpointError, Store

HEADER, OUTLINE, BEST_POINT = range(3)  # the rows of `notes`
# Waiting for the disk can take 20 ms a value. It is skipped while the whole journal is this cheap to make again.
CHEAP_RUN, CHEAP_EVALUATION = 60.0, 0.5  # seconds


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
            self._open(settings)
        except BaseException:
            self._store.close()
            raise
        self.seed: int = self._header["seed"]
        self._saved = outline(self.record)
        self._is_timed = False  # the record's seconds say what its values cost

    def check_objective(self, name: str, args: tuple[Any, ...], code: dict[str, str] | None = None) -> None:
        """A function cannot be compared with the one that gave the values, but its name, arguments and code can."""
        objective: dict[str, Any] = {"name": name, "args": identify_args(args), "code": code or {}}
        recorded = self._header.get("objective")
        if recorded is None:
            # Values that were told have taken an unknown time, which the record's seconds do not show.
            self._header |= {"objective": objective, "timed": bool(np.all(self.record.column("place") == WARM))}
            with self._store.writing():
                self._store.put("notes", HEADER, [_to_json(self._header)])
        self._is_timed = self._header.get("timed", False)
        if recorded is None:
            return
        if recorded["args"] != objective["args"]:
            raise self._mismatch(["args"])
        advice = "if it gives other values, stop and give another path"
        if recorded["name"] != name:
            warn(f"checkpoint {self.path} holds values of {recorded['name']}, and is resumed with {name}; {advice}")
        elif any(recorded["code"].get(python, digest) != digest for python, digest in objective["code"].items()):
            warn(f"the code of {name} has changed since checkpoint {self.path} was begun; {advice}")

    def save(self, record: Record) -> None:
        """Write whatever is new, in one transaction."""
        shape, saved, store = outline(record), self._saved, self._store
        if shape == saved:
            return
        with store.writing(sync=not self._is_cheap(record)):
            for table, rows in encode(record, saved).items():
                store.put(table, saved[table], rows)
                store.cut(table, shape[table])
            store.put("notes", OUTLINE, [_to_json(shape)])
            if record.best and shape["best"] != saved["best"]:
                store.put("notes", BEST_POINT, [pack(record.best.x)])
        self._saved = shape

    def rewind(self, record: Record) -> None:
        """Note that a replay has dropped the last plans and iterations, so that their successors overwrite them."""
        for table, rows in (("plans", record.plans), ("iterations", record.iterations)):
            self._saved[table] = min(self._saved[table], len(rows))

    def close(self) -> None:
        self._store.close()

    def _is_cheap(self, record: Record) -> bool:
        if not (self._is_timed and len(record)):
            return False
        return record[len(record) - 1].seconds < min(CHEAP_RUN, CHEAP_EVALUATION * len(record))

    def _open(self, settings: Settings) -> None:
        store = self._store
        if tables := store.read():
            self._header, self.record = _decode(store, tables)
            if len(self.record):
                self._check_problem(settings)
                return
        # A run that failed before its first value has nothing to lose, and must not block the corrected call.
        self._header = {"problem": identify(settings), "seed": settings.seed}
        self.record = Record(settings.problem.x0.size, settings.options.ctol)
        with store.writing():
            if not tables:
                store.create()
            for table in encode(self.record, {}):
                store.cut(table, 0)
            store.put("notes", HEADER, [_to_json(self._header), _to_json(outline(self.record)), b""])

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


def _decode(store: Store, tables: Tables) -> tuple[dict[str, Any], Record]:
    try:
        notes = tables["notes"]
        header = json.loads(notes[HEADER])
        n, ctol = header["problem"]["number of variables"], header["problem"]["ctol"]
        return header, decode(n, ctol, json.loads(notes[OUTLINE]), tables, notes[BEST_POINT])
    except (LookupError, TypeError, ValueError) as error:
        raise store.damaged("its rows are incomplete or do not fit together") from error


def _to_json(value: dict[str, Any]) -> bytes:
    return json.dumps(value).encode()


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"checkpoint: expected a path, got {path!r:.80}")
    return Path(path).expanduser()
