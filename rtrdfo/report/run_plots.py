"""The course of a single run."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
from scipy.optimize import OptimizeResult

from rtrdfo import History, read_history
from rtrdfo._types import Array
from rtrdfo.report.style import OWN_COLOUR, clear_remark, literal, prepared, remark

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Quantity: TypeAlias = Literal["fun", "maxcv", "radius", "dim", "bound"]

LABELS: dict[Quantity, str] = {
    "fun": "best value",
    "maxcv": "constraint violation",
    "radius": "trust-region radius",
    "dim": "d, rows of the projection",
    "bound": "error bound of the step",
}
_LOG_RANGE = 30  # values that differ by this factor get a logarithmic axis
_MOST_DECADES = 30  # beyond them, as where a value underflows on its way to zero, the axis is linear
_LARGEST = 1e250  # matplotlib overflows on the margins and ticks of an axis that reaches much further


def plot_run(
    run: OptimizeResult | History | str | os.PathLike[str],
    quantity: Quantity = "fun",
    *,
    ax: Axes | None = None,
    label: str | None = None,
    **style: Any,
) -> Axes:
    """Plots one quantity of a run against its evaluations, and returns the axis.

    Args:
        run: A result, its history, or the path of a checkpoint, which may belong to a run that is still going.
        quantity: "fun" is the best feasible value so far. The others are those of each iteration: the violation
            "maxcv" at the centre, the trust region's "radius", the projection's "dim", and the step's error "bound".
        ax: The matplotlib axis; by default that of a new figure. Its scale is set to suit all the lines on it.
        label: The line's name in a legend, shown as it is written.
        style: Properties of the line, such as `color`.
    """
    if quantity not in LABELS:
        raise ValueError(f"quantity: expected one of {', '.join(LABELS)}, got {quantity!r}")
    history = _history(run)
    counts, values = _best_values(history) if quantity == "fun" else _iterated(history, quantity)
    ax = prepared(ax)
    first = not ax.lines
    [line] = ax.plot(counts, values, label=label and literal(label), color=OWN_COLOUR if first else None)
    line.set(drawstyle="steps-post", marker="o", markersize=4, markevery=[-1] if counts.size else None)
    line.set(**style)
    ax.set(xlabel="evaluations", ylabel=LABELS[quantity])
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    if counts.size:
        clear_remark(ax)
        drawn = np.concatenate([np.asarray(line.get_ydata(), dtype=float) for line in ax.lines])
        fit_scale(ax, drawn, whole=quantity == "dim")
    elif first:
        remark(ax, "no feasible value yet" if quantity == "fun" else "no value yet")
    return ax


def _history(run: object) -> History:
    if isinstance(run, str | os.PathLike):
        return read_history(run)
    history = getattr(run, "history", run)
    if not isinstance(history, History):
        raise TypeError(f"run: expected a result of rtrdfo, its history or the path of a checkpoint, got {run!r:.80}")
    return history


def _best_values(history: History) -> tuple[Array, Array]:
    """Only where the best value changed, and at the end, since a run may have millions of evaluations."""
    best = history.best_so_far
    kept = np.ones(best.size, dtype=bool)
    kept[1:-1] = best[1:-1] != best[:-2]
    return drawable(np.arange(1.0, best.size + 1)[kept], best[kept])


def _iterated(history: History, quantity: Quantity) -> tuple[Array, Array]:
    counts = np.array([iteration.nfev for iteration in history.iterations], dtype=float)
    return drawable(counts, np.array([getattr(iteration, quantity) for iteration in history.iterations], dtype=float))


def drawable(counts: Array, values: Array) -> tuple[Array, Array]:
    finite = np.isfinite(values)
    return counts[finite], np.clip(values[finite], -_LARGEST, _LARGEST)


def fit_scale(ax: Axes, values: Array, whole: bool = False) -> None:
    """Logarithmic where the values span decades, with a linear stretch around zero if they reach or cross it."""
    values = values[np.isfinite(values)]
    sizes = np.abs(values[values != 0])
    if not sizes.size or sizes.max() < _LOG_RANGE * sizes.min():
        ax.set_yscale("linear")
        ax.ticklabel_format(axis="y", useOffset=False)
        if whole or not sizes.size:
            ax.locator_params(axis="y", integer=True, min_n_ticks=1)
    elif values.min() > 0:
        ax.set_yscale("log")
    else:
        # Values that go on below zero have no use for the decades through which they crossed it.
        smallest = abs(values.min()) or max(sizes.min(), sizes.max() / 10.0**_MOST_DECADES)
        threshold = 10 ** np.floor(np.log10(smallest if values.max() > 0 else sizes.min()))
        decades = np.log10(sizes.max()) - np.log10(threshold)
        ax.set_yscale("symlog", linthresh=threshold, linscale=max(1, decades / 6))
        ax.yaxis.get_major_locator().set_params(numticks=7)  # type: ignore[call-arg]
    ax.autoscale_view()
