"""How often the 95% intervals of simulated nonlinear fits hold the truth: those of `profile`, and those of `stderr`."""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy import stats

import rtrdfo

T = np.linspace(0.2, 6, 14)
# A curve, its true parameters, and the standard deviation of its data; None for counts.
MODELS = {
    "decay": (lambda t, a, b, c: a * np.exp(-b * t) + c, (2.5, 1.0, 0.5), 0.15),
    "saturation": (lambda t, a, b: a * t / (b + t), (3.0, 4.0), 0.25),
    "logistic": (lambda t, a, b, c: a / (1 + np.exp(b * (c - t))), (4.0, 1.2, 3.5), 0.25),
    "peak": (lambda t, a, b, c: a * np.exp(-(((t - b) / c) ** 2)), (2.0, 3.0, 1.2), 0.2),
    "counts": (lambda t, a, b: a * np.exp(-b * t), (12.0, 0.6), None),
}


def simulate(seed: int) -> tuple[str, np.ndarray, np.ndarray, int, bool]:
    name = list(MODELS)[seed % len(MODELS)]
    curve, truth, noise = MODELS[name]
    rng = np.random.default_rng(seed)
    y = rng.poisson(curve(T, *truth)) if noise is None else rng.normal(curve(T, *truth), noise)
    start = truth * rng.uniform(0.7, 1.4, len(truth))
    options = {"likelihood": "poisson" if noise is None else "normal", "bounds": (0, 1000), "seed": seed}
    with warnings.catch_warnings(action="ignore"):
        try:
            result = rtrdfo.curve_fit(curve, T, y, start, full_output=True, **options)[2]["result"]
        except RuntimeError as error:
            result = error.partial_result
        found = rtrdfo.profile(curve, result)
    quantile = stats.t.ppf(0.975, np.inf if noise is None else T.size - len(truth))
    by_errors = np.abs(result.x - truth) <= quantile * result.stderr
    return name, (found.lower <= truth) & (truth <= found.upper), by_errors, found.nfev, found.success


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=500)
    parser.add_argument("--jobs", type=int)
    arguments = parser.parse_args()
    with ProcessPoolExecutor(arguments.jobs) as pool:
        fits = list(pool.map(simulate, range(arguments.count)))
    print("| model | fits | held by `profile`, % | by `stderr`, % | successes, % | median evaluations for an end |")
    print("| --- | --- | --- | --- | --- | --- |")
    for name in (*MODELS, "all"):
        _, held, by_errors, nfev, success = zip(*(fit for fit in fits if name in (fit[0], "all")), strict=True)
        shares = " | ".join(f"{100 * np.mean(np.hstack(each)):.1f}" for each in (held, by_errors, success))
        cost = np.median([count / (2 * each.size) for count, each in zip(nfev, held, strict=True)])
        print(f"| {name} | {len(held)} | {shares} | {cost:.0f} |")


if __name__ == "__main__":
    main()
