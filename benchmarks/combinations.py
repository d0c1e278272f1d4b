"""Seeded combinations of the library's options, on convex problems whose minima SciPy can check.

A new option or entry point joins the contract test by a word in `FACTORS`, and by its effect in `Combination`.
"""

import math
import pickle
import tempfile
import threading
import zlib
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from scipy import optimize
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult

import rtrdfo
from rtrdfo._types import Array

# A word that is repeated is drawn more often.
FACTORS: dict[str, tuple[Any, ...]] = {
    "variables": ("vector", "box", "no start", "integrality", "space", "logarithms", "mixed", "discrete"),
    "n": (1, 2, 2, 3, 3, 4, 6, 12),
    "goal": ("value", "value", "outputs", "maximum", "fit", "fit", "robust fit"),
    "noise": ("none", "none", "none", "rounded", "declared", "undeclared"),
    "failures": ("none", "none", "none", "region", "random", "start"),
    "linear": ("none", "none", "inequality", "equality"),
    "nonlinear": ("none", "none", "inequalities", "equality"),
    "target": ("none", "none", "none", "reachable", "unreachable"),
    "budget": (1, 5, 15, 40, 40, 100),  # evaluations for each variable, and one more
    "width": (1, 1, 3),
    "extra": ("none", "none", "none", "warm start", "no restarts", "scale", "linear model", "blind", "zero tolerances"),
    "entry": ("call", "scipy", "threads", "vectorized", "ask and tell", "asynchronous", "checkpoint", "pickle"),
}
NOISE = 0.01  # the standard deviation of each output
DECIMALS = 5  # of rounded outputs
LOWER, UPPER = -3.0, 4.0  # of each coordinate
FAILURE_EDGE = 0.6  # of the first coordinate, beyond which the "region" fails


class CrashError(Exception):
    """Stands for a program that dies in the middle of a run."""


class Combination:
    """A problem and a way to solve it. Its coordinates are the variables, or the logarithms of logarithmic ones."""

    def __init__(self, seed: int, **chosen: Any) -> None:
        rng = np.random.default_rng(seed)
        self.seed = seed
        self.factors = {name: words[rng.integers(len(words))] for name, words in FACTORS.items()} | chosen
        kind, n = self["variables"], self["n"]
        places = np.arange(n)
        self.is_named = kind in ("space", "logarithms", "mixed", "discrete")
        self.is_fit = "fit" in self["goal"]
        self.is_noisy = self["noise"] in ("declared", "undeclared")
        self.is_discrete = (kind == "discrete") | ((kind in ("integrality", "mixed")) & (places % 2 == 1))
        self.is_choice = self.is_discrete & self.is_named & (places == 3)
        self.is_log = (kind in ("logarithms", "mixed")) & (places % 4 == 0)
        self.maxfev = self["budget"] * n + 1
        self.sign = -1.0 if self["goal"] == "maximum" else 1.0

        self._matrix = np.vstack([np.eye(n), 0.3 * rng.standard_normal((2, n))])
        self._data = self._matrix @ rng.uniform(-1, 2.5, n) + np.append(np.zeros(n), [0.5, -0.5])
        start = np.where(self.is_discrete, 0.0, rng.uniform(-1, 0.5, n))
        self.start = self.variables(start)
        self.lower = self.variables(np.where(self.is_choice, 0.0, -np.inf if kind == "vector" else LOWER))
        self.upper = self.variables(np.where(self.is_choice, 2.0, np.inf if kind == "vector" else UPPER))
        row = rng.integers(1, 3, n) * ~(self.is_log | self.is_choice)
        self.row = row * (self["linear"] != "none" and np.count_nonzero(row) > 1)
        level = float(self.row @ self.start)
        self.row_limits = (level, level) if self["linear"] == "equality" else (-np.inf, level + 1)
        self._earlier = [self.variables(start + 0.1 * k * ~self.is_discrete * (self.row == 0)) for k in (0, -1)]
        self.calls: list[Array] = []
        self._repeats: Counter[bytes] = Counter()
        self._lock = threading.Lock()
        self._crash_at = -1

    def __getitem__(self, factor: str) -> Any:
        return self.factors[factor]

    def __repr__(self) -> str:
        words = [f"{name}={word!r}" for name, word in self.factors.items() if word != "none"]
        return f"Combination({self.seed}, {', '.join(words)})"

    def variables(self, coordinates: Array) -> Array:
        return np.where(self.is_log, np.exp(coordinates * self.is_log if self.is_log.any() else 0.0), coordinates)

    def coordinates(self, x: Array) -> Array:
        return np.where(self.is_log, np.log(np.where(self.is_log, x, 1.0)), x)

    def residuals(self, x: Array) -> Array:
        return self._matrix @ self.coordinates(x) - self._data

    def cost(self, residuals: Array) -> float:
        """The value that is minimized."""
        if self["goal"] == "robust fit":
            return float(np.sum(np.sqrt(1 + residuals**2) - 1))
        return 0.5 * float(residuals @ residuals)

    def limited(self, x: Array) -> Array:
        """The outputs that must be at most 1, or equal to it."""
        coordinates = self.coordinates(x)
        ball = coordinates @ coordinates / x.size
        return np.array({"none": [], "equality": [ball], "inequalities": [ball, coordinates[0] / 2]}[self["nonlinear"]])

    def fails(self, x: Array) -> bool:
        if self["failures"] == "random":
            return zlib.crc32((x + 0.0).tobytes()) % 10 == 0
        if self["failures"] == "start":
            return np.array_equal(x, self.start)
        return self["failures"] == "region" and self.coordinates(x)[0] > FAILURE_EDGE

    @property
    def target(self) -> float:
        """Of the value that is minimized. No point reaches the unreachable one, though a lucky value may."""
        least = self.cost(np.linalg.lstsq(self._matrix, self._data)[0] @ self._matrix.T - self._data)
        reachable = (least + self.cost(self.residuals(self.start))) / 2
        unreachable = -NOISE if self["goal"] == "robust fit" else least - 2 * NOISE
        return {"none": -math.inf, "reachable": reachable, "unreachable": unreachable}[self["target"]]

    def solve(self, entry: str) -> OptimizeResult:
        """A new run through that entry point. `calls` then holds its points."""
        self.calls, self._repeats, self._crash_at = [], Counter(), -1
        start, options = self.arguments()
        solve = rtrdfo.least_squares if self.is_fit else rtrdfo.minimize
        if entry == "scipy" and not (self.is_fit or self.is_named or start is None):
            limits = {name: options.pop(name, None) for name in ("bounds", "constraints")}
            return optimize.minimize(self._evaluate, start, method=rtrdfo.scipy_method, options=options, **limits)
        if entry == "threads":
            with ThreadPoolExecutor(3) as threads:
                return solve(self._evaluate, start, workers=threads, **options)
        if entry == "vectorized" and not (self.is_named or "objective" in options or self["nonlinear"] != "none"):
            return solve(lambda points: np.array(list(map(self._evaluate, points))), start, vectorized=True, **options)
        if entry == "checkpoint":
            with tempfile.TemporaryDirectory() as folder:
                self._crash_at = self.seed % min(self.maxfev, 60)
                with suppress(CrashError):
                    solve(self._evaluate, start, checkpoint=Path(folder, "run.db"), **options)
                return solve(self._evaluate, start, checkpoint=Path(folder, "run.db"), **options)
        if entry in ("ask and tell", "asynchronous", "pickle"):
            return self._ask_and_tell(rtrdfo.Optimizer(start, asynchronous=entry == "asynchronous", **options), entry)
        return solve(self._evaluate, start, **options)

    def _ask_and_tell(self, search: rtrdfo.Optimizer, entry: str) -> OptimizeResult:
        """An asynchronous run is told its values in a random order, and one of them only at the end."""
        rng = np.random.default_rng(self.seed)
        out: list[Any] = []
        withheld: list[Any] = []
        for turn in range(self.maxfev + 1):
            if entry == "pickle" and turn == 7:
                search = pickle.loads(pickle.dumps(search))
            if entry == "asynchronous" and turn == 3:
                withheld = list(search.ask(1))
            out += list(search.ask(self["width"] - len(out)))
            if not out:
                break
            for _ in range(1 if entry == "asynchronous" else len(out)):
                point = out.pop(rng.integers(len(out)) if entry == "asynchronous" else 0)
                search.tell([point], [self._evaluate(point)])
        self.is_stuck = not search.done and len(self.calls) + len(withheld) < self.maxfev
        for point in withheld:
            search.tell([point], [self._evaluate(point)])
        return search.result()

    is_stuck = False  # `ask` gave no point, although the run was not done

    def _vector(self, point: Any) -> Array:
        return np.array([point[f"v{i}"] for i in range(self["n"])] if self.is_named else point, float)

    def _evaluate(self, point: Any) -> Any:
        x = self._vector(point)
        with self._lock:
            if len(self.calls) == self._crash_at:
                self._crash_at = -1
                raise CrashError
            self.calls.append(x)
            self._repeats[x.tobytes()] += 1
            return self._outputs(x, self._repeats[x.tobytes()])

    def _outputs(self, x: Array, repeat: int) -> Any:
        """The noise depends on the point and on how often it was evaluated, so that a run can be repeated."""
        rng = np.random.default_rng([zlib.crc32(x.tobytes()), repeat])
        exact = self.residuals(x) if self.is_fit else self.sign * self.cost(self.residuals(x))
        value = exact + NOISE * self.is_noisy * rng.standard_normal(np.shape(exact))
        value = np.round(value, DECIMALS) if self["noise"] == "rounded" else value
        if self.fails(x):
            return value * np.nan
        return {"value": value, "limited": self.limited(x)} if self["goal"] in ("outputs", "maximum") else value

    def _variable(self, i: int) -> Any:
        if self.is_choice[i]:
            return rtrdfo.Choice([0, 1, 2], start=0)
        if self.is_discrete[i]:
            return rtrdfo.Integer(int(LOWER), int(UPPER), start=0)
        return rtrdfo.Real(self.lower[i], self.upper[i], log=bool(self.is_log[i]), start=self.start[i])

    def arguments(self) -> tuple[Any, dict[str, Any]]:
        """The start and the options."""
        options: dict[str, Any] = {"seed": self.seed, "maxfev": self.maxfev, "width": self["width"]}
        options |= {"noisy": self["noise"] == "declared", "constraints": self._constraints()}
        if self["target"] != "none":
            options["target"] = self.sign * self.target
        if self.is_fit:
            options["loss"] = "soft_l1" if self["goal"] == "robust fit" else "linear"
        elif self["goal"] != "value":
            options |= {"objective": "value", "maximize": self.sign < 0}
            if self["nonlinear"] != "none":
                options["limits"] = {"limited": 1.0 if self["nonlinear"] == "equality" else (None, np.ones(2))}
        options |= self._extra()
        if self.is_named:
            return {f"v{i}": self._variable(i) for i in range(self["n"])}, options
        options["bounds"] = Bounds(self.lower, self.upper)
        if self["variables"] == "integrality":
            options["integrality"] = self.is_discrete
        return None if self["variables"] == "no start" else self.start, options

    def _constraints(self) -> list[Any]:
        constraints: list[Any] = []
        if self.row.any() and self.is_named:
            terms = {f"v{i}": float(self.row[i]) for i in np.flatnonzero(self.row)}
            constraints.append(rtrdfo.Linear(terms, *self.row_limits))
        elif self.row.any():
            constraints.append(LinearConstraint(self.row[None], *self.row_limits))
        if self["nonlinear"] != "none" and self["goal"] not in ("outputs", "maximum"):
            twin = Combination(self.seed, **self.factors)  # it has no calls to pickle
            twin._lock = None  # type: ignore[assignment]
            lower = 1.0 if self["nonlinear"] == "equality" else -np.inf
            constraints.append(NonlinearConstraint(lambda point: twin.limited(twin._vector(point)), lower, 1.0))
        return constraints

    def _extra(self) -> dict[str, Any]:
        if self["extra"] == "warm start":
            points = np.unique(self._earlier, axis=0)
            return {"warm_start": (points, [self._outputs(x, 0) for x in points])}
        if self.is_fit and self["extra"] in ("linear model", "blind"):  # which a fit refuses by name
            return {"restarts": True}
        return {
            "none": {},
            "no restarts": {"restarts": False},
            "scale": {"scale": 0.5},
            "linear model": {"model": "linear"},
            "blind": {"guided": False, "dim": 2, "projection": "rademacher"},
            "zero tolerances": {"xtol": 0, "ftol": 0},
        }[self["extra"]]
