"""The ask-and-tell interface."""

from __future__ import annotations

import os
import pickle
from collections.abc import Callable, Mapping
from itertools import islice
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from rtrdfo._checks import as_count
from rtrdfo._types import Array, Seed
from rtrdfo._warn import warn
from rtrdfo.run.engine.given import read_given, take_readings
from rtrdfo.run.engine.record import TOLD, Ticket, fingerprint
from rtrdfo.run.engine.replay import rebuild
from rtrdfo.run.engine.result import summarize
from rtrdfo.run.engine.run import Run
from rtrdfo.run.opening import open_run
from rtrdfo.run.problem.settings import UNLESS_FITTING
from rtrdfo.run.problem.variables import Variable
from rtrdfo.run.storage.snapshot import freeze, thaw
from rtrdfo.search.protocol import Options

ROUNDING = 1e-6  # the relative change that a point suffers in float32, or when printed with %g
# A huge k means "all there are". Taken as the width, it would have the search spend its budget on one batch.
ANY_BUDGET_WIDTH, LEAST_ROUNDS = 64, 10
REACH = 4096  # how many points an earlier process may have had out


class Optimizer:
    """Minimize a function that you evaluate yourself, where and when you like.

        search = Optimizer(x0, bounds=bounds, maxfev=1000)
        while not search.done:
            points = search.ask(16)
            search.tell(points, [fun(x) for x in points])
        search.result()

    The options are those of `minimize`, without `workers`, `timeout` and `vectorized`. `width` defaults to the most
    points asked for in one call so far. An optimizer starts no thread, and can be pickled at any moment; the copy
    writes to no checkpoint.

    With `loss` it is a fit, and is told a row of residuals for each point. `f_scale`, `jac_sparsity`, `directions`
    and the result are then those of `least_squares`, and `restarts` is off by default.
    """

    def __init__(
        self,
        x0: ArrayLike | Mapping[str, Variable] | None = None,
        *,
        bounds: Any = None,
        integrality: ArrayLike | None = None,
        constraints: Any = (),
        objective: str | None = None,
        maximize: bool = False,
        limits: Mapping[str, Any] | None = None,
        maxfev: int | None = None,
        maxtime: float | None = None,
        target: float | None = None,
        seed: Seed = None,
        noisy: bool = Options.noisy,
        model: Literal["linear", "quadratic"] = Options.model,
        projection: str = Options.projection,
        dim: int | None = Options.dim,
        guided: bool = Options.guided,
        restarts: bool = UNLESS_FITTING,
        scale: ArrayLike | None = None,
        xtol: float = Options.xtol,
        ftol: float = Options.ftol,
        ctol: float = Options.ctol,
        width: int | None = None,
        asynchronous: bool = False,
        warm_start: Any = None,
        callback: Callable[..., object] | None = None,
        progress: bool = False,
        checkpoint: str | os.PathLike[str] | None = None,
        loss: str | Callable[[Array], ArrayLike] | None = None,
        f_scale: float = 1.0,
        jac_sparsity: Any = None,
        directions: ArrayLike | None = None,
    ) -> None:
        options = {name: value for name, value in locals().items() if name != "self"}
        self._attach(open_run(**options))
        self._again, self._rebuilt = list(self._run.out), []

    @property
    def done(self) -> bool:
        """Whether the run has ended. Points that are still out may be told even so."""
        self._catch_up()
        return self._run.done

    def ask(self, k: int = 1) -> Any:
        """Up to `k` points to evaluate: as rows, or for named variables as a list of dicts.

        Unless the run is asynchronous, there are none while the search awaits those that are out.
        """
        run, k = self._run, as_count("k", k)
        widest = max(ANY_BUDGET_WIDTH, run.settings.maxfev // LEAST_ROUNDS)
        run.width = run.fixed_width or max(run.width, min(k + len(run.out) * run.settings.options.asynchronous, widest))
        self._advance()
        if run.done:
            return self._present([])
        self._is_torn = True
        again = [ticket for ticket in self._again if ticket in run.out]
        tickets, self._again = again[:k], again[k:]
        for ticket in run.take(k - len(tickets)):
            run.out[ticket] = x = run.point(ticket)
            self._asked.setdefault(fingerprint(x), []).append(ticket)
            tickets.append(ticket)
        self._is_torn = False
        run.save()
        return self._present(tickets)

    def pending(self) -> Any:
        """The points that are out: asked for and not yet told. If one is lost, evaluate it again or tell NaN."""
        self._mend()
        return self._present(sorted(self._run.out))

    def tell(self, points: Any, values: Any, constraints: ArrayLike | None = None) -> None:
        """Give the values of one point or of several, in any order and grouping. An error changes nothing.

        Args:
            points: Rows or dicts that `ask` returned, unchanged. Any other point is added as data.
            values: The objective at each point; NaN for a failed evaluation. With `objective`, a dict of outputs for
                each point, or one dict with a row for each point in each output. With `loss`, a row of residuals for
                each point.
            constraints: For each point, the values of all nonlinear constraints in one row. If they are left out,
                the constraints' functions are called here.
        """
        run = self._run
        if run.conflict:
            raise ValueError("tell: the bounds and linear constraints leave no feasible point; see result().message")
        if run.started or self._is_torn or (run.checkpoint and len(run.record)):  # an earlier process may have begun
            self._advance()
        given = read_given("tell", points, values, constraints, run)
        keys = [fingerprint(x) for x in given.points]
        orphans = self._find_orphans(keys)
        self._check_unspent(given.points, keys, orphans)
        readings = take_readings("tell", given, range(len(keys)), run)
        if keys and run.checkpoint and not run.journal:
            warn(f"tell: checkpoint {run.checkpoint} has been closed, and does not get these values")
        self._is_torn = True
        for key, x, reading in zip(keys, given.points, readings, strict=True):
            if key not in self._asked and key not in orphans:
                self._recall_rebuilt(x)
            run.add(*self._claim(key, orphans), x, reading, key)
            self._fingerprints().add(key)
        self._is_torn = False
        run.save()
        self._catch_up()

    def result(self) -> OptimizeResult:
        """The result so far, at any moment."""
        self._catch_up()
        return summarize(self._run)

    def close(self) -> None:
        """Let go of the checkpoint and the progress bar. This happens by itself when the run is done."""
        self._run.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    _is_being_pickled: bool

    def __getstate__(self) -> dict[str, Any]:
        if self._is_being_pickled:
            raise pickle.PicklingError("it refers to the optimizer itself")
        self._mend()
        self._is_being_pickled = True
        try:
            return freeze(self._run) | {"again": self._again, "rebuilt": self._rebuilt}
        finally:
            self._is_being_pickled = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._attach(thaw(state))
        self._again = state.get("again", [])
        self._rebuilt = state.get("rebuilt", list(self._run.out) if state["format"] == 1 else [])

    _again: list[Ticket]  # what an earlier process had out. It may have died with them, so they are offered again
    _rebuilt: list[Ticket]  # out, but known only by replay, so that the caller may hold a slightly different point

    def _attach(self, run: Run) -> None:
        self._run = run
        self._asked: dict[float, list[Ticket]] = {}  # the points that are out, by fingerprint
        self._told: set[float] | None = None  # the fingerprints of all told points, gathered on first use
        self._is_being_pickled = False
        for ticket in sorted(run.out):
            self._asked.setdefault(fingerprint(run.point(ticket)), []).append(ticket)
        self._is_torn = False  # an exception, such as Ctrl-C, came in the middle of a change

    def _present(self, tickets: list[Ticket]) -> Array | list[dict[str, Any]]:
        points, space = self._run.points(tickets), self._run.settings.space
        return list(map(space.params, points)) if space else points

    def _mend(self) -> None:
        if self._is_torn:
            rebuild(self._run)
            self._attach(self._run)

    def _catch_up(self) -> None:
        """Without beginning a search, which is for `ask` to do once it knows the width."""
        self._mend()
        if self._run.started or self._run.done:
            self._advance()

    def _advance(self) -> None:
        run = self._run
        self._mend()
        self._is_torn = True
        run.advance()
        self._is_torn = False
        if run.done and not run.out:
            run.close()

    def _find_orphans(self, keys: list[float]) -> dict[float, int]:
        """The places of points that were asked for without the checkpoint's knowledge, as by a copy or by format 1."""
        run, orphans = self._run, {}
        unknown = set(keys).difference(self._asked) if run.checkpoint else set()
        for place in islice(run.waiting, REACH if unknown else 0):
            if (key := fingerprint(run.stepper.point(place))) in unknown:
                unknown.remove(key)
                orphans[key] = place
                if not unknown:
                    break
        return orphans

    def _claim(self, key: float, orphans: dict[float, int]) -> Ticket:
        """That of a point that is being told."""
        run = self._run
        if key in orphans:
            run.waiting.remove(orphans[key])
            return run.batch, orphans[key]
        tickets = self._asked.pop(key, [(run.batch, TOLD)])
        if tickets[1:]:
            self._asked[key] = tickets[1:]
        return tickets[0]

    def _recall_rebuilt(self, x: Array) -> None:
        """An unknown point is taken to stand for the nearest of the rebuilt ones, which is then handed out anew."""
        run = self._run
        if candidates := [ticket for ticket in self._rebuilt if ticket in run.out and ticket[0] == run.batch]:
            ticket = min(candidates, key=lambda each: float(np.abs(run.point(each) - x).max()))
            self._asked.pop(fingerprint(run.point(ticket)), None)
            self._rebuilt.remove(ticket)
            del run.out[ticket]
            run.waiting.appendleft(ticket[1])

    def _fingerprints(self) -> set[float]:
        if self._told is None:
            self._told = set(self._run.record.column("fingerprint").tolist())
        return self._told

    def _check_unspent(self, points: Array, keys: list[float], orphans: dict[float, int]) -> None:
        """A point can be told as often as it was asked for, or once if it never was."""
        seen: dict[float, int] = {}
        unknown = []
        for i, key in enumerate(keys):
            seen[key] = seen.get(key, 0) + 1
            if seen[key] > len(self._asked.get(key, ())) + (key in orphans):
                if seen[key] > 1 or key in self._fingerprints():
                    raise ValueError(f"tell: points[{i}] has been told already; nothing was changed")
                unknown.append(i)
        if unknown and self._run.out.keys() - self._rebuilt:
            self._warn_if_rounded(points, unknown)

    def _warn_if_rounded(self, points: Array, unknown: list[int]) -> None:
        """A loop that rounds its points would otherwise wait for ever, with no hint why."""
        out = self._run.points(sorted(self._run.out))
        for i in unknown:
            if np.isclose(points[i], out, rtol=5 * ROUNDING, atol=0).all(axis=1).any():
                warn(
                    f"tell: points[{i}] is close to a point that is out, but not equal, and is added as new data; "
                    "tell points exactly as ask returned them, or the search will go on waiting for them"
                )
                return
