"""The TOML file that describes a problem whose objective is a program."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint

from rtrdfo._text import hint
from rtrdfo.external.command import POINT_FILE, Command
from rtrdfo.external.process import STDERR_FILE, STDOUT_FILE
from rtrdfo.external.section import Section
from rtrdfo.external.text import Names, tidy
from rtrdfo.external.variables import Variable, Variables, check_limits, collect
from rtrdfo.external.variables_csv import read_variables

VERSION = 1
_TOP_KEYS = ("version", "command", "timeout", "copy", "variables", "linear", "nonlinear", "options")
_LIMITS = ("lower", "upper", "equals")
# In TOML, a key belongs to the last table that was opened above it.
_ON_TOP = dict.fromkeys(("version", "command", "timeout", "copy", "variables"), "above the first [table]")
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
}


class Limit(NamedTuple):
    """The range allowed to a value that the program prints after its objective."""

    name: str
    lower: float
    upper: float


@dataclass(frozen=True)
class ProblemFile:
    variables: Variables
    linear: LinearConstraint | None
    nonlinear: list[Limit]
    command: Command
    copy: list[Path]  # files and folders that each evaluation gets a copy of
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
    copy = _copied_paths(top, here)
    return ProblemFile(
        variables=variables,
        linear=_linear(top.sections("linear"), variables.names),
        nonlinear=_nonlinear(top.sections("nonlinear"), variables.names),
        command=_command(top, variables.names, here, copy),
        copy=copy,
        timeout=_timeout(top),
        options=options,
    )


def _check_version(top: Section) -> None:
    version = top.get("version", int, "a whole number", default=1)
    if version > VERSION:
        top.refuse(f"the file has format version {version}, and this release reads up to {VERSION}; upgrade rtrdfo")
    if version < 1:
        top.refuse(f"there is no format version {version}; write version = {VERSION}")


def _variables(top: Section, folder: Path) -> Variables:
    given = top.get("variables", str | dict | list, "a [variables] table or the path of a CSV file")
    if not given:
        top.refuse("there are no variables")
    if isinstance(given, str):
        return read_variables(folder / given)
    return collect(_listed_variables(top) if isinstance(given, list) else _keyed_variables(top.where, given))


def _keyed_variables(file: str, table: dict[str, Any]) -> Iterator[Variable]:
    for name, entry in table.items():
        if not isinstance(entry, dict):
            advice = f"it belongs {_ON_TOP[name]}" if name in _ON_TOP else f"write {name} = {{ start = 1.5 }}"
            raise ValueError(f"{file}, [variables]: {name} = {entry!r:.60} is not a variable; {advice}")
        section = Section(f"{file}, variable {name!r}", entry)
        section.allow("start", "lower", "upper", elsewhere=_ON_TOP)
        yield _variable(section, name)


def _listed_variables(top: Section) -> Iterator[Variable]:
    for section in top.sections("variables"):
        section.allow("name", "start", "lower", "upper", elsewhere=_ON_TOP)
        yield _variable(section, section.get("name", str, "text"))


def _variable(section: Section, name: str) -> Variable:
    return Variable(section.where, tidy(name), section.number("start"), *_range(section))


def _range(section: Section) -> tuple[float, float]:
    return section.number("lower", -math.inf), section.number("upper", math.inf)


def _limits(section: Section) -> tuple[float, float]:
    given = [key for key in _LIMITS if key in section]
    if not given or ("equals" in given and len(given) > 1):
        section.refuse("give either equals, or one or both of lower and upper")
    lower, upper = (section.number("equals"),) * 2 if "equals" in given else _range(section)
    check_limits(section.where, lower, upper)
    return lower, upper


def _linear(sections: list[Section], variable_names: list[str]) -> LinearConstraint | None:
    if not sections:
        return None
    names = Names(variable_names)
    rows = sparse.lil_array((len(sections), len(variable_names)))
    for row, section in enumerate(sections):
        section.allow("coefficients", *_LIMITS, elsewhere=_ON_TOP)
        for column, coefficient in _coefficients(section, names).items():
            rows[row, column] = coefficient
    return LinearConstraint(rows.tocsr(), *np.transpose([_limits(section) for section in sections]))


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


def _nonlinear(sections: list[Section], variable_names: list[str]) -> list[Limit]:
    taken = set(variable_names)
    limits = []
    for section in sections:
        section.allow("name", *_LIMITS, elsewhere=_ON_TOP)
        name = tidy(section.get("name", str, "text"))
        if not name or name in taken:
            section.refuse(f"the name {name!r} is empty, or taken by a variable or another constraint")
        taken.add(name)
        limits.append(Limit(name, *_limits(section)))
    return limits


def _strings(top: Section, key: str, items: list[Any]) -> list[str]:
    for item in items:
        if not isinstance(item, str):
            top.refuse(f"{key}: put quotes around {item!r:.60}")
    return items


def _command(top: Section, names: list[str], here: Path, copy: list[Path]) -> Command:
    words = top.get("command", list | str, 'a list such as ["./simulate", "{file}"]')
    words = words if isinstance(words, str) else _strings(top, "command", words)
    try:
        return Command(words, names, here, local=[path.name for path in copy])
    except ValueError as error:
        top.refuse(f"command: {error}")


def _copied_paths(top: Section, here: Path) -> list[Path]:
    paths = [here / name for name in _strings(top, "copy", top.get("copy", list, "a list of paths", []))]
    taken = {POINT_FILE, STDOUT_FILE, STDERR_FILE}
    for path in paths:
        if not path.exists():
            top.refuse(f"copy: there is no file or folder {path}")
        if path.name in taken:
            top.refuse(f"copy: an evaluation's directory already has a {path.name}, so it cannot take {path}")
        taken.add(path.name)
    return paths


def _timeout(top: Section) -> float:
    timeout = top.number("timeout", math.inf)
    if not timeout > 0:
        top.refuse(f"timeout must be a positive number of seconds, not {timeout}")
    return timeout


def _options(section: Section) -> dict[str, Any]:
    section.allow(*_OPTIONS, elsewhere=_ON_TOP)
    options = {key: section.get(key, *kind) for key, kind in _OPTIONS.items() if key in section}
    return {key: value.casefold() if isinstance(value, str) else value for key, value in options.items()}
