"""Cases with whole, logarithmic and unordered variables, of which the seed picks the instance."""

from functools import partial
from typing import Any

import numpy as np

from rtrdfo import Choice, Integer, Real
from rtrdfo.bench.case import Case
from rtrdfo.bench.functions import CLASSICS

ROWS = 240  # of each data set, so that one trial takes some hundredths of a second
TRIALS = 60
MODELS = ("svm", "net", "tree", "neighbours", "ridge")
DATA = ("breast_cancer", "wine", "digits")


def mixint(function: int, n: int, seed: int) -> Case:
    """A function of COCO's `bbob-mixint`, in which four fifths of the variables are integers."""
    import cocoex

    problems = cocoex.Suite("bbob-mixint", f"instances:{seed}", f"function_indices:{function} dimensions:{n}")
    problem = problems.get_problem(0)
    space = {
        f"x{i}": Integer(int(low), int(high), start=int(start))
        if i < problem.number_of_integer_variables
        else Real(low, high, start=start)
        for i, (low, high, start) in enumerate(
            zip(problem.lower_bounds, problem.upper_bounds, problem.initial_solution, strict=True)
        )
    }
    return Case.named(lambda params, _owner=problems: problem(list(params.values())), space, budget=30 * n)


def parts(name: str, seed: int) -> Case:
    """A classic function of ten numbers, which come from reals, logarithms, steps, and lists of parts in no order."""
    rng, classic = np.random.default_rng([seed, *name.encode()]), CLASSICS[name]
    stock = {f"part{i}": dict(zip("abcdef", rng.uniform(-2, 2, 6), strict=True)) for i in range(3)}
    space: dict[str, Any] = {f"real{i}": Real(-2.5, 2.5, start=rng.uniform(-2, 2)) for i in range(3)}
    space |= {f"log{i}": Real(1e-3, 1e3, log=True, start=10 ** rng.uniform(-2, 2)) for i in range(2)}
    space |= {f"count{i}": Integer(-10, 10, start=int(rng.integers(-8, 9))) for i in range(2)}
    space |= {key: Choice(list(levels), start="a") for key, levels in stock.items()}
    order, shift = rng.permutation(10), rng.uniform(0, 1, 10)

    def fun(params: dict[str, Any]) -> float:
        values = list(params.values())
        chosen = [levels[params[key]] for key, levels in stock.items()]
        return classic.fun(
            shift + np.hstack([values[:3], np.log10(values[3:5]), np.divide(values[5:7], 4), chosen])[order]
        )

    return Case.named(fun, space, budget=300)


def tuning(model: str, data: str, seed: int) -> Case:
    """The Brier score of a scikit-learn model that tells odd classes from even in one of its bundled data sets."""
    from sklearn import datasets, preprocessing

    features, labels = getattr(datasets, f"load_{data}")(return_X_y=True)
    kept = np.random.default_rng(seed).permutation(len(labels))[:ROWS]
    features, labels, fold = features[kept], labels[kept] % 2, np.arange(kept.size) % 3
    scalers = {
        "standard": preprocessing.scale,
        "range": preprocessing.minmax_scale,
        "robust": preprocessing.robust_scale,
    }
    scaled = {name: scale(features) for name, scale in scalers.items()}
    learner, space = _learner(model)

    def fun(params: dict[str, Any]) -> float:
        x, misses = scaled[params.pop("scaler")], []
        for k in range(3):
            fitted = learner(**params).fit(x[fold != k], labels[fold != k])
            misses.append(np.clip(fitted.predict(x[fold == k]), 0, 1) - labels[fold == k])
        return float(np.mean(np.concatenate(misses) ** 2))

    return Case.named(fun, {"scaler": Choice(list(scalers)), **space}, budget=TRIALS)


def _learner(model: str) -> tuple[Any, dict[str, Any]]:
    """Each regresses on the label, which gives a probability without a calibration of its own."""
    from sklearn import kernel_ridge, linear_model, neighbors, svm, tree

    gamma, alpha = Real(1e-4, 10, log=True), Real(1e-5, 100, log=True)
    learners: dict[str, tuple[Any, dict[str, Any]]] = {
        "svm": (svm.SVR, {"C": Real(1e-2, 100, log=True), "gamma": gamma, "kernel": Choice(["sigmoid", "rbf"])}),
        "net": (partial(linear_model.ElasticNet, max_iter=200), {"alpha": alpha, "l1_ratio": Real(0.05, 1)}),
        "tree": (
            partial(tree.DecisionTreeRegressor, random_state=0),
            {"max_depth": Integer(1, 12), "min_samples_leaf": Integer(1, 40, log=True), "max_features": Real(0.1, 1)},
        ),
        "neighbours": (
            neighbors.KNeighborsRegressor,
            {"n_neighbors": Integer(1, 80, log=True), "weights": Choice(["uniform", "distance"]), "p": Integer(1, 2)},
        ),
        "ridge": (
            kernel_ridge.KernelRidge,
            {"alpha": alpha, "gamma": gamma, "kernel": Choice(["linear", "poly", "rbf"]), "degree": Integer(2, 4)},
        ),
    }
    return learners[model]
