"""The named outputs of one call, as one vector."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import is_dataclass
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from rtrdfo._types import Array
from rtrdfo.run.problem.goal import Goal
from rtrdfo.run.problem.values import as_numbers, as_reals


class Slot(NamedTuple):
    """The place of one output in the vector."""

    name: str  # empty once another slot has taken its place
    shape: tuple[int, ...]
    is_firm: bool  # a failed evaluation, or a lone NaN, says little about the shape


class Layout:
    """Slots are only ever added at the end, so a vector that was packed earlier is the start of a later one."""

    def __init__(self, slots: Iterable[Slot] = ()) -> None:
        self.slots = tuple(slots)
        self.size = 0
        self.places: dict[str, tuple[Slot, slice]] = {}
        for slot in self.slots:
            start, self.size = self.size, self.size + math.prod(slot.shape)
            if slot.name:
                self.places[slot.name] = slot, slice(start, self.size)

    def fitted(self, source: str, outputs: Mapping[str, Array], has_failed: bool) -> Layout:
        """A layout with room for these outputs: this one, unless they are new."""
        slots = list(self.slots)
        for name, value in outputs.items():
            old = self.places[name][0] if name in self.places else None
            if old and old.is_firm and old.shape == value.shape:
                continue
            new = Slot(name, value.shape, not has_failed and not (value.size == 1 and math.isnan(value.item())))
            if old is None:
                slots.append(new)
            elif not new.is_firm or (old.is_firm and value.size == 1 == math.prod(old.shape)):
                continue
            elif old.is_firm:
                raise ValueError(f"{source}: the output {name!r} has shape {new.shape}, after {old.shape} earlier")
            elif old.shape == new.shape:
                slots[slots.index(old)] = new
            else:
                slots[slots.index(old)] = old._replace(name="")
                slots.append(new)
        return self if tuple(slots) == self.slots else Layout(slots)

    def pack(self, outputs: Mapping[str, Array]) -> Array:
        """What is absent or does not fit is NaN."""
        vector = np.full(self.size, np.nan)
        for name, value in outputs.items():
            place = self.places[name][1]
            if value.size == place.stop - place.start:
                vector[place] = value.ravel()
        return vector

    def unpack(self, values: Array) -> dict[str, Any]:
        """The outputs in one vector, or in each row of a table. A single number is a float."""
        leading = values.shape[:-1]
        outputs = {
            name: values[..., place].reshape(leading + slot.shape) for name, (slot, place) in self.places.items()
        }
        return {name: value if value.ndim else float(value) for name, value in outputs.items()}


def entry_names(name: str, shape: tuple[int, ...]) -> Iterator[str]:
    """Such as `stress[0,2]`, in the order of the vector."""
    for index in np.ndindex(shape):
        yield f"{name}[{','.join(map(str, index))}]" if index else name


def as_mapping(returned: Any) -> Mapping[Any, Any] | None:
    """The fields of a dict, named tuple, dataclass, namespace or pandas object; None for anything else."""
    if isinstance(returned, Mapping):
        return returned
    if hasattr(returned, "keys"):
        return dict(returned)
    if hasattr(returned, "_asdict"):
        return dict(returned._asdict())
    if is_dataclass(returned):
        return {name: getattr(returned, name) for name in returned.__dataclass_fields__}
    return vars(returned) if isinstance(returned, SimpleNamespace) else None


def as_arrays(source: str, outputs: Mapping[Any, Any], has_failed: bool) -> dict[str, Array]:
    """What a failed evaluation gives besides numbers, such as None or a message, is left out."""
    arrays = {}
    for name, value in outputs.items():
        try:
            if not (isinstance(name, str) and name):
                raise TypeError(f"{source}: the name of an output must be text, got {name!r:.80}")
            arrays[name] = as_reals(f"{source}: the output {name!r}", value)
        except TypeError:
            if not has_failed:
                raise
    return arrays


def one_by_one(source: str, returned: Any, count: int, goal: Goal) -> list[Any]:
    """What `count` evaluations gave, from a list of them, from one mapping of columns, or from a single one."""
    if goal.objective is None:
        return _rows_of_residuals(source, returned, count)
    columns, objective = as_mapping(returned), goal.objective
    if columns is None:
        each = list(returned) if np.iterable(returned) else [returned]
        if len(each) != count:
            raise ValueError(f"{source}: expected the outputs of {count} points, got {len(each)}")
        return each
    if objective not in columns:
        return [columns] * count  # the reader names what is missing
    if count == 1 and np.ndim(columns[objective]) <= (goal.loss is not None):
        return [columns]
    arrays = as_arrays(source, {**columns, objective: ()} if goal.loss else columns, has_failed=False)
    if goal.loss:
        arrays[objective] = as_numbers(f"{source}: the output {objective!r}", columns[objective])
    for name, column in arrays.items():
        if column.shape[:1] != (count,):
            raise ValueError(
                f"{source}: the output {name!r} has shape {column.shape}, and needs a row for each of {count} points"
            )
    return [{name: column[i] for name, column in arrays.items()} for i in range(count)]


def _rows_of_residuals(source: str, returned: Any, count: int) -> list[Any]:
    """A list may have a lone NaN among its rows, for an evaluation that failed."""
    is_list = isinstance(returned, list | tuple)
    rows = returned if is_list else np.atleast_1d(as_numbers(source, returned))
    if count == 1 and len(rows) != 1 and not any(map(np.ndim, rows[:1])):
        return [returned]
    if len(rows) != count:
        raise ValueError(f"{source}: expected a row of residuals for each of {count} points, got {len(rows)} rows")
    return list(rows)
