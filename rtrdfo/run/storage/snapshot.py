"""What a pickled optimizer holds.

A generator cannot be pickled, so loading replays the record. The snapshot names no class of this package, which lets
a later release load it.
"""

from __future__ import annotations

import pickle
from time import monotonic
from typing import Any

from rtrdfo._warn import warn
from rtrdfo.run.engine.run import Run
from rtrdfo.run.engine.watch import Callback
from rtrdfo.run.problem.limits import Nonlinear
from rtrdfo.run.problem.settings import Settings
from rtrdfo.run.status import Status
from rtrdfo.run.storage.encoding import decode, encode, outline, pack
from rtrdfo.search.protocol import Options, Problem

FORMAT = 1


def freeze(run: Run) -> dict[str, Any]:
    settings, record = run.settings, run.record
    plain = {
        "problem": vars(settings.problem),
        "options": vars(settings.options),
        "nonlinear": _dumps([vars(constraint) for constraint in settings.nonlinear]),
    }
    return {
        "format": FORMAT,
        "settings": vars(settings) | plain,
        "time left": run.deadline - monotonic(),  # the clock stands still in a pickle
        "record": (outline(record), encode(record, {}), pack(record.best.x) if record.best else b""),
        "batch": run.batch,
        "out": sorted(run.out),
        "width": run.width,
        "halt": None if run.halt is None else int(run.halt),
        "callback": _freeze_callback(run),
        "progress": run.progress is not None,
    }


def thaw(snapshot: dict[str, Any]) -> Run:
    if snapshot["format"] > FORMAT:
        raise pickle.UnpicklingError(
            f"this optimizer has format version {snapshot['format']}, newer than the {FORMAT} that this release "
            "reads; upgrade rtrdfo"
        )
    plain = snapshot["settings"]
    problem, options = Problem(**plain["problem"]), Options(**plain["options"])
    nonlinear = [Nonlinear(**fields) for fields in pickle.loads(plain["nonlinear"])]
    settings = Settings(**plain | {"problem": problem, "options": options, "nonlinear": nonlinear})
    callback = snapshot["callback"] and Callback(pickle.loads(snapshot["callback"]))
    run = Run(settings, callback, snapshot["progress"])
    run.deadline = monotonic() + snapshot["time left"]
    run.width, run.out = snapshot["width"], set(snapshot["out"])
    run.halt = None if snapshot["halt"] is None else Status(snapshot["halt"])
    run.take_up(decode(problem.x0.size, options.ctol, *snapshot["record"]), snapshot["batch"])
    return run


def _freeze_callback(run: Run) -> bytes | None:
    if run.callback is None:
        return None
    try:
        return _dumps(run.callback.function)
    except (pickle.PicklingError, TypeError) as error:
        warn(f"the callback cannot be pickled ({error}), so the copy of the optimizer has none")
        return None


def _dumps(value: object) -> bytes:
    import cloudpickle  # unlike pickle, it takes the lambdas that constraints and callbacks often are

    return cloudpickle.dumps(value)
