"""Derivative-free minimization with randomly projected trust regions."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rtrdfo.run.curve_fit import curve_fit
from rtrdfo.run.engine.history import History
from rtrdfo.run.least_squares import least_squares
from rtrdfo.run.minimize import minimize, scipy_method
from rtrdfo.run.optimizer import Optimizer
from rtrdfo.run.problem.variables import Choice, Integer, Linear, Real
from rtrdfo.run.profile import profile
from rtrdfo.run.status import Status
from rtrdfo.run.storage.journal import read_history
from rtrdfo.run.storage.recover import recover
from rtrdfo.run.storage.store import CheckpointError

if TYPE_CHECKING:
    from rtrdfo import convex, lp, membership, projections, subproblem

__all__ = [
    "CheckpointError",
    "Choice",
    "History",
    "Integer",
    "Linear",
    "Optimizer",
    "Real",
    "Status",
    "convex",
    "curve_fit",
    "least_squares",
    "lp",
    "membership",
    "minimize",
    "profile",
    "projections",
    "read_history",
    "recover",
    "scipy_method",
    "subproblem",
]


def __getattr__(name: str) -> Any:
    """Load on first use what `minimize` does not need."""
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    if name in (*__all__, "optuna"):  # which is left out of a star import, since it needs an extra
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
