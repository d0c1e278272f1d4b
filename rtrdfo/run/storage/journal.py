"""Saves a run's record as it grows, and reads it back.

The tables are those of `encoding`. One more, `spares`, has a copy of each row that others depend on, for `recover`:
of the point of evaluation k as number k, and of note k as number -1 - k.
"""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterable
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rtrdfo._types import Array
from rtrdfo._warn import warn
from rtrdfo.run.engine.history import History
from rtrdfo.run.engine.points import LARGE, base_of
from rtrdfo.run.engine.record import WARM, Record, Subject, Ticket
from rtrdfo.run.engine.replay import resume
from rtrdfo.run.engine.run import Run
from rtrdfo.run.problem.settings import Settings
from rtrdfo.run.storage import encoding, format1
from rtrdfo.run.storage.encoding import (
    BEST_POINT,
    BOUNDS,
    ESTIMATE,
    FORM,
    HEADER,
    JACOBIAN,
    PROGRESS,
    Pending,
    Tables,
    pack,
)
from rtrdfo.run.storage.identity import identify, identify_args, identify_data
from rtrdfo.run.storage.store import CheckpointError, Store

# Waiting for the disk can take 20 ms a value. It is skipped while the whole journal is this cheap to make again.
CHEAP_RUN, CHEAP_EVALUATION = 60.0, 0.5  # seconds
READ_MEMORY = 2**30  # bytes of points beyond which `read_history` maps them from a temporary file


def read_history(path: str | os.PathLike[str]) -> History:
    """The history in a checkpoint, which may belong to a run that is still going.

    It has every point for up to 5,000 variables, and for more the best one.
    """
    with closing(Store(as_path(path), write=False)) as store:
        tables = store.read()
        if tables is None:
            raise CheckpointError(f"checkpoint {path} is still empty")
        return whole_history(decode_tables(store, tables)[0])


def whole_history(record: Record) -> History:
    """With all the points that the record has, and not only those of its window."""
    if record.n > LARGE or len(record) <= record.window.room:
        return record.history(memory=READ_MEMORY)
    unknown, shape = np.full(record.n, np.nan), (len(record), record.n)
    rows = (unknown if (x := record.points.get(row)) is None else x for row in record.order().tolist())
    if 8 * len(record) * record.n <= READ_MEMORY:
        points: Array = np.fromiter(rows, np.dtype((float, record.n)), len(record))
        points.flags.writeable = False
        return record.history(points, READ_MEMORY)
    with tempfile.TemporaryFile() as file:
        file.writelines(x.tobytes() for x in rows)
        file.flush()
        return record.history(np.memmap(file, float, "r", shape=shape), READ_MEMORY)


def attach_journal(run: Run, path: str | os.PathLike[str]) -> Journal:
    """Take up the run that the file holds, if any, and write to it from now on."""
    journal = Journal(as_path(path))
    try:
        record, run.out = journal.open(run.settings)
        run.settings, run.checkpoint = replace(run.settings, seed=journal.seed), journal.path
        batches = [batch for batch, _ in run.out] + [record[len(record) - 1].arrival if len(record) else 0]
        resume(run, record, max(batches))
    except BaseException:
        journal.close()
        raise
    run.journal = journal
    return journal


class Journal:
    """The one writer of a checkpoint."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._store = Store(path, write=True)
        self._header: dict[str, Any] = {}
        self._is_timed = False  # the record's seconds say what its values cost
        self._is_current = False  # the file has the present format and header, so that saving can add to it
        self._saved: dict[str, Any] = {}  # the progress
        self._notes: dict[int, object] = {}  # what each of the other notes was made from
        self._last: dict[str, object] = {}  # the lists of plans and iterations that were saved from
        self._pending: set[Ticket] = set()
        self._spare = -1  # the last point that got one

    @property
    def seed(self) -> int:
        return int(self._header["seed"])

    def open(self, settings: Settings) -> tuple[Record, Pending]:
        """What the file holds of this problem. A file of an earlier format is rewritten at the first save."""
        if tables := self._store.read():
            record, self._header, out = decode_tables(self._store, tables)
            if len(record) or (out and not self._differences(settings)):
                if differences := self._differences(settings):
                    raise self._mismatch(differences)
                if (observed := record.subject.observed) and identify_data(observed) != identify_data(
                    settings.observed or observed
                ):
                    raise self._mismatch(["the observed data"])
                known = {name: value for name, value in vars(Subject.of(settings)).items() if value is not None}
                self._record, record.subject = record, replace(record.subject, **known)
                if self._store.format == encoding.FORMAT:
                    self._note_saved(record, out)
                return record, out
        # A run that failed before its first value has nothing to lose, and must not block the corrected call.
        self._header, self._record = (
            {"problem": identify(settings), "seed": settings.seed},
            Record(Subject.of(settings)),
        )
        return self._record, {}

    def write_whole(self, record: Record, header: dict[str, Any]) -> None:
        """Fill a new file."""
        self._store.read()
        self._header = header
        self.save(record, {})

    def check_objective(
        self, name: str, args: tuple[Any, ...], code: dict[str, str] | None, data: dict[str, Any] | None
    ) -> None:
        """A function cannot be compared with the one that gave the values, but its name, arguments and code can."""
        objective: dict[str, Any] = {"name": name, "args": identify_args(args), "code": code or {}}
        objective["data"] = {key: identify_data(value) for key, value in (data or {}).items()}
        recorded = self._header.get("objective")
        if recorded is None:
            # Values that were told have taken an unknown time, which the record's seconds do not show.
            self._header = self._header | {
                "objective": objective,
                "timed": bool(np.all(self._record.column("place") == WARM)),
            }
        self._is_timed = self._header.get("timed", False)
        if recorded is None:
            return
        if recorded["args"] != objective["args"]:
            raise self._mismatch(["args"])
        if changed := [
            key for key, was in recorded.get("data", {}).items() if was and was != objective["data"].get(key)
        ]:
            raise self._mismatch(changed)
        if "data" not in recorded:  # an earlier release began it
            self._header = self._header | {"objective": recorded | {"data": objective["data"]}}
        advice = "if it gives other values, stop and give another path"
        if recorded["name"] != name:
            warn(f"checkpoint {self.path} holds values of {recorded['name']}, and is resumed with {name}; {advice}")
        elif any(recorded["code"].get(python, digest) != digest for python, digest in objective["code"].items()):
            warn(f"the code of {name} has changed since checkpoint {self.path} was begun; {advice}")

    def save(self, record: Record, out: Pending) -> None:
        """Write whatever is new, in one transaction. After an error, the next call writes it again."""
        store, progress = self._store, encoding.progress(record)
        is_whole = not self._is_current
        saved = {} if is_whole else self._saved
        notes = self._changed_notes(record, is_whole)
        pending = {ticket: x for ticket, x in out.items() if x is not None}
        told, asked = self._pending - pending.keys(), pending.keys() - self._pending
        if progress == saved and not (notes or told or asked or record.revised):
            return
        with store.writing(sync=is_whole or not self._is_cheap(record)):
            if is_whole:
                store.create()
            store.put("notes", [(PROGRESS, encoding.to_json(progress)), *notes.items()])
            store.put("spares", [(-1 - note, data) for note, data in notes.items() if note in (HEADER, FORM)])
            spare = self._save_evaluations(record, saved.get("evaluations", 0))
            self._save_tail("plans", record.plans, saved, lambda number: encoding.encode_plan(record.plans[number]))
            self._save_tail("iterations", record.iterations, saved, partial(encoding.encode_iteration, record))
            store.remove("pending", map(_number, told))
            store.put("pending", [(_number(ticket), pack(ticket, pending[ticket])) for ticket in asked])
        self._note_saved(record, pending)
        self._spare, record.revised = spare, []

    def close(self) -> None:
        self._store.close()

    def _note_saved(self, record: Record, pending: Iterable[Ticket]) -> None:
        self._saved, self._pending = encoding.progress(record), set(pending)
        self._last = {"plans": record.plans, "iterations": record.iterations}
        self._notes, self._is_current = self._sources(record), True

    def _sources(self, record: Record) -> dict[int, Any]:
        estimate = record.verdict and record.verdict.estimate and record.verdict.estimate[0]
        return {
            HEADER: self._header,
            BEST_POINT: record.best,
            ESTIMATE: estimate,
            FORM: record.form,
            JACOBIAN: record.jacobian,
        }

    def _changed_notes(self, record: Record, is_whole: bool) -> dict[int, bytes]:
        """Each source is replaced when it changes, and never changed in place."""
        sources = self._sources(record)
        writers = {
            HEADER: lambda: encoding.encode_header(record.subject, self._header),
            BEST_POINT: lambda: pack(record.best.x) if record.best else b"",
            ESTIMATE: lambda: b"" if sources[ESTIMATE] is None else pack(sources[ESTIMATE]),
            FORM: lambda: encoding.encode_form(record.form),
        }
        if jacobian := record.jacobian:
            writers[JACOBIAN] = partial(encoding.encode_jacobian, jacobian)
        notes = {note: write() for note, write in writers.items() if is_whole or sources[note] is not self._notes[note]}
        return notes | ({BOUNDS: pack(*record.subject.bounds or ())} if is_whole else {})

    def _save_evaluations(self, record: Record, first: int) -> int:
        """Returns the last point that has a spare."""
        rows, points = (
            [*(row for row in record.revised if row < first), *range(first, len(record))],
            record.points.data,
        )
        self._store.put("evaluations", ((row, encoding.encode_evaluation(record, row)) for row in rows))
        bases = {base for row in rows if (base := base_of(points.get(row, b""))) is not None}
        if new := bases - {self._spare}:
            self._store.put("spares", ((base, points[base]) for base in new))
        return max(bases, default=self._spare)

    def _save_tail(self, table: str, rows: list[Any], saved: dict[str, Any], encode: Any) -> None:
        """A replay replaces the list, having dropped its last rows. Otherwise it only grows."""
        first = saved.get(table, 0) if rows is self._last.get(table) else 0
        if first < len(rows):
            self._store.put(table, ((number, encode(number)) for number in range(first, len(rows))))
        if len(rows) < saved.get(table, 0):
            self._store.cut(table, len(rows))

    def _is_cheap(self, record: Record) -> bool:
        if not (self._is_timed and len(record)):
            return False
        return record[len(record) - 1].seconds < min(CHEAP_RUN, CHEAP_EVALUATION * len(record))

    def _differences(self, settings: Settings) -> list[str]:
        problem, recorded = identify(settings), self._header["problem"]
        differences = [key for key in recorded | problem if problem.get(key) != recorded.get(key)]
        if named := [key for key in differences if key.startswith("the variable")]:
            differences = named[:5]  # the start and the bounds then differ as a matter of course
        if not settings.seed_was_drawn and settings.seed != self.seed:
            differences.append(f"seed (it has {self.seed})")
        return differences

    def _mismatch(self, differences: list[str]) -> CheckpointError:
        return CheckpointError(
            f"checkpoint {self.path} belongs to another problem, which differs in {', '.join(differences)}; "
            "repeat the original call to resume it, or give another path"
        )


def decode_tables(store: Store, tables: Tables) -> tuple[Record, dict[str, Any], Pending]:
    try:
        return (*format1.decode_journal(tables), {}) if store.format == 1 else encoding.decode(tables)
    except (LookupError, TypeError, ValueError) as error:
        raise store.damaged("its rows are incomplete or do not fit together") from error


def _number(ticket: Ticket) -> int:
    return ticket[0] << 32 | ticket[1]


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"checkpoint: expected a path, got {path!r:.80}")
    return Path(path).expanduser()
