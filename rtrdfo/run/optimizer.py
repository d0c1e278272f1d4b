"""The ask-and-tell interface."""

from __future__ import annotations

import os
import pickle
from collections.abc import Callable
from itertools import islice
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from rtrdfo._checks import as_count
from rtrdfo._types import Array, Seed
from rtrdfo._warn import warn
from rtrdfo.run.engine.given import Given, find_constraint_values, read_given, read_warm_start
from rtrdfo.run.engine.record import TOLD, WARM, fingerprint
from rtrdfo.run.engine.result import summarize
from rtrdfo.run.engine.run import Run
from rtrdfo.run.engine.watch import Callback
from rtrdfo.run.problem.settings import as_flag, check_settings
from rtrdfo.run.storage.journal import Journal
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

    The options are those of `minimize`, without `workers` and `vectorized`. `width` defaults to the most points
    asked for in one call so far. An optimizer starts no thread, and can be pickled at any moment; the copy writes to
    no checkpoint.
    """

    def __init__(
        self,
        x0: ArrayLike,
        *,
        bounds: Any = None,
        constraints: Any = (),
        maxfev: int | None = None,
        maxtime: float | None = None,
        target: float | None = None,
        seed: Seed = None,
        noisy: bool = Options.noisy,
        model: Literal["linear", "quadratic"] = Options.model,
        projection: str = Options.projection,
        dim: int | None = Options.dim,
        guided: bool = Options.guided,
        restarts: bool = Options.restarts,
        scale: ArrayLike | None = None,
        xtol: float = Options.xtol,
        ftol: float = Options.ftol,
        ctol: float = Options.ctol,
        width: int | None = None,
        warm_start: Any = None,
        callback: Callable[..., object] | None = None,
        progress: bool = False,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> None:
        settings = check_settings(
            x0, bounds, constraints, maxfev, maxtime, target, seed,
            noisy=noisy, model=model, projection=projection, dim=dim, guided=guided, restarts=restarts,
            scale=scale, xtol=xtol, ftol=ftol, ctol=ctol,
        )  # fmt: skip
        run = Run(settings, None if callback is None else Callback(callback), as_flag("progress", progress))
        self._attach(run, None if width is None else as_count("width", width))
        earlier = None if warm_start is None else read_warm_start(warm_start, run.record.n, bool(run.constraints))
        if run.conflict:
            return
        if not np.array_equal(run.region.start, settings.problem.x0):
            warn("x0 lies outside the bounds or linear constraints; starting from the nearest point inside them")
        try:
            if checkpoint is not None:
                run.resume(Journal(checkpoint, settings))
            if earlier:
                self._add_warm_start(earlier)
        except BaseException:
            run.close()
            raise
        run.width = self._width or (run.record.plans[-1].width if run.record.plans else 1)

    @property
    def done(self) -> bool:
        """Whether the run has ended. Points that are still out may be told even so."""
        if self._run.started:
            self._advance()
        return self._run.done

    def ask(self, k: int = 1) -> Array:
        """Up to `k` points to evaluate, as rows. There are none while the search awaits those that are out."""
        run, k = self._run, as_count("k", k)
        run.width = self._width or max(run.width, min(k, max(ANY_BUDGET_WIDTH, run.settings.maxfev // LEAST_ROUNDS)))
        self._advance()
        try:
            places = [] if run.done else run.take(k)
            points = run.points(places)
            self._note_asked(places, points)
        except BaseException:
            self._is_torn = True
            raise
        return points

    def pending(self) -> Array:
        """The points that are out: asked for and not yet told. If one is lost, evaluate it again or tell NaN."""
        self._mend()
        return self._run.points(sorted(self._run.out))

    def tell(self, points: ArrayLike, values: ArrayLike, constraints: ArrayLike | None = None) -> None:
        """Give the values of one point or of several, in any order and grouping. An error changes nothing.

        Args:
            points: Rows that `ask` returned, unchanged. Any other point is added as data.
            values: The objective at each point; NaN for a failed evaluation.
            constraints: For each point, the values of all nonlinear constraints in one row. If they are left out,
                the constraints' functions are called here.
        """
        run = self._run
        if run.conflict:
            raise ValueError("tell: the bounds and linear constraints leave no feasible point; see result().message")
        if run.started or (run.checkpoint and len(run.record)):  # an earlier process may have started it
            self._advance()
        given = read_given("tell", points, values, constraints, run.record.n)
        keys = [fingerprint(x) for x in given.points]
        orphans = self._find_orphans(keys)
        self._check_unspent(given.points, keys, orphans)
        found = find_constraint_values("tell", given, range(len(keys)), run)
        if keys and run.checkpoint and not run.journal:
            warn(f"tell: checkpoint {run.checkpoint} has been closed, and does not get these values")
        try:
            for key, x, fun, constraint_values in zip(keys, given.points, given.fun, found, strict=True):
                run.add(self._claim(key, orphans), x, fun, constraint_values)
                self._fingerprints().add(key)
        except BaseException:
            self._is_torn = True
            raise
        run.save()
        if run.started:
            self._advance()

    def result(self) -> OptimizeResult:
        """The result so far, at any moment."""
        if self._run.started:
            self._advance()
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
            return freeze(self._run) | {"fixed width": self._width}
        finally:
            self._is_being_pickled = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._attach(thaw(state), state["fixed width"])

    def _attach(self, run: Run, width: int | None) -> None:
        self._run, self._width = run, width
        self._asked: dict[float, list[int]] = {}  # the places of the points that are out, by fingerprint
        self._told: set[float] | None = None  # the fingerprints of all told points, gathered on first use
        self._is_being_pickled = False
        self._note_asked(sorted(run.out), run.points(sorted(run.out)))
        self._is_torn = False  # an exception, such as Ctrl-C, came in the middle of a change

    def _mend(self) -> None:
        """The record is always whole, and the rest follows from it."""
        if self._is_torn:
            self._run.replay()
            self._attach(self._run, self._width)

    def _advance(self) -> None:
        run = self._run
        self._mend()
        run.advance()
        if run.done and not run.out:
            run.close()

    def _note_asked(self, places: list[int], points: Array) -> None:
        for place, x in zip(places, points, strict=True):
            self._asked.setdefault(fingerprint(x), []).append(place)

    def _find_orphans(self, keys: list[float]) -> dict[float, int]:
        """The places of points that an earlier process asked for, which its checkpoint shows as still waiting."""
        run, orphans = self._run, {}
        unknown = set(keys).difference(self._asked) if run.checkpoint else set()
        for place in islice(run.waiting, REACH):
            if not unknown:
                break
            if (key := fingerprint(run.stepper.point(place))) in unknown:
                unknown.remove(key)
                orphans[key] = place
        return orphans

    def _claim(self, key: float, orphans: dict[float, int]) -> int:
        """The place of a point that is being told."""
        if key in orphans:
            self._run.waiting.remove(orphans[key])
            return orphans[key]
        places = self._asked.pop(key, [TOLD])
        if places[1:]:
            self._asked[key] = places[1:]
        return places[0]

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
        if unknown and self._run.out:
            self._warn_if_rounded(points, unknown)

    def _warn_if_rounded(self, points: Array, unknown: list[int]) -> None:
        """A loop that rounds its points would otherwise wait for ever, with no hint why."""
        out = self.pending()
        for i in unknown:
            if np.isclose(points[i], out, rtol=5 * ROUNDING, atol=0).all(axis=1).any():
                warn(
                    f"tell: points[{i}] is close to a point that is out, but not equal, and is added as new data; "
                    "tell points exactly as ask returned them, or the search will go on waiting for them"
                )
                return

    def _add_warm_start(self, earlier: Given) -> None:
        """A journal may hold some of them already, from the call that is being resumed."""
        run = self._run
        known = set(run.record.column("fingerprint").tolist())
        new = [i for i, x in enumerate(earlier.points) if fingerprint(x) not in known]
        for i, constraint_values in zip(new, find_constraint_values("warm_start", earlier, new, run), strict=True):
            run.add(WARM, earlier.points[i], earlier.fun[i], constraint_values)
        run.save()
