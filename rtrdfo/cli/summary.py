"""A result as text, as JSON and as an exit code."""

import json
import math
import re
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from rtrdfo import Status
from rtrdfo.cli.exits import ExitCode
from rtrdfo.cli.task import Task
from rtrdfo.run.internal import entry_names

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
        "fun": _finite(result.fun),
        "x": [_finite(value) for value in result.x.tolist()],
        "names": task.variables.names,
        "constraints": {name: _finite(value) for name, value in constraints.items()},
        "outputs": {name: _plain(value) for name, value in result.get("outputs", {}).items()},
        "maxcv": _finite(result.maxcv),
        "nfev": result.nfev,
        "failed": _failed(result),
        "nit": result.nit,
        "seed": result.seed,
    }
    return json.dumps(document, allow_nan=False)


def as_text(result: OptimizeResult, task: Task) -> str:
    lines = [_message(result, task)]
    if math.isfinite(result.fun):
        failed = f"{count} failed, " if (count := _failed(result)) else ""
        spent = f"{result.nfev} evaluation{'s' * (result.nfev != 1)}"
        lines.append(f"best value {result.fun:.10g} after {spent} ({failed}seed {result.seed})")
        lines += _listing("variables", dict(zip(task.variables.names, result.x.tolist(), strict=True)))
        lines += _listing("constraints", _constraint_values(result, task))
        lines += _listing("outputs", _output_entries(result))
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
    is_best = np.array_equal(result.x, history.best_x)
    rows = [history.best] if is_best else np.flatnonzero((history.x == result.x).all(axis=1))
    values = history.constraints[rows[0]].tolist() if len(rows) else [math.nan] * len(task.constraint_names)
    return dict(zip(task.constraint_names, values, strict=True))


def _output_entries(result: OptimizeResult) -> dict[str, float]:
    """Single numbers first, so that a long array does not push them off the screen."""
    outputs = sorted(result.get("outputs", {}).items(), key=lambda item: np.size(item[1]) > 1)
    return {
        label: entry
        for name, value in outputs
        for label, entry in zip(entry_names(name, np.shape(value)), np.ravel(value).tolist(), strict=True)
    }


def _plain(value: Any) -> Any:
    return [_plain(entry) for entry in value] if np.ndim(value) else _finite(value)


def _failed(result: OptimizeResult) -> int:
    history = result.history
    return int(np.count_nonzero(~np.isfinite(history.fun) & ~history.warm))


def _listing(title: str, values: dict[str, float]) -> list[str]:
    shown = list(values)[:SHOWN_VALUES]
    if not shown:
        return []
    width = max(map(len, shown))
    lines = [f"{title}:", *(f"  {name:<{width}}  {values[name]: .10g}" for name in shown)]
    if len(values) > len(shown):
        lines.append(f"  and {len(values) - len(shown)} more, which --json prints")
    return lines


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
