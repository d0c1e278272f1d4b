"""Gets the sound rows back from a damaged journal."""

from __future__ import annotations

import json
import mmap
import os
from collections import defaultdict
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rtrdfo._types import Array
from rtrdfo.run.engine.history import History
from rtrdfo.run.engine.record import Record, fingerprint
from rtrdfo.run.problem.ranges import Form
from rtrdfo.run.storage import encoding, format1
from rtrdfo.run.storage.encoding import BEST_POINT, BOUNDS, FORM, HEADER, unpack
from rtrdfo.run.storage.journal import Journal, as_path, whole_history
from rtrdfo.run.storage.pages import loose_rows
from rtrdfo.run.storage.store import TABLES, CheckpointError, Store, checksum

LEAST_FINGERPRINT = 2.0**24  # only one in 500 million is smaller, and the sixth number of no other row is as large


class Remains(NamedTuple):
    record: Record  # the sound evaluations, numbered anew and still without points
    header: dict[str, Any]
    points: list[Array]  # all that were found


def recover(path: str | os.PathLike[str], to: str | os.PathLike[str] | None = None) -> History:
    """Every evaluation in a checkpoint whose checksum holds. The file's contents are left as they are.

    With `to`, a new checkpoint is written there, from which the run's own call goes on.
    """
    source, target = as_path(path), None if to is None else as_path(to)
    if target and target.exists():
        raise CheckpointError(f"{target} exists already; give a new path for what is recovered")
    found = _scan(source)
    try:
        record, header, points = _remains_1(found["format 1"]) if not found["evaluations"] else _remains_2(found)
    except (LookupError, TypeError, ValueError) as error:
        raise CheckpointError(
            f"checkpoint {source}: nothing can be recovered, since it has no sound evaluation, or no sound "
            "description of its problem"
        ) from error
    _match_points(record, points)
    if target:
        with closing(Journal(target)) as journal:
            journal.write_whole(record, header)
    return whole_history(record)


def _scan(path: Path) -> dict[str, list[tuple[int, bytes]]]:
    """The sound rows of each table. Those of format 1 do not tell their table."""
    if not path.is_file():
        raise CheckpointError(f"checkpoint {path}: the file does not exist")
    with suppress(CheckpointError), closing(Store(path, write=False)) as store:
        store.read()  # lets SQLite undo a write that was cut short
    found: dict[str, list[tuple[int, bytes]]] = defaultdict(list)
    if path.stat().st_size:
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            for number, data, check in loose_rows(content):
                for version, table in (*((2, table) for table in TABLES[2]), (1, "format 1")):
                    if checksum(version, table, number, data) == check:
                        found[table].append((number, data))
                        break
    return found


def _remains_2(found: dict[str, list[tuple[int, bytes]]]) -> Remains:
    spares = dict(found["spares"])
    notes = {-1 - number: data for number, data in spares.items() if number < 0} | dict(found["notes"])
    header = json.loads(notes[HEADER])
    record = Record(encoding.decode_subject(header.pop("subject"), notes.get(BOUNDS, b"")))
    record.form = encoding.decode_form(notes[FORM]) if FORM in notes else Form()
    evaluations = sorted(dict(found["evaluations"]).items())
    for _, data in evaluations:
        encoding.decode_evaluation(record, data)
    if FORM not in notes and record.vectors:
        raise LookupError("the outputs have lost their names")
    for _, data in sorted(dict(found["iterations"]).items()):
        encoding.decode_iteration(record, data)
    if evaluations[-1][0] == len(record) - 1:  # only the last rows are lost, so that the run can go on exactly
        record.plans = [encoding.decode_plan(data) for _, data in sorted(dict(found["plans"]).items())]
    # Differences name their bases by the old numbers.
    stored = record.points
    stored.data = spares | {evaluations[row][0]: data for row, data in stored.data.items()}
    points = [x for number, _ in evaluations if (x := stored.get(number)) is not None]
    stored.data = {}
    return Remains(record, header, [*points, unpack(notes.get(BEST_POINT, b""))])


def _remains_1(rows: list[tuple[int, bytes]]) -> Remains:
    """The tables are told apart by what their rows look like."""
    texts = {number: json.loads(data) for number, data in rows if data.startswith(b'{"') and data.isascii()}
    record, points, evaluations = Record(format1.subject_of(texts[0])), [], {}
    for number, data in rows:
        numbers = unpack(data) if len(data) % 8 == 0 and not data.startswith(b'{"') else np.empty(0)
        points += [numbers, numbers[1:]]
        whole = numbers[[0, 1, 5]] if numbers.size >= format1.FIELDS else np.zeros(3)
        if whole[2] >= LEAST_FINGERPRINT and (whole == np.floor(whole)).all():
            evaluations[number] = data
    for _, data in sorted(evaluations.items()):
        format1.decode_evaluation(record, data)
    if not len(record):
        raise LookupError("no evaluation")
    if 1 in texts:
        record.form = Form(texts[1]["sizes"] and tuple(texts[1]["sizes"]))
    elif record.vectors:
        record.form = Form((max(constraints.size for constraints, _ in record.vectors.values()),))
    return Remains(record, texts[0], points)


def _match_points(record: Record, points: list[Array]) -> None:
    """By their fingerprints, so that no value gets a point that is not its own. The best is one that gets a point."""
    known = {fingerprint(x): x for x in points if x.size == record.n}
    ranges = record.ranges()
    for row in range(len(record)):
        if (x := known.get(record[row].fingerprint)) is not None:
            record.restore(row, x)
            record.consider(row, x, ranges)
