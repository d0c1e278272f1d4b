"""The TOML file that describes a problem whose objective is a program."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint

from rtrdfo._text import hint
from rtrdfo.external.command import Command
from rtrdfo.external.goal import Goal, read_goal
from rtrdfo.external.inputs import read_command, read_copies, read_templates
from rtrdfo.external.outputs import Output
from rtrdfo.external.section import LIMITS, Section
from rtrdfo.external.template import Template
from rtrdfo.external.text import Names, tidy
from rtrdfo.external.variables import TYPES, Variable, Variables, collect
from rtrdfo.external.variables_csv import read_variables

VERSION = 2
_NEW_KEYS = ("templates", "objective", "maximize", "residuals", "outputs")  # in version 2
_TOP_KEYS = ("version", "command", "timeout", "copy", "variables", "linear", "nonlinear", "options", *_NEW_KEYS)
_OF_A_VARIABLE = ("start", "lower", "upper", "log", "type", "step", "choices")
# In TOML, a key belongs to the last table that was opened above it.
_ON_TOP = dict.fromkeys(
    ("version", "command", "timeout", "copy", "variables", *_NEW_KEYS[:-1]), "above the first [table]"
)
_OPTIONS = {
    "maxfev": (int | float, "a whole number"),
    "maxtime": (int | float, "a number of seconds"),
    "target": (int | float, "a number"),
    "seed": (int, "a whole number"),
    "noisy": (bool, "true or false"),
    "restarts": (bool, "true or false"),
    "model": (str, '"quadratic" or "linear"'),
    "scale": (int | float | list, "a number, or a list with one for each variable"),
    "xtol": (int | float, "a number"),
    "ftol": (int | float, "a number"),
    "ctol": (int | float, "a number"),
    "workers": (int, "a whole number"),
    "asynchronous": (bool, "true or false"),
    "loss": (str, 'a name such as "huber"'),
    "f_scale": (int | float, "a number"),
}


@dataclass(frozen=True)
class ProblemFile:
    variables: Variables
    linear: LinearConstraint | None
    nonlinear: list[Output]  # the values that the program prints after its objective, where there is no goal
    goal: Goal | None
    command: Command
    copy: list[Path]  # files and folders that each evaluation gets a copy of
    templates: list[Template]
    timeout: float
    options: dict[str, Any]  # for `minimize`


def read_problem(path: Path) -> ProblemFile:
    """Reads and checks a problem file, and the CSV of variables that it may name."""
    top = Section.read(path)
    _check_version(top)  # first, since a newer format may have keys that are unknown here
    top.allow(*_TOP_KEYS, elsewhere=dict.fromkeys(_OPTIONS, "under [options]"))
    # Before the rest, since this table often comes last and takes in keys that are then missing above.
    options = _options(Section(f"{path}, [options]", top.get("options", dict, "a table", {})))
    variables = _variables(top, path.parent)
    here = path.parent.absolute()
    copy = read_copies(top, here)
    templates = read_templates(top, here, copy, variables)
    nonlinear = _nonlinear(top.sections("nonlinear"), variables.names)
    goal = read_goal(top, here, nonlinear, _ON_TOP)
    for key in ("loss", "f_scale"):
        if key in options and not (goal and goal.fitted):
            raise ValueError(f"{top.at('options', key)}: {key} belongs to a fit, so give residuals, at the top")
    return ProblemFile(
        variables=variables,
        linear=_linear(top.sections("linear"), variables.names),
        nonlinear=[] if goal else nonlinear,
        goal=goal,
        command=read_command(top, here, copy, templates, variables),
        copy=copy,
        templates=templates,
        timeout=_timeout(top),
        options=options | ({"maximize": top.get("maximize", bool, "true or false")} if "maximize" in top else {}),
    )


def _check_version(top: Section) -> None:
    version = top.get("version", int, "a whole number", default=VERSION)
    if version > VERSION:
        top.refuse(f"the file has format version {version}, and this release reads up to {VERSION}; upgrade rtrdfo")
    if version < 1:
        top.refuse(f"there is no format version {version}; write version = {VERSION}")
    for key in _NEW_KEYS:
        if version == 1 and key in top:
            raise ValueError(f"{top.at(key)}: version 1 has no key {key!r}; write version = {VERSION}")


def _variables(top: Section, folder: Path) -> Variables:
    given = top.get("variables", str | dict | list, "a [variables] table or the path of a CSV file")
    if not given:
        top.refuse("there are no variables")
    if isinstance(given, str):
        return read_variables(folder / given)
    return collect(_listed_variables(top) if isinstance(given, list) else _keyed_variables(top, given))


def _keyed_variables(top: Section, table: dict[str, Any]) -> Iterator[Variable]:
    for name, entry in table.items():
        if not isinstance(entry, dict):
            advice = f"it belongs {_ON_TOP[name]}" if name in _ON_TOP else f"write {name} = {{ start = 1.5 }}"
            raise ValueError(
                f"{top.at('variables', name)}, [variables]: {name} = {entry!r:.60} is not a variable; {advice}"
            )
        section = Section(f"{top.at('variables', name)}, variable {name!r}", entry)
        section.allow(*_OF_A_VARIABLE, elsewhere=_ON_TOP)
        yield _variable(section, name)


def _listed_variables(top: Section) -> Iterator[Variable]:
    for section in top.sections("variables"):
        section.allow("name", *_OF_A_VARIABLE, elsewhere=_ON_TOP)
        yield _variable(section, section.get("name", str, "text"))


def _variable(section: Section, name: str) -> Variable:
    kind = section.get("type", str, '"real", "integer" or "choice"', "").casefold()
    if kind and kind not in TYPES:
        section.refuse(f'type must be "real", "integer" or "choice", not {kind!r:.60}')
    choices = section.get("choices", list, 'a list such as ["air", "ferrite"]') if "choices" in section else None
    start = None
    if "start" in section or not (
        choices is not None or kind == "choice" or ("lower" in section and "upper" in section)
    ):
        start = section.number("start") if choices is None else section.get("start", object, "one of its choices")
    log, step = section.get("log", bool, "true or false", False), section.number("step") if "step" in section else None
    return Variable(section.where, tidy(name), start, *section.range(), TYPES.get(kind, ""), log, step, choices)


def _linear(sections: list[Section], variable_names: list[str]) -> LinearConstraint | None:
    if not sections:
        return None
    names = Names(variable_names)
    rows = sparse.lil_array((len(sections), len(variable_names)))
    for row, section in enumerate(sections):
        section.allow("coefficients", *LIMITS, elsewhere=_ON_TOP)
        for column, coefficient in _coefficients(section, names).items():
            rows[row, column] = coefficient
    return LinearConstraint(rows.tocsr(), *np.transpose([section.limits() for section in sections]))


def _coefficients(section: Section, names: Names) -> dict[int, float]:
    coefficients: dict[int, float] = {}
    for name, value in section.get("coefficients", dict, "a table such as { a = 1, b = -2 }").items():
        column = names.find(name)
        if column is None:
            section.refuse(f"there is no variable {name!r}{hint(name, list(names))}")
        if column in coefficients:
            section.refuse(f"the variable {name!r} has two coefficients")
        coefficients[column] = Section(section.where, {name: value}).number(name.casefold())
        if not math.isfinite(coefficients[column]):
            section.refuse(f"the coefficient of {name!r} is {coefficients[column]}")
    if not coefficients:
        section.refuse("there are no coefficients")
    return coefficients


def _nonlinear(sections: list[Section], variable_names: list[str]) -> list[Output]:
    taken = set(variable_names)
    limits = []
    for section in sections:
        section.allow("name", *LIMITS, elsewhere=_ON_TOP)
        name = tidy(section.get("name", str, "text"))
        if not name or name in taken:
            section.refuse(f"the name {name!r} is empty, or taken by a variable or another constraint")
        taken.add(name)
        limits.append(Output(name, section.where, *section.limits()))
    return limits


def _timeout(top: Section) -> float:
    timeout = top.number("timeout", math.inf)
    if not timeout > 0:
        top.refuse(f"timeout must be a positive number of seconds, not {timeout}")
    return timeout


def _options(section: Section) -> dict[str, Any]:
    section.allow(*_OPTIONS, elsewhere=_ON_TOP)
    options = {key: section.get(key, *kind) for key, kind in _OPTIONS.items() if key in section}
    return {key: value.casefold() if isinstance(value, str) else value for key, value in options.items()}
