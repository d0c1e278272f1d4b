"""Turns what an evaluation returned into what the record keeps and the search is sent."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from rtrdfo._text import hint
from rtrdfo._types import Array, Matrix
from rtrdfo.run.problem.constraints import join
from rtrdfo.run.problem.goal import RESIDUALS, Goal
from rtrdfo.run.problem.limits import Nonlinear
from rtrdfo.run.problem.outputs import Layout, Slot, as_arrays, as_mapping, entry_names
from rtrdfo.run.problem.ranges import Form, Ranges, Reading
from rtrdfo.run.problem.values import NO_VALUES, as_reals, as_residuals, as_value


class Reader:
    def __init__(self, goal: Goal, members: Sequence[Nonlinear], pattern: Matrix = None) -> None:
        """`pattern` is a fit's `jac_sparsity`."""
        self.goal, self.members, self._pattern = goal, members, pattern
        self.has_limits = bool(members or goal.limits)
        self._sign = goal.sign
        self._required = dict.fromkeys([goal.objective, *goal.limits])  # and from then on, all that one call gave
        self.adopt(Form())

    def adopt(self, form: Form) -> None:
        self.ranges = Ranges([(member.lower, member.upper) for member in self.members], self.goal, form)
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
            if self.goal.loss:
                cost, residuals = self._read_residuals(source, returned)
                return cost, constraints, residuals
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

    def _read_residuals(self, source: str, returned: Any) -> tuple[float, Array]:
        if isinstance(returned, Mapping):
            names = ", ".join(map(repr, returned))
            raise TypeError(f"{source} returned a dict of {names:.200}; say which holds the residuals, with objective=")
        residuals, layout = as_residuals(source, returned).ravel(), self.form.layout
        cost, (slot, _) = self._value(source, residuals), layout.places.get(RESIDUALS, (None, None))
        if slot and slot.is_firm:
            if math.isfinite(cost) and slot.shape != residuals.shape:
                raise ValueError(
                    f"{source} returned {residuals.size} residuals, after {slot.shape[0]} at an earlier point; "
                    "their number must not change, and NaN marks a failed evaluation"
                )
            return cost, residuals if slot.shape == residuals.shape else NO_VALUES
        if not math.isfinite(cost):
            return cost, NO_VALUES
        self.adopt(self.form._replace(layout=Layout([Slot(RESIDUALS, residuals.shape, True)])))
        return cost, residuals

    def _value(self, source: str, objective: Array) -> float:
        if self.goal.loss:
            if not objective.size:
                raise ValueError(f"{source} returned no residuals")
            cost, pattern = self.goal.loss.cost(objective.ravel()), self._pattern
            if pattern is not None and pattern.shape[0] != objective.size and math.isfinite(cost):
                raise ValueError(
                    f"{source} returned {objective.size} residuals, but jac_sparsity has {pattern.shape[0]} rows"
                )
            return cost
        if objective.size != 1:
            raise ValueError(
                f"{source}: the objective {self.goal.objective!r} must be one number, but has shape {objective.shape}"
            )
        return objective.item()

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
        if self.goal.loss:
            given = {**given, objective: as_residuals(f"{source}: the output {objective!r}", given[objective])}
        fun = self._value(source, as_reals(f"{source}: the output {objective!r}", given[objective]))
        has_failed = not math.isfinite(fun)
        outputs = as_arrays(source, given, has_failed)
        if not has_failed:
            self._require(source, given, self.goal.limits if is_partial else self._required)
            if not is_partial and len(given) > len(self._required):
                self._required = dict.fromkeys(given)
        if (layout := self.form.layout.fitted(source, outputs, has_failed)) is not self.form.layout:
            self._check_limits(source, layout)
            self.adopt(self.form._replace(layout=layout))
        return fun, layout.pack(outputs)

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
