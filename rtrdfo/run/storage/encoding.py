"""A record as tables of rows of bytes, the form in which journals and pickles hold it. This is format 2.

Numbers are little-endian doubles, unless said otherwise.

    notes         0, the header, and 1, the progress, as JSON; 2, the best point; 3, the point of a noisy run's
                  estimate; 4, the bounds; 5, the form of the vectors, as JSON; 6, in a fit, its last `FitJacobian`
    evaluations   in the order of arrival: an `Entry`; the counts of constraint values and of outputs, as 4 bytes each;
                  those values; and the point, as in `PointStore`, if it is known
    plans         batch, maxfev, width, fresh, and the rows that a fresh search was offered
    iterations    batch, nfev, fun, maxcv, radius, dim, fullness, bound, ratio; and in a fit its `JacobianRecord`
    pending       the batch, the place and the point of each that is out

Values are those that are minimized. JSON objects may gain keys without a new version.
"""

from __future__ import annotations

import io
import json
from collections.abc import Mapping
from struct import Struct
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from rtrdfo._loss import Loss
from rtrdfo._types import Array
from rtrdfo.run.engine.record import ENTRY, Plan, Record, Subject, Ticket, Verdict
from rtrdfo.run.problem.goal import Goal
from rtrdfo.run.problem.outputs import Layout, Slot
from rtrdfo.run.problem.ranges import Form
from rtrdfo.run.problem.space import Space
from rtrdfo.run.problem.values import NO_VALUES
from rtrdfo.run.status import Status
from rtrdfo.search.protocol import WAYS, FitJacobian, Iteration, JacobianRecord, Reason, Stop

Tables: TypeAlias = dict[str, list[bytes]]
Pending: TypeAlias = dict[Ticket, Array | None]

FORMAT = 2
HEADER, PROGRESS, BEST_POINT, ESTIMATE, BOUNDS, FORM, JACOBIAN = range(7)  # the rows of `notes`
ITERATION_FIELDS = ("nfev", "fun", "maxcv", "radius", "dim", "fullness", "bound", "ratio")
SPARSE_PARTS = ("data", "indices", "indptr", "shape")
COUNTS = Struct("<2I")


def encode(record: Record, header: Mapping[str, Any], out: Pending) -> Tables:
    """`header` is what the caller wants kept beside the subject."""
    return {
        "notes": [
            encode_header(record.subject, header),
            to_json(progress(record)),
            pack(record.best.x) if record.best else b"",
            pack(record.verdict.estimate[0]) if record.verdict and record.verdict.estimate else b"",
            pack(*record.subject.bounds or ()),
            encode_form(record.form),
            *([encode_jacobian(record.jacobian)] if record.jacobian else []),
        ],
        "evaluations": [encode_evaluation(record, row) for row in range(len(record))],
        "plans": list(map(encode_plan, record.plans)),
        "iterations": [encode_iteration(record, number) for number in range(len(record.iterations))],
        "pending": [pack(ticket, x) for ticket, x in out.items() if x is not None],
    }


def decode(tables: Tables) -> tuple[Record, dict[str, Any], Pending]:
    """The inverse of `encode`. Raises LookupError, TypeError or ValueError if the parts do not fit."""
    notes = tables["notes"]
    header, shape = json.loads(notes[HEADER]), json.loads(notes[PROGRESS])
    record = Record(decode_subject(header.pop("subject"), notes[BOUNDS]))
    record.form = decode_form(notes[FORM])
    for data in tables["evaluations"]:
        decode_evaluation(record, data)
    if any(shape[table] != len(tables[table]) for table in ("evaluations", "plans", "iterations")):
        raise ValueError("some rows are missing")
    record.plans = list(map(decode_plan, tables["plans"]))
    for data in tables["iterations"]:
        decode_iteration(record, data)
    record.jacobian = decode_jacobian(notes[JACOBIAN]) if len(notes) > JACOBIAN else None
    record.weights = None if shape.get("weights") is None else np.array(shape["weights"], float)
    record.unweighed = shape.get("unweighed", 0)
    if shape["best"] is not None:
        record.consider(shape["best"], unpack(notes[BEST_POINT]).reshape(record.n), record.ranges())
    record.verdict = shape["verdict"] and _decode_verdict(shape["verdict"], notes[ESTIMATE], record.n)
    record.halt = Status[shape["halt"]] if shape.get("halt") else None
    record.fill_window()
    out: Pending = {(int(row[0]), int(row[1])): row[2:].reshape(record.n) for row in map(unpack, tables["pending"])}
    return record, header, out


def progress(record: Record) -> dict[str, Any]:
    """What the tables do not say. Their lengths are there to reveal one that has lost its last rows."""
    return {
        "evaluations": len(record),
        "plans": len(record.plans),
        "iterations": len(record.iterations),
        "best": record.best.row if record.best else None,
        "weights": None if record.weights is None else record.weights.tolist(),
        "unweighed": record.unweighed,
        "halt": None if record.halt is None else record.halt.name,
        "verdict": record.verdict and _encode_verdict(record.verdict),
    }


def encode_header(subject: Subject, header: Mapping[str, Any]) -> bytes:
    goal = subject.goal
    plain: dict[str, Any] = {
        "n": subject.n,
        "ctol": subject.ctol,
        "objective": goal.objective,
        "maximize": goal.maximize,
        "limits": {name: np.array(pair).tolist() for name, pair in goal.limits.items()},
        "names": subject.names,
        "constraint names": subject.constraint_names,
        "constraint limits": [np.array(pair).tolist() for pair in subject.constraint_limits],
    }
    if subject.space:
        plain["space"] = subject.space.describe()
    if goal.loss:
        plain["loss"] = goal.loss.name, goal.loss.scale
        plain["observed"] = subject.observed and {key: values.tolist() for key, values in subject.observed.items()}
    return to_json({**header, "subject": plain})


def decode_subject(plain: Mapping[str, Any], bounds: bytes) -> Subject:
    limits = {name: _as_pair(pair) for name, pair in plain["limits"].items()}
    return Subject(
        n=plain["n"],
        ctol=plain["ctol"],
        goal=Goal(plain["objective"], plain["maximize"], limits, Loss(*plain["loss"]) if "loss" in plain else None),
        names=plain["names"] and tuple(plain["names"]),
        constraint_names=plain["constraint names"] and tuple(plain["constraint names"]),
        bounds=_as_pair(unpack(bounds).reshape(2, plain["n"])) if bounds else None,
        constraint_limits=tuple(map(_as_pair, plain["constraint limits"])),
        observed={key: np.array(values, float) for key, values in (plain.get("observed") or {}).items()} or None,
        space=Space.restore(plain["space"]) if "space" in plain else None,
    )


def encode_form(form: Form) -> bytes:
    return to_json({"sizes": form.sizes, "outputs": form.layout.slots})


def decode_form(data: bytes) -> Form:
    plain = json.loads(data)
    slots = (Slot(name, tuple(shape), is_firm) for name, shape, is_firm in plain["outputs"])
    return Form(plain["sizes"] and tuple(plain["sizes"]), Layout(slots))


def encode_evaluation(record: Record, row: int) -> bytes:
    constraints, outputs = record.vectors.get(row, (NO_VALUES, NO_VALUES))
    entry, counts = record.entries[ENTRY.size * row : ENTRY.size * (row + 1)], (constraints.size, outputs.size)
    values = pack(constraints, outputs) if any(counts) else b""
    return b"".join([entry, COUNTS.pack(*counts), values, record.points.data.get(row, b"")])


def decode_evaluation(record: Record, data: bytes) -> None:
    """Append it to the record."""
    row, start = len(record), ENTRY.size + COUNTS.size
    constraints, outputs = np.frombuffer(data, "<u4", 2, ENTRY.size).tolist()
    if constraints or outputs:
        values = np.frombuffer(data, "<f8", constraints + outputs, start).astype(float)
        record.vectors[row] = values[:constraints], values[constraints:]
    if point := data[start + 8 * (constraints + outputs) :]:
        record.points.data[row] = point
    record.entries += data[: ENTRY.size]


def encode_plan(plan: Plan) -> bytes:
    return pack(plan[:-1], plan.offered)


def decode_plan(data: bytes) -> Plan:
    batch, maxfev, width, fresh, *offered = map(int, unpack(data))
    return Plan(batch, maxfev, width, bool(fresh), tuple(offered))


def encode_iteration(record: Record, number: int) -> bytes:
    (batch, iteration), jacobian_record = record.iterations[number], record.jacobian_records.get(number)
    fields = [WAYS.index(jacobian_record.way), *jacobian_record[1:]] if jacobian_record else []
    return pack([batch], [getattr(iteration, field) for field in ITERATION_FIELDS], fields)


def decode_iteration(record: Record, data: bytes) -> None:
    """Append it to the record."""
    batch, nfev, fun, maxcv, radius, dim, fullness, bound, ratio, *fields = unpack(data).tolist()
    if fields:
        record.jacobian_records[len(record.iterations)] = JacobianRecord(WAYS[int(fields[0])], *map(int, fields[1:]))
    record.iterations.append((int(batch), Iteration(int(nfev), fun, maxcv, radius, int(dim), fullness, bound, ratio)))


def encode_jacobian(jacobian: FitJacobian) -> bytes:
    """As NumPy's `savez` writes arrays. A sparse matrix is its data, indices, row starts and shape."""
    arrays: dict[str, Any] = {}
    for name, value in jacobian._asdict().items():
        if sparse.issparse(value):
            arrays |= {f"{name} {part}": getattr(value, part) for part in SPARSE_PARTS}
        elif value is not None:
            arrays[name] = value
    np.savez(file := io.BytesIO(), **arrays)
    return file.getvalue()


def decode_jacobian(data: bytes) -> FitJacobian:
    with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
        fields: dict[str, Any] = {name: arrays.get(name) for name in FitJacobian._fields}
        for name in fields:
            if f"{name} data" in arrays:
                *parts, shape = (arrays[f"{name} {part}"] for part in SPARSE_PARTS)
                fields[name] = sparse.csr_array(tuple(parts), shape=tuple(shape))
                fields[name].check_format()
    return FitJacobian(**fields)


def pack(*parts: ArrayLike) -> bytes:
    return b"".join(np.asarray(part, "<f8").tobytes() for part in parts)


def unpack(data: bytes) -> Array:
    return np.frombuffer(data, "<f8").astype(float)


def to_json(value: Mapping[str, Any]) -> bytes:
    return json.dumps(value).encode()


def _as_pair(pair: Any) -> tuple[Array, Array]:
    lower, upper = np.array(pair, float)
    return lower, upper


def _encode_verdict(verdict: Verdict) -> dict[str, Any]:
    stop = verdict.stop
    return {
        "batch": verdict.batch,
        "stop": stop and [stop.reason.name, stop.detail, bool(stop.wants_budget)],
        "converged": bool(verdict.converged),
        "noise": float(verdict.noise),
        "estimate": verdict.estimate and float(verdict.estimate[1]),
        "maxfev": verdict.maxfev,
        "terms": verdict.terms,
        "floor": verdict.floor,
    }


def _decode_verdict(plain: Mapping[str, Any], point: bytes, n: int) -> Verdict:
    stop = plain["stop"] and Stop(Reason[plain["stop"][0]], *plain["stop"][1:])
    estimate = None if plain["estimate"] is None else (unpack(point).reshape(n), plain["estimate"])
    terms = tuple(plain["terms"])
    facts = plain["converged"], plain["noise"], estimate, plain["maxfev"], terms, plain.get("floor")
    return Verdict(plain["batch"], stop, *facts)
