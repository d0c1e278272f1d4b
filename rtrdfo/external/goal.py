"""What a problem file says of its program's outputs, and of which to optimize."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from rtrdfo._types import Array
from rtrdfo.external.columns import Column
from rtrdfo.external.observations import read_observations
from rtrdfo.external.outputs import Output, compile_pattern
from rtrdfo.external.process import STDOUT_FILE
from rtrdfo.external.section import LIMITS, Section
from rtrdfo.external.text import Names, tidy
from rtrdfo.run.internal import RESIDUALS

_OF_A_FIT = ("observed", "observed_column", "sigma", "along")
_KEYS = (*LIMITS, "file", "pattern", "all", "column", *_OF_A_FIT)
_STREAMS = {"stdout": STDOUT_FILE, "stderr": "stderr.txt"}


@dataclass(frozen=True)
class Goal:
    outputs: list[Output]
    objective: str  # in a fit, the name under which its residuals are recorded
    fitted: list[Output]

    def options(self) -> dict[str, Any]:
        """As arguments of `open_run`."""
        limits = {each.name: (each.lower, each.upper) for each in self.outputs if each.is_limited}
        options: dict[str, Any] = {"objective": self.objective, "limits": limits}
        observed = [each.observed for each in self.fitted if each.observed]
        if self.fitted and len(observed) == len(self.fitted):
            values, sigmas, places = zip(*observed, strict=True)
            options["observed"] = {"y": np.concatenate(values), "sigma": np.concatenate(sigmas)}
            options["observed"] |= {"x": places[0]} if len(places) == 1 and places[0] is not None else {}
        return options | ({"loss": "linear"} if self.fitted else {})

    def as_returned(self, values: Mapping[str, Array]) -> dict[str, Array]:
        """What a function would return. The residuals take the place of the outputs that they come from."""
        if not self.fitted:
            return dict(values)
        spent = {each.name for each in self.fitted if not each.is_limited}
        residuals = np.concatenate([each.residuals(values[each.name]) for each in self.fitted])
        return {self.objective: residuals} | {name: value for name, value in values.items() if name not in spent}


def read_goal(top: Section, here: Path, constraints: list[Output], elsewhere: Mapping[str, str]) -> Goal | None:
    """None where the program ends its output with its value and those of the `constraints`."""
    outputs = list(constraints)
    for name, entry in top.get("outputs", dict, "a table headed [outputs]", {}).items():
        if not isinstance(entry, dict):
            advice = f"it belongs {elsewhere[name]}" if name in elsewhere else f"write {name} = {{ upper = 1.5 }}"
            raise ValueError(f"{top.at('outputs', name)}: {name} = {entry!r:.60} is not an output; {advice}")
        section = Section(f"{top.at('outputs', name)}, output {name!r}", entry)
        if not tidy(name) or tidy(name) in [each.name for each in outputs]:
            section.refuse("the name is empty, or taken by another output")
        section.allow(*_KEYS, elsewhere=elsewhere)
        outputs.append(_read_output(section, tidy(name), here))
    if ("objective" in top) == ("residuals" in top):
        if "objective" in top or "outputs" in top:
            top.refuse('give either objective = "name" or residuals = "name", above the first [table]')
        return None
    key = "objective" if "objective" in top else "residuals"
    given = top.get(key, str if key == "objective" else str | list, "the name of an output")
    chosen = [_find(top, key, name, outputs) for name in ([given] if isinstance(given, str) else given or [""])]
    fitted = chosen if key == "residuals" else []
    for output in outputs:
        if output.observed and not any(output is each for each in fitted):
            raise ValueError(f"{output.where}: it has observations, so name it in residuals, at the top")
    if not fitted or (len(fitted) == 1 and not fitted[0].observed):
        return Goal(outputs, chosen[0].name, fitted)
    for output in outputs:
        if output.name == RESIDUALS and (output.is_limited or not any(output is each for each in fitted)):
            raise ValueError(f"{output.where}: the fit's own residuals have this name; give the output another")
    return Goal(outputs, RESIDUALS, fitted)


def _find(top: Section, key: str, name: object, outputs: list[Output]) -> Output:
    """An output that [outputs] does not list is added, to be found by its name."""
    if not (isinstance(name, str) and tidy(name)):
        raise ValueError(f"{top.at(key)}: {key} must name an output, and not be {name!r:.60}")
    if (index := Names(each.name for each in outputs).find(name)) is not None:
        return outputs[index]
    outputs.append(Output(tidy(name), f"{top.at(key)}, output {name!r}"))
    return outputs[-1]


def _read_output(section: Section, name: str, here: Path) -> Output:
    lower, upper = section.limits() if any(key in section for key in LIMITS) else (-math.inf, math.inf)
    file = section.get("file", str, "the name of a file", STDOUT_FILE)
    file = section.inner_path("file", _STREAMS.get(file, file))
    output = Output(name, section.where, lower, upper, file, column=_column(section, "column"))
    for key, needed in (("all", "pattern"), ("along", "column"), *((key, "observed") for key in _OF_A_FIT)):
        if key in section and needed not in section:
            section.refuse(f"{key} has no meaning without {needed}")
    if "pattern" in section:
        if "column" in section:
            section.refuse("give either pattern or column")
        try:
            pattern = compile_pattern(text := section.get("pattern", str, "a regular expression in 'single quotes'"))
        except ValueError as error:
            section.refuse(f"pattern: {str(error).removeprefix(section.where + ': ')}")
        if "\b" in text:
            section.refuse("pattern: TOML took \\b for a backspace; put the pattern in 'single quotes'")
        output = replace(output, pattern=pattern, takes_all=section.get("all", bool, "true or false", False))
    if "observed" in section:
        along = _column(section, "along")
        column = _column(section, "observed_column") or output.column
        output = replace(output, along=along, observed=read_observations(section, here, name, column, along))
    return output


def _column(section: Section, key: str) -> Column | None:
    column = section.get(key, int | str, "a heading, or a number from 1") if key in section else None
    if column == "" or (isinstance(column, int) and column < 1):
        section.refuse(f"{key} must be a heading, or a number from 1, not {column!r}")
    return column
