"""The two ways to watch a run: a callback and a progress display."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from typing import Any

from scipy.optimize import OptimizeResult

from rtrdfo._signatures import signature_of
from rtrdfo._types import Array
from rtrdfo.run.engine.record import Best
from rtrdfo.run.problem.settings import UNLIMITED

TERMINAL_PAUSE = 0.1  # seconds between redrawings of the bar
LOG_PAUSE = 10.0  # seconds between lines where the output goes to a file or a notebook


class Callback:
    """Either of SciPy's forms, told apart as SciPy does: `callback(intermediate_result)` or `callback(x)`."""

    def __init__(self, function: Callable[..., object]) -> None:
        if not callable(function):
            raise TypeError(f"callback: expected a function, got {function!r:.80}")
        self.function = function
        signature = signature_of(function)
        self._takes_result = signature is not None and set(signature.parameters) == {"intermediate_result"}

    def wants_to_stop(self, x: Array, **facts: Any) -> bool:
        try:
            if self._takes_result:
                self.function(intermediate_result=OptimizeResult(x=x.copy(), **facts))
            else:
                self.function(facts.get("params", x.copy()))
        except StopIteration:
            return True
        return False


class ProgressDisplay:
    """A bar on a terminal's standard error, and elsewhere a line now and then. It starts no thread."""

    def __init__(self, maxfev: int, sign: float) -> None:
        self._maxfev, self._sign = maxfev, sign
        self._bar: Any = None
        self._due = -math.inf
        self._unshown: tuple[int, Best | None] | None = None

    def update(self, nfev: int, best: Best | None, now: float) -> None:
        self._unshown = nfev, best
        if now >= self._due:
            self._show(nfev, best)
            self._due = now + (TERMINAL_PAUSE if self._bar else LOG_PAUSE)

    def close(self) -> None:
        if self._unshown:
            self._show(*self._unshown)
        if self._bar:
            self._bar.stop()
            self._bar = None

    def _show(self, nfev: int, best: Best | None) -> None:
        self._unshown = None
        budget = "" if self._maxfev == UNLIMITED else f"/{self._maxfev}"
        text = f"{nfev}{budget} evaluations, " + (f"best {self._sign * best.rank[1]:.8g}" if best else "no value yet")
        if best and best.rank[0]:
            text += f", violation {best.maxcv:.3g}"
        if not sys.stderr.isatty():
            print(text, file=sys.stderr, flush=True)
            return
        self._bar = self._bar or self._open_bar()
        self._bar.update(self._bar.task_ids[0], completed=nfev, description=text, refresh=True)

    def _open_bar(self) -> Any:
        from rich import console, progress  # loaded only by those who ask for a bar

        columns = progress.BarColumn(), progress.TimeElapsedColumn(), "{task.description}"
        bar = progress.Progress(
            *columns, console=console.Console(stderr=True), auto_refresh=False, redirect_stdout=sys.stdout.isatty()
        )
        bar.add_task("", total=None if self._maxfev == UNLIMITED else self._maxfev)
        bar.start()
        return bar
