"""The ask-and-tell interface."""

from __future__ import annotations

import os
import pickle
from collections import Counter
from collections.abc import Callable
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from rtrdfo._checks import as_count
from rtrdfo._types import Array, Seed
from rtrdfo.run.given import Given, read_told, read_warm_start
from rtrdfo.run.journal import Journal
from rtrdfo.run.record import TOLD, WARM, fingerprint
from rtrdfo.run.result import summarize
from rtrdfo.run.settings import as_flag, check_settings
from rtrdfo.run.state import Run
from rtrdfo.run.warn import warn
from rtrdfo.run.watch import Callback
from rtrdfo.search.protocol import Options

ROUNDING = 1e-6  # the relative change that a point suffers in float32, or when printed with %g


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
        self._width = None if width is None else as_count("width", width)
        self._run = run = Run(settings, None if callback is None else Callback(callback), as_flag("progress", progress))
        self._asked: dict[float, list[int]] = {}  # the places of the points that are out, by fingerprint
        self._told: set[float] | None = None  # the fingerprints of all told points, gathered on first use
        earlier = [] if warm_start is None else read_warm_start(warm_start, run.record.n, run.constraints)
        if run.conflict:
            return
        if not np.array_equal(run.region.start, settings.problem.x0):
            warn("x0 lies outside the bounds or linear constraints; starting from the nearest point inside them")
        try:
            if checkpoint is not None:
                run.resume(Journal(checkpoint, settings))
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
        run.width = self._width or max(run.width, k)
        self._advance()
        places = [] if run.done else run.take(k)
        points = self._points(places)
        for place, x in zip(places, points, strict=True):
            self._asked.setdefault(fingerprint(x), []).append(place)
        return points

    def pending(self) -> Array:
        """The points that are out: asked for and not yet told. If one is lost, evaluate it again or tell NaN."""
        return self._points(sorted(self._run.out))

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
        if run.started:
            self._advance()
        told = read_told(points, values, constraints, run.record.n, run.constraints)
        keys = [fingerprint(given.x) for given in told]
        self._check_unspent(told, keys)
        for key, (x, fun, constraint_values) in zip(keys, told, strict=True):
            places = self._asked.get(key)
            run.add(places.pop(0) if places else TOLD, x, fun, constraint_values)
            if not places:
                self._asked.pop(key, None)
            self._fingerprints().add(key)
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

    def __getstate__(self) -> bytes:
        import cloudpickle  # unlike pickle, it takes the lambdas that constraints and callbacks often are

        return cloudpickle.dumps(self.__dict__ | {"_told": None})

    def __setstate__(self, state: bytes) -> None:
        self.__dict__.update(pickle.loads(state))
        if not self._run.out:  # they are forgotten when a replay departs from the record
            self._asked.clear()

    def _advance(self) -> None:
        run = self._run
        run.advance()
        if run.done and not run.out:
            run.close()

    def _points(self, places: list[int]) -> Array:
        points = np.empty((len(places), self._run.record.n))
        for row, place in enumerate(places):
            points[row] = self._run.course.batch.point(place)
        return points

    def _fingerprints(self) -> set[float]:
        if self._told is None:
            self._told = set(self._run.record.column("fingerprint").tolist())
        return self._told

    def _check_unspent(self, told: list[Given], keys: list[float]) -> None:
        """A point can be told as often as it was asked for, or once if it never was."""
        seen: Counter[float] = Counter()
        for i, key in enumerate(keys):
            if seen[key] >= len(self._asked.get(key, ())):
                if seen[key] or key in self._fingerprints():
                    raise ValueError(f"tell: points[{i}] has been told already; nothing was changed")
                self._warn_if_rounded(i, told[i].x)
            seen[key] += 1

    def _warn_if_rounded(self, i: int, x: Array) -> None:
        """A loop that rounds its points would otherwise wait for ever, with no hint why."""
        batch = self._run.course.batch if self._run.out else None
        if batch and any(np.allclose(x, batch.point(place), rtol=5 * ROUNDING, atol=0) for place in self._run.out):
            warn(
                f"tell: points[{i}] is close to a point that is out, but not equal, and is added as new data; "
                "tell points exactly as ask returned them, or the search will go on waiting for them"
            )

    def _add_warm_start(self, earlier: list[Given]) -> None:
        """A journal may hold some of them already, from the call that is being resumed."""
        run = self._run
        known = set(run.record.column("fingerprint").tolist()) if earlier else ()
        for x, fun, constraint_values in earlier:
            if fingerprint(x) not in known:
                run.add(WARM, x, fun, constraint_values)
        if earlier:
            run.save()
