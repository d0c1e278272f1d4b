"""Shows that a change to the code leaves every evaluated point as it was, to the last bit.

python -m benchmarks.same_points FILE    # the first call records to FILE; each later one compares with it
"""

import benchmarks._harness  # noqa: F401  # isort: skip

import argparse
import hashlib
import json
import warnings
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult

import rtrdfo
from benchmarks.combinations import Combination
from rtrdfo._types import Array

Objective = Callable[[Array], float]

SIZES = (2, 6, 14, 45, 230)  # on both sides of each size at which the model changes
COMBINATIONS = 300  # of the contract test, which has the fits, the discrete variables and the asynchronous runs


def valley(x: Array) -> float:
    return float(np.linspace(1, 20, x.size) @ (x - 1) ** 2 + 5 * np.sum((x[1:] - x[:-1] ** 2) ** 2))


def objectives(n: int, rng: np.random.Generator) -> dict[str, Objective]:
    hidden, tiny = rng.standard_normal((3, n)) / np.sqrt(n), np.where(np.arange(n) % 2, 1e-7, 1.0)
    return {
        "smooth": valley,
        "low rank": lambda x: valley(hidden @ x),
        "noisy": lambda x: valley(x) + 0.01 * rng.standard_normal(),
        "relative noise": lambda x: valley(x) * rng.normal(1, 0.01),
        "single precision": lambda x: float(np.float32(valley(x))),
        "rounded": lambda x: round(valley(x), 3),
        "rugged": lambda x: float(np.sum((x - 2) ** 2 + 10 * (1 - np.cos(2 * np.pi * x + 1)))),
        "kinked": lambda x: float(np.abs(np.cumsum(x - 0.3)).sum()),
        "steep": lambda x: float(np.sum(np.exp(np.minimum(12 * x, 600)) - x)),
        "walled": lambda x: np.nan if x[0] + 0.1 * x @ x > 0.8 else valley(x),
        "failing": lambda x: np.nan if zlib.crc32(x.tobytes()) % 8 == 0 or not x.any() else valley(x),
        "minute": lambda x: valley(x / tiny),
        "flat": lambda x: 2.0,
        "unbounded": lambda x: float(x.sum()),
    }


def settings(n: int, rng: np.random.Generator) -> dict[str, dict[str, Any]]:
    rows, earlier = rng.standard_normal((n // 2, n)), rng.uniform(-0.2, 0.2, (5, n))
    return {
        "free": {},
        "box": {"bounds": Bounds(-0.5, rng.uniform(0.5, 1.5, n))},
        "polytope": {"constraints": LinearConstraint(rows, -np.inf, rng.uniform(0, 0.5, n // 2))},
        "plane": {"bounds": Bounds(-1, 2), "constraints": LinearConstraint(sparse.csr_array(np.ones((1, n))), 0, 0)},
        "ball": {"constraints": NonlinearConstraint(lambda x: [x @ x, x[0] * x[1]], -np.inf, [n / 4, 0.1])},
        "sphere": {"bounds": Bounds(-1, 2), "constraints": NonlinearConstraint(lambda x: x @ x, n / 4, n / 4)},
        "wide": {"width": 16},
        "blind": {"guided": False, "dim": 2},
        "linear model": {"model": "linear", "bounds": Bounds(-5, 5)},
        "short": {"maxfev": n + 3},
        "tiny start": {"x0": np.where(np.arange(n) % 3, 0.4, 1e-9)},
        "warm": {"warm_start": (earlier, [valley(x) for x in earlier])},
    }


def names() -> Iterator[tuple[int, str, str]]:
    """A smooth and a noisy function under every setting, and each other one under a third of them."""
    rng = np.random.default_rng(0)
    for n in SIZES:
        for objective in objectives(n, rng):
            for setting in settings(n, rng):
                is_drawn = zlib.crc32(f"{n} {objective} {setting}".encode()) % (3 if n < 100 else 12) == 0
                if is_drawn or setting == "free" or (objective in ("smooth", "noisy") and n < 100):
                    yield n, objective, setting


def digest(name: tuple[int, str, str]) -> str:
    n, objective, setting = name
    rng, seen = np.random.default_rng(n), hashlib.sha256()
    fun = objectives(n, rng)[objective]
    options = {"x0": np.zeros(n), "maxfev": min(120 * n, 2500), "noisy": objective == "noisy"}

    def watched(x: Array) -> float:
        seen.update(x.tobytes())
        return fun(x)

    with warnings.catch_warnings(action="ignore"):
        try:
            result = rtrdfo.minimize(watched, seed=n, **options | settings(n, rng)[setting])
        except ArithmeticError as error:
            result = error.partial_result  # type: ignore[attr-defined]
    return summary(result, seen)


def digest_combination(seed: int) -> str:
    case = Combination(seed)
    with warnings.catch_warnings(action="ignore"):
        result = case.solve("asynchronous" if case["entry"] == "asynchronous" else "call")
    return summary(result, hashlib.sha256(result.history.x.tobytes()))


def summary(result: OptimizeResult, seen: Any) -> str:
    seen.update(np.array([*result.x, *np.ravel(result.fun), *np.ravel(result.history.iterations)]).tobytes())
    return f"{result.status.name} after {result.nfev}, {seen.hexdigest()[:16]}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    path, runs = parser.parse_args().file, list(names())
    with ProcessPoolExecutor() as pool:
        found = dict(zip(map(str, runs), pool.map(digest, runs), strict=True))
        found |= {f"combination {i}": each for i, each in enumerate(pool.map(digest_combination, range(COMBINATIONS)))}
    if not path.exists():
        path.write_text(json.dumps(found, indent=0))
        print(f"recorded {len(found)} runs")
        return
    recorded = json.loads(path.read_text())
    changed = [f"{name}: {found[name]}; was {was}" for name, was in recorded.items() if found[name] != was]
    print(*changed, f"{len(recorded) - len(changed)} of {len(recorded)} runs are the same", sep="\n")
    raise SystemExit(bool(changed))


if __name__ == "__main__":
    main()
