"""Makes a run from the caller's options, for every entry point."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rtrdfo._checks import as_count
from rtrdfo._warn import warn
from rtrdfo.run.engine.given import add_warm_start, read_warm_start
from rtrdfo.run.engine.run import Run
from rtrdfo.run.engine.watch import Callback
from rtrdfo.run.problem.settings import as_flag, check_settings
from rtrdfo.run.storage.identity import identify_code
from rtrdfo.run.storage.journal import attach_journal


class Source(NamedTuple):
    """What gives the values, as far as a journal can tell one from another."""

    name: str
    args: tuple[Any, ...] = ()
    code: dict[str, str] | None = None  # digests, of which a change gets a warning
    data: dict[str, Any] | None = None  # by their names in a message; a change in one of them is refused

    @classmethod
    def of(cls, fun: Callable[..., Any], args: tuple[Any, ...]) -> Source:
        data = {f"args[{i}]": arg for i, arg in enumerate(args)}
        if isinstance(fun, partial):
            data |= {f"argument {key} of fun": arg for key, arg in [*enumerate(fun.args), *fun.keywords.items()]}
        return cls(getattr(fun, "__qualname__", type(fun).__qualname__), args, identify_code(fun), data)


def open_run(
    x0: Any,
    source: Source | None = None,
    *,
    width: int | None = None,
    warm_start: Any = None,
    callback: Callable[..., object] | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Run:
    """The other options are those of `check_settings`. The caller closes the run."""
    settings = check_settings(x0, **options)
    watcher, width = (
        None if callback is None else Callback(callback),
        None if width is None else as_count("width", width),
    )
    run = Run(settings, watcher, as_flag("progress", progress), width)
    earlier = None if warm_start is None else read_warm_start(warm_start, run)
    if run.conflict:
        return run
    if settings.problem.has_start and not np.array_equal(run.region.start, settings.problem.x0):
        warn("x0 lies outside the bounds or linear constraints; starting from the nearest point inside them")
    journal = None if checkpoint is None else attach_journal(run, checkpoint)
    try:
        if journal and source:
            journal.check_objective(*source)
        run.save()
        if earlier:
            add_warm_start(earlier, run)
    except BaseException:
        if journal:
            journal.close()  # with nothing more written, since the call is refused
        raise
    run.width = width or (run.record.plans[-1].width if run.record.plans else 1)
    return run
