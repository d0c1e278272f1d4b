"""Turns what an evaluation returned into what the record keeps and the search is sent."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from rtrdfo._text import hint
from rtrdfo._types import Array
from rtrdfo.run.problem.constraints import Sizes, join
from rtrdfo.run.problem.goal import Goal
from rtrdfo.run.problem.limits import Nonlinear
from rtrdfo.run.problem.outputs import Layout, as_arrays, as_mapping, entry_names
from rtrdfo.run.problem.values import NO_VALUES, as_reals, as_table, as_value
from rtrdfo.search.protocol import Values

# The value that is minimized, the values of the constraints' functions, and the outputs. A named tuple would cost a
# twentieth of the solver's own time.
Reading: TypeAlias = tuple[float, Array, Array]
NO_READING: Reading = (math.nan, NO_VALUES, NO_VALUES)


class Form(NamedTuple):
    """What the evaluations so far have shown of the vectors in a reading."""

    sizes: Sizes = None
    layout: Layout = Layout()


class Reader:
    """The limited values are those of the constraints' functions, and then those of the outputs that have limits."""

    def __init__(self, goal: Goal, members: Sequence[Nonlinear]) -> None:
        self.goal, self.members = goal, members
        self.has_limits = bool(members or goal.limits)
        self._sign = goal.sign
        self._required = dict.fromkeys([goal.objective, *goal.limits])  # and from then on, all that one call gave
        self.adopt(Form())

    def adopt(self, form: Form) -> None:
        limits, places = self.goal.limits, form.layout.places
        sizes = list(form.sizes or [member.lower.size for member in self.members])
        self._constraint_count, self._columns = sum(sizes), np.empty(0, np.intp)
        self._is_settled = all(name in places and places[name][0].is_firm for name in limits)
        if limits and self._is_settled:
            columns = [np.arange(form.layout.size)[places[name][1]] for name in limits]
            self._columns, sizes = np.concatenate(columns), sizes + [each.size for each in columns]
        ranges = [(member.lower, member.upper) for member in self.members] + list(limits.values())
        self.lower, self.upper = (
            np.concatenate(
                [NO_VALUES, *(np.broadcast_to(pair[side], k) for pair, k in zip(ranges, sizes, strict=False))]
            )
            for side in (0, 1)
        )
        ranged = self.lower < self.upper
        self._above = np.flatnonzero(ranged & np.isfinite(self.upper))
        self._below = np.flatnonzero(ranged & np.isfinite(self.lower))
        self._equal = np.flatnonzero(~ranged)
        self.form = form

    @contextmanager
    def tentatively(self) -> Iterator[None]:
        """An error in the block leaves no trace of what was read in it."""
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            vars(self).update(before)
            raise

    def read(self, returned: Any, parts: Sequence[Any], source: str = "fun", is_partial: bool = False) -> Reading:
        """From what the objective and each constraint's function returned.

        `is_partial` is for values from elsewhere, which need no outputs but those of the goal.
        """
        constraints = self.join(parts) if parts else NO_VALUES
        if self.goal.objective is None:
            return (
                self._sign * float(returned if isinstance(returned, float) else as_value(returned)),
                constraints,
                NO_VALUES,
            )
        fun, outputs = self._read_outputs(source, returned, is_partial)
        return self._sign * fun, constraints, outputs

    def join(self, parts: Sequence[Any]) -> Array:
        constraints, sizes = join(self.members, self.form.sizes, parts)
        if sizes != self.form.sizes:
            self.adopt(self.form._replace(sizes=sizes))
        return constraints

    def limited(self, reading: Reading) -> Array:
        """The limited values, or none if some are missing."""
        _, constraints, outputs = reading
        if constraints.size != self._constraint_count or not self._is_settled:
            return NO_VALUES
        if not self._columns.size:
            return constraints
        is_whole = self._columns.max() < outputs.size
        return np.concatenate([constraints, outputs[self._columns]]) if is_whole else NO_VALUES

    def violation(self, reading: Reading) -> float:
        """The largest violation, or NaN if the evaluation failed."""
        values = self.limited(reading)
        if values.size != self.lower.size or not self._is_settled or not np.isfinite(values).all():
            return math.nan
        with np.errstate(over="ignore"):
            violation = float(np.maximum(self.lower - values, values - self.upper).max(initial=0.0))
        return min(violation, sys.float_info.max)  # infinity marks a point outside the region

    def for_search(self, readings: Sequence[Reading]) -> Values:
        fun = np.array([reading[0] for reading in readings])
        if not self.has_limits:
            nothing = np.empty((len(readings), 0))
            return Values(fun, nothing, nothing)
        values = as_table([self.limited(reading) for reading in readings], self.lower.size)
        if not self._is_settled:
            fun[:] = np.nan
        excess, shortfall = (values - self.upper).take(self._above, 1), (self.lower - values).take(self._below, 1)
        return Values(fun, np.concatenate([excess, shortfall], axis=1), (values - self.lower).take(self._equal, 1))

    def labels(self, constraint_names: Sequence[str] | None) -> list[str]:
        """What messages call each limited value."""
        names = list(constraint_names or ())
        for member, size in zip(self.members, self.form.sizes or (), strict=False) if not names else ():
            names += entry_names(f"constraints[{member.position}]", (size,) if size != 1 else ())
        for name in self.goal.limits:
            names += entry_names(name, self.form.layout.places[name][0].shape)
        return names

    def _read_outputs(self, source: str, returned: Any, is_partial: bool) -> tuple[float, Array]:
        objective, given = str(self.goal.objective), as_mapping(returned)
        if given is None:
            value = as_reals(source, returned)
            if value.size != 1 or (math.isfinite(value.item()) and not is_partial):
                raise TypeError(
                    f"{source}: expected a dict of outputs with {objective!r} among them, or NaN for a failed "
                    f"evaluation, got {returned!r:.200}"
                )
            given = {objective: value.item()}
        self._require(source, given, [objective])
        value = as_reals(f"{source}: the output {objective!r}", given[objective])
        if value.size != 1:
            raise ValueError(f"{source}: the objective {objective!r} must be one number, but has shape {value.shape}")
        has_failed = not math.isfinite(value.item())
        outputs = as_arrays(source, given, has_failed)
        if not has_failed:
            self._require(source, given, self.goal.limits if is_partial else self._required)
            if not is_partial and len(given) > len(self._required):
                self._required = dict.fromkeys(given)
        if (layout := self.form.layout.fitted(source, outputs, has_failed)) is not self.form.layout:
            self._check_limits(source, layout)
            self.adopt(self.form._replace(layout=layout))
        return value.item(), layout.pack(outputs)

    def _require(self, source: str, given: Any, names: Any) -> None:
        for name in names:
            if name not in given:
                role = "objective" if name == self.goal.objective else "limits" if name in self.goal.limits else None
                reason = (
                    f"which {role}= names" if role else "which an earlier call gave; give NaN where it has no value"
                )
                raise ValueError(f"{source}: there is no output {name!r}, {reason}{hint(name, list(map(str, given)))}")

    def _check_limits(self, source: str, layout: Layout) -> None:
        for name, (lower, _) in self.goal.limits.items():
            slot = layout.places[name][0] if name in layout.places else None
            if slot and slot.is_firm and lower.size not in (1, math.prod(slot.shape)):
                raise ValueError(
                    f"{source}: the output {name!r} has shape {slot.shape}, but its limits have length {lower.size}"
                )
