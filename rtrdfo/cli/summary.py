"""A result as text, as JSON and as an exit code."""

import json
import math
import re
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from rtrdfo import Status
from rtrdfo._text import printable
from rtrdfo.cli.exits import ExitCode
from rtrdfo.cli.task import Task
from rtrdfo.report.design import Entries, describe, failed

JSON_VERSION = 1
SHOWN_VALUES = 40  # about a screen; the JSON has them all

_EXIT_CODES = {
    Status.CONVERGED: ExitCode.SOLVED,
    Status.TARGET: ExitCode.SOLVED,
    Status.EMPTY_REGION: ExitCode.BAD_INPUT,
    Status.ALL_FAILED: ExitCode.FAILED,
    Status.ERROR: ExitCode.FAILED,
    Status.INTERRUPTED: ExitCode.INTERRUPTED,
}
# The library's messages speak of Python's arguments.
_WORDING = {
    "start again from result.x": "run again; --checkpoint makes a run resumable",
    "raise maxfev": "raise --maxfev",
    "noisy=True": "--noisy",
    "try log=True": "try log = true",
    "larger ctol": "larger --ctol",
    "larger scale": "larger --scale",
    "another x0 or scale": "another start or --scale",
    "another x0": "another start",
    " by Ctrl-C": "",  # SIGTERM ends a run in the same way
}


def exit_code(result: OptimizeResult) -> ExitCode:
    return _EXIT_CODES.get(result.status, ExitCode.STOPPED)


def as_json(result: OptimizeResult, task: Task, error: str | None) -> str:
    """Strict JSON, in which NaN and the infinities are null."""
    constraints = _constraint_values(result, task)
    document: dict[str, Any] = {
        "version": JSON_VERSION,
        "success": result.success,
        "status": result.status.name.lower(),
        "message": _message(result, task),
        "error": error,
        "fun": _finite(_value(result)),
        "x": [_finite(value) for value in result.x.tolist()],
        "params": _params(result, task),
        "names": task.variables.names,
        "constraints": {name: _finite(value) for name, value in constraints.items()},
        "outputs": {name: _plain(value) for name, value in result.get("outputs", {}).items()},
        "maxcv": _finite(result.maxcv),
        "feasible": result.feasible,
        "nfev": result.nfev,
        "failed": _failed(result),
        "nit": result.nit,
        "seed": result.seed,
    }
    if isinstance(errors := result.get("stderr"), dict):
        document["stderr"] = {name: _plain(value) for name, value in errors.items()}
    elif errors is not None:
        document["stderr"] = _plain(errors)
    return json.dumps(document, allow_nan=False)


def as_text(result: OptimizeResult, task: Task) -> str:
    lines, history = [printable(_message(result, task))], result.history
    if not math.isfinite(value := _value(result)):
        return lines[0]
    names = {"names": tuple(task.variables.names), "constraint_names": tuple(task.constraint_names) or None}
    design = describe(replace(history, **names), result.x, result.feasible)
    counts = {"failed": _failed(result), "infeasible": np.count_nonzero(~history.feasible & ~failed(history))}
    notes = ", ".join([*(f"{count} {kind}" for kind, count in counts.items() if count), f"seed {result.seed}"])
    spent = f"after {result.nfev} evaluation{'s' * (result.nfev != 1)} ({notes})"
    if result.feasible:
        lines.append(f"best {'cost' if history.fit else 'value'} {value:.10g} {spent}")
    else:
        lines.append(f"no feasible point {spent}; the least infeasible has the value {value:.10g}")
    lines += _listing("variables", design.variables)
    lines += _listing("constraints", design.constraints)
    lines += _listing("outputs", design.outputs)
    return "\n".join(lines)


def _message(result: OptimizeResult, task: Task) -> str:
    message = result.message
    for python, command_line in _WORDING.items():
        message = message.replace(python, command_line)
    if result.status is Status.EMPTY_REGION:
        message = re.sub(r"row (\d+) of constraints\[0]", lambda row: f"[[linear]] number {int(row[1]) + 1}", message)
        message = re.sub(r"x\[(\d+)]", lambda variable: task.variables.names[int(variable[1])], message)
    return message


def _constraint_values(result: OptimizeResult, task: Task) -> dict[str, float]:
    """The values at `result.x`, which under noise need not be the point of the lowest value."""
    history = result.history
    if not task.constraint_names or history.best is None:
        return {}
    values = describe(history, result.x, result.feasible).constraints.values.tolist()
    return dict(zip(task.constraint_names, values, strict=True))


def _value(result: OptimizeResult) -> float:
    return float(result.get("cost", result.fun))


def _params(result: OptimizeResult, task: Task) -> dict[str, Any]:
    pairs = zip(task.variables.names, task.variables.values(result.x), strict=True)
    return {name: _finite(value) if isinstance(value, float) else value for name, value in pairs}


def _padded(text: str) -> str:
    return text if text.startswith("-") else f" {text}"


def _plain(value: Any) -> Any:
    return [_plain(entry) for entry in value] if np.ndim(value) else _finite(value)


def _failed(result: OptimizeResult) -> int:
    history = result.history
    return int(np.count_nonzero(~np.isfinite(history.fun) & ~history.warm))


def _listing(title: str, entries: Entries) -> list[str]:
    """What is violated or active is never left out for something that is not."""
    shown = entries.urgent(SHOWN_VALUES).tolist()
    if not shown:
        return []
    errors = {i: f" +- {entries.errors[i]:.2g}" for i in shown if math.isfinite(entries.errors[i])}
    table = [
        (
            entries.names[i],
            _padded(entries.text(i, entries.values[i], 10)) + errors.get(i, ""),
            entries.limits(i),
            entries.mark(i),
        )
        for i in shown
    ]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = [f"{title}:", *(f"  {'  '.join(map(str.ljust, row, widths))}".rstrip() for row in table)]
    if len(entries) > len(shown):
        lines.append(f"  and {len(entries) - len(shown)} more, which --json prints")
    return lines


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
