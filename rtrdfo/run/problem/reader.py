"""Turns what an evaluation returned into what the record keeps and the search is sent."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from rtrdfo._text import hint
from rtrdfo._types import Array
from rtrdfo.run.problem.constraints import join
from rtrdfo.run.problem.goal import Goal
from rtrdfo.run.problem.limits import Nonlinear
from rtrdfo.run.problem.outputs import Layout, as_arrays, as_mapping, entry_names
from rtrdfo.run.problem.ranges import Form, Ranges, Reading
from rtrdfo.run.problem.values import NO_VALUES, as_reals, as_value


class Reader:
    def __init__(self, goal: Goal, members: Sequence[Nonlinear]) -> None:
        self.goal, self.members = goal, members
        self.has_limits = bool(members or goal.limits)
        self._sign = goal.sign
        self._required = dict.fromkeys([goal.objective, *goal.limits])  # and from then on, all that one call gave
        self.adopt(Form())

    def adopt(self, form: Form) -> None:
        self.ranges = Ranges([(member.lower, member.upper) for member in self.members], self.goal.limits, form)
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
