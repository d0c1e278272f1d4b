"""Reads format 1, which release 0.1.0 wrote. Above 32 variables it has the search's points only as fingerprints.

A row is a list of little-endian doubles:

    evaluations   batch, place, fun, maxcv, seconds, fingerprint, then the nonlinear constraints' values
    points        the evaluation's row, then its point
    plans         batch, maxfev, width, fresh
    iterations    as in format 2

A journal's `notes` are a header as JSON, an outline as JSON, and the best point. A pickle has the last two.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

from rtrdfo.run.engine.record import ENTRY, Plan, Record, Subject
from rtrdfo.run.problem.ranges import Form
from rtrdfo.run.problem.values import NO_VALUES
from rtrdfo.run.storage.encoding import Tables, decode_iteration, unpack

TABLES = ("notes", "evaluations", "points", "plans", "iterations")
FIELDS = 6  # of an evaluation, before its constraint values


def decode_journal(tables: Tables) -> tuple[Record, dict[str, Any]]:
    header, outline, best_point = tables["notes"]
    plain = json.loads(header)
    return decode(subject_of(plain), json.loads(outline), tables, best_point), plain


def subject_of(header: Mapping[str, Any]) -> Subject:
    return Subject(header["problem"]["number of variables"], header["problem"]["ctol"])


def decode(subject: Subject, outline: Mapping[str, Any], tables: Tables, best_point: bytes) -> Record:
    """Raises LookupError, TypeError or ValueError if the parts do not fit."""
    if any(outline[table] != len(tables[table]) for table in TABLES[1:]):
        raise ValueError("some rows are missing")
    record = Record(subject)
    record.form = Form(outline["sizes"] and tuple(outline["sizes"]))
    for data in tables["evaluations"]:
        decode_evaluation(record, data)
    for numbers in map(unpack, tables["points"]):
        record.points.put(int(numbers[0]), numbers[1:].reshape(record.n))
    for batch, maxfev, width, fresh in map(unpack, tables["plans"]):
        offered = tuple(row for row in record.points.data if record[row].batch < batch) if fresh else ()
        record.plans.append(Plan(int(batch), int(maxfev), int(width), bool(fresh), offered))
    for data in tables["iterations"]:
        decode_iteration(record, data)
    record.unweighed = len(record)
    record.fill_window()
    if (row := outline["best"]) is not None:
        record.consider(row, x := unpack(best_point).reshape(record.n), record.ranges())
        record.restore(row, x)
    return record


def decode_evaluation(record: Record, data: bytes) -> None:
    """Append it to the record."""
    numbers = unpack(data)
    if numbers.size > FIELDS:
        record.vectors[len(record)] = numbers[FIELDS:], NO_VALUES
    record.entries += ENTRY.pack(*numbers[:FIELDS].reshape(FIELDS), numbers[0])
