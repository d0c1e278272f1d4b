"""What a pickled optimizer holds.

It has all that a journal has. A generator cannot be pickled, so loading replays the record to bring the search back.
The snapshot names no class of this package, which lets a later release load it.
"""

from __future__ import annotations

import pickle
from time import monotonic
from typing import Any

from rtrdfo._loss import Loss
from rtrdfo._warn import warn
from rtrdfo.run.engine.record import Subject
from rtrdfo.run.engine.replay import resume
from rtrdfo.run.engine.run import Run
from rtrdfo.run.engine.watch import Callback
from rtrdfo.run.problem.goal import Goal
from rtrdfo.run.problem.limits import Nonlinear
from rtrdfo.run.problem.settings import Settings
from rtrdfo.run.problem.space import Space
from rtrdfo.run.status import Status
from rtrdfo.run.storage import format1
from rtrdfo.run.storage.encoding import FORMAT, decode, encode
from rtrdfo.search.protocol import Options, Problem


def freeze(run: Run) -> dict[str, Any]:
    settings = run.settings
    run.note_jacobian()
    plain = {
        "problem": vars(settings.problem),
        "options": vars(settings.options) | {"loss": None},
        "goal": vars(settings.goal) | {"loss": settings.goal.loss and _dumps(vars(settings.goal.loss))},
        "nonlinear": _dumps([vars(constraint) for constraint in settings.nonlinear]),
        "space": settings.space and (settings.space.describe(), _dumps(settings.space.options())),
    }
    return {
        "format": FORMAT,
        "settings": vars(settings) | plain,
        "time left": run.deadline - monotonic(),  # the clock stands still in a pickle
        "tables": encode(run.record, {}, run.out),
        "batch": run.batch,
        "width": run.width,
        "fixed width": run.fixed_width,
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
    goal = plain.get("goal", {})
    fitted = {"loss": Loss(**pickle.loads(goal["loss"])) if goal.get("loss") else None}
    parts = {
        "problem": Problem(**plain["problem"]),
        "options": Options(**plain["options"] | fitted),
        "goal": Goal(**goal | fitted),
        "nonlinear": [Nonlinear(**fields) for fields in pickle.loads(plain["nonlinear"])],
        "space": Space.restore(plain["space"][0], pickle.loads(plain["space"][1])) if plain.get("space") else None,
    }
    settings = Settings(**plain | parts)
    callback = snapshot["callback"] and Callback(pickle.loads(snapshot["callback"]))
    run = Run(settings, callback, snapshot["progress"], snapshot["fixed width"])
    run.deadline, run.width = monotonic() + snapshot["time left"], snapshot["width"]
    run.halt = None if snapshot["halt"] is None else Status(snapshot["halt"])
    if snapshot["format"] == 1:
        record = format1.decode(Subject.of(settings), *snapshot["record"])
        run.out = dict.fromkeys((snapshot["batch"], place) for place in snapshot["out"])
    else:
        record, _, run.out = decode(snapshot["tables"])
    resume(run, record, snapshot["batch"])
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
