"""A record as rows of bytes, the form in which journals and pickles hold it.

Format 1. A row is a list of little-endian doubles:

    evaluations   batch, place, fun, maxcv, seconds, fingerprint, then the nonlinear constraints' values
    points        the evaluation's row, then its point
    plans         batch, maxfev, width, fresh
    iterations    batch, nfev, fun, maxcv, radius, dim, fullness, bound, ratio
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from rtrdfo._types import Array
from rtrdfo.run.engine.record import ENTRY, Best, Plan, Record
from rtrdfo.search.protocol import Iteration

Tables: TypeAlias = dict[str, list[bytes]]

ITERATION_FIELDS = ("nfev", "fun", "maxcv", "radius", "dim", "fullness", "bound", "ratio")


def outline(record: Record) -> dict[str, Any]:
    """What the tables do not say. Their lengths are there to reveal one that has lost its last rows."""
    return {
        "evaluations": len(record),
        "points": len(record.pinned),
        "plans": len(record.plans),
        "iterations": len(record.iterations),
        "best": record.best.row if record.best else None,
        "sizes": record.sizes,
    }


def encode(record: Record, skip: Mapping[str, Any]) -> Tables:
    """The rows of each table, without as many of its first ones as `skip` says."""
    evaluations = []
    for row in range(skip.get("evaluations", 0), len(record)):
        entry = bytes(record.entries[ENTRY.size * row : ENTRY.size * (row + 1)])
        evaluations.append(entry + pack(record.constraints[row]) if row in record.constraints else entry)
    return {
        "evaluations": evaluations,
        "points": [pack([row], x) for row, x in record.pinned[skip.get("points") :]],
        "plans": [pack(plan) for plan in record.plans[skip.get("plans") :]],
        "iterations": [
            pack([batch], [getattr(iteration, field) for field in ITERATION_FIELDS])
            for batch, iteration in record.iterations[skip.get("iterations") :]
        ],
    }


def decode(n: int, ctol: float, shape: Mapping[str, Any], tables: Tables, best_point: bytes) -> Record:
    """The record with that outline. Raises LookupError, TypeError or ValueError if the parts do not fit."""
    record = Record(n, ctol)
    for row, data in enumerate(tables["evaluations"]):
        record.entries += data[: ENTRY.size]
        if len(data) > ENTRY.size:
            record.constraints[row] = _unpack(data[ENTRY.size :])
    for numbers in map(_unpack, tables["points"]):
        record.pinned.append((int(numbers[0]), numbers[1:].reshape(n)))
        record.keep(*record.pinned[-1])
    for batch, maxfev, width, fresh in map(_unpack, tables["plans"]):
        record.plans.append(Plan(int(batch), int(maxfev), int(width), bool(fresh)))
    for numbers in map(_unpack, tables["iterations"]):
        batch, nfev, fun, maxcv, radius, dim, *rest = numbers.tolist()
        record.iterations.append((int(batch), Iteration(int(nfev), fun, maxcv, radius, int(dim), *rest)))
    record.sizes = shape["sizes"]
    if shape["best"] is not None and (rank := record.rank(*record[shape["best"]][:4])):
        record.best = Best(rank, shape["best"], _unpack(best_point).reshape(n))
    if outline(record) != shape:
        raise ValueError("some rows are missing")
    return record


def pack(*parts: ArrayLike) -> bytes:
    return b"".join(np.asarray(part, "<f8").tobytes() for part in parts)


def _unpack(data: bytes) -> Array:
    return np.frombuffer(data, "<f8").astype(float)
