"""Plots of a run in its user's terms: the evaluations over time, the variables' paths, and their effects."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from rtrdfo import History
from rtrdfo._types import Array, Indices
from rtrdfo.report.design import Entries, Series, State, failed, value_name
from rtrdfo.report.run_plots import drawable, fit_scale
from rtrdfo.report.style import OWN_COLOUR, literal, prepared, remark
from rtrdfo.report.verdict import time_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_INFEASIBLE, _FAILED, _LIMIT, _FAINT = "#E69F00", "#C1272D", "#882255", "0.65"
_MANY = 1000  # more markers than this are drawn small, and as a bitmap
_ROWS, _COLUMNS = 400, 200  # of the map of all variables' paths
_CHANGED = 0.9  # an effect whose changes agree in sign to this share has a direction


def leaders(history: History) -> Indices:
    """In the order of arrival, the rows that were the best so far, or the least infeasible before any was feasible."""
    order = np.argsort(history.seconds, kind="stable")
    order = order[~failed(history)[order] & np.isfinite(history.maxcv[order])]
    violations = np.where(history.feasible, 0.0, history.maxcv)[order]
    values = history.fun[order] * (-1 if history.maximize else 1)
    ranks = np.argsort(np.lexsort((values, violations)))
    return order[ranks == np.minimum.accumulate(ranks)]


def plot_evaluations(history: History, *, ax: Axes) -> Axes:
    times = _scatter(history, history.fun, ax)
    rows = leaders(history)
    if (rows := rows[history.feasible[rows]]).size:
        steps = drawable(np.append(times[rows], times.max()), history.fun[np.append(rows, rows[-1])])
        ax.plot(*steps, color="black", drawstyle="steps-post", linewidth=1.2, label="best feasible so far")
    ax.set_ylabel(literal(value_name(history)))
    return with_legend(ax)


def plot_violations(history: History, *, ax: Axes) -> Axes:
    _scatter(history, history.maxcv, ax)
    ax.set_ylabel("largest violation")
    return with_legend(ax)


def plot_series(history: History, series: Series, *, ax: Axes) -> Axes:
    """Of an array, the largest excess of any entry over its limit."""
    if len(series.labels) == 1:
        values, limits = series.table[:, 0], [series.lower[0], series.upper[0]]
    else:
        with np.errstate(all="ignore"):
            values, limits = np.maximum(series.lower - series.table, series.table - series.upper).max(axis=1), [0.0]
        ax.set_ylabel("largest excess over a limit")
    finite = [limit for limit in limits if abs(limit) < 1e100]
    for limit in finite:
        ax.axhline(limit, color=_LIMIT, linestyle="--", linewidth=1, label="limit")
    _scatter(history, values, ax, finite)
    ax.set_title(literal(series.name))
    return with_legend(ax)


def plot_path(history: History, rows: Indices, variables: Entries, i: int, *, ax: Axes) -> Axes:
    """`rows` are the leaders."""
    times, values = _timed(history, prepared(ax))[: len(history.x)], np.asarray(history.x[:, i])
    ax.plot(*drawable(times, values), **dots(len(times), _FAINT, "."), label="evaluated")
    if (rows := rows[rows < len(times)]).size:
        steps = drawable(np.append(times[rows], times.max()), values[np.append(rows, rows[-1])])
        ax.plot(*steps, color=OWN_COLOUR, drawstyle="steps-post", label="at the leading point")
    ax.plot(times.max(), variables.values[i], "o", color="black", markersize=4, label="the design")
    low, high = np.nanmin(values), np.nanmax(values)
    if options := variables.options.get(i):
        ax.set_yticks(range(len(options)), [literal(_clipped(option)) for option in options])
    for bound in () if options else (variables.lower[i], variables.upper[i]):
        if low - (high - low) <= bound <= high + (high - low):  # a bound further off would flatten the path
            ax.axhline(bound, color=_LIMIT, linestyle="--", linewidth=1, label="bound")
    if low > 0 and high > 100 * low and not options:
        ax.set_yscale("log")
    ax.set_title(literal(variables.names[i]))
    return with_legend(ax)


def plot_all_paths(history: History, rows: Indices, x: Array, *, ax: Axes) -> Axes:
    """How far each variable was from its final value, as a share of its greatest distance."""
    times, rows = _timed(history, ax), rows[rows < len(history.x)]
    moments = np.linspace(times[rows[0]], times.max(), _COLUMNS)
    distances = np.abs(history.x[rows[np.searchsorted(times[rows], moments, side="right") - 1]] - x)
    shares = np.nan_to_num(distances / np.maximum(np.fmax.reduce(distances), np.finfo(float).tiny))
    firsts = np.unique(np.linspace(0, x.size, _ROWS, endpoint=False).astype(int))
    bands = np.add.reduceat(shares, firsts, axis=1) / np.diff(firsts, append=x.size)
    extent = (moments[0], max(moments[-1], moments[0] + 1e-9), x.size - 0.5, -0.5)
    image = ax.imshow(bands.T, cmap="Blues", vmin=0, vmax=1, aspect="auto", extent=extent, interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label="distance from the design")
    ax.set_ylabel("variable's number")
    return ax


def plot_profile(variables: Entries, start: Array | None, *, ax: Axes) -> Axes:
    """All variables side by side."""
    numbers, values = np.arange(len(variables), dtype=float), variables.values
    prepared(ax)
    if start is not None:
        ax.plot(*drawable(numbers, start), **dots(len(values), _FAINT, "."), label="start")
    is_active = variables.states <= State.EQUAL
    for rows, colour, label in ((~is_active, OWN_COLOUR, "the design"), (is_active, _INFEASIBLE, "at a bound")):
        if rows.any():
            ax.plot(*drawable(numbers[rows], values[rows]), **dots(len(values), colour, "o"), label=label)
    low, high = ax.get_ylim()
    for bounds in (variables.lower, variables.upper):
        if (near := (low - (high - low) <= bounds) & (bounds <= high + (high - low))).any():
            line: dict[str, Any] = {"color": _LIMIT, "linestyle": "--", "linewidth": 1, "drawstyle": "steps-mid"}
            ax.plot(numbers, np.where(near, bounds, np.nan), **line, label="bound", rasterized=len(values) > _MANY)
    ax.set(xlabel="variable's number", ylabel="value")
    return with_legend(ax)


def plot_effects(title: str, names: Sequence[str], sizes: Array, signed: Array, *, ax: Axes) -> Axes:
    """Bars in the order given, from the top."""
    places = np.arange(len(names))
    with np.errstate(all="ignore"):
        direction = np.where(np.abs(signed) >= _CHANGED * sizes, np.sign(signed), 0)
    prepared(ax).grid(axis="y", visible=False)
    kinds = ((1, _INFEASIBLE, "//", "raises it"), (-1, OWN_COLOUR, "", "lowers it"), (0, _FAINT, "..", ""))
    for sign, colour, hatch, label in kinds:
        if (rows := (direction == sign) & (sizes > 0)).any():
            ax.barh(
                places[rows],
                sizes[rows],
                color=colour,
                hatch=hatch,
                edgecolor="white",
                label=f"more {label}" if label else "either way",
            )
    for place in places[~(sizes > 0)]:
        text = " none seen" if sizes[place] == 0 else " not measured"
        ax.text(0, place, text, va="center", color="0.4", fontsize="small")
    is_first = ax is ax.figure.axes[0] or ax.get_subplotspec().is_first_col()  # type: ignore[union-attr]
    ax.set_yticks(places, [literal(_clipped(name)) if is_first else "" for name in names])
    ax.set(ylim=(len(names) - 0.4, -0.6), title=literal(title), xlabel="change over the range")
    ax.set_xlim(left=0)
    ax.locator_params(axis="x", nbins=4)
    return with_legend(ax)


def _clipped(name: str) -> str:
    return name if len(name) <= 28 else f"{name[:14]}…{name[-13:]}"


def _timed(history: History, ax: Axes) -> Array:
    size, unit = time_unit(history.seconds.max(initial=0.0))
    ax.set_xlabel(unit)
    ax.locator_params(axis="x", nbins=5)
    return history.seconds / size


def _scatter(history: History, values: Array, ax: Axes, limits: Sequence[float] = ()) -> Array:
    """Every evaluation by its kind, with those that failed along the top. Returns their times."""
    times, is_failed = _timed(history, prepared(ax)), failed(history)
    kinds = (
        (~history.feasible & ~is_failed, _INFEASIBLE, "^", "infeasible"),
        (history.feasible & ~is_failed, OWN_COLOUR, "o", "feasible"),
    )
    for rows, colour, marker, label in kinds:
        if rows.any():
            ax.plot(*drawable(times[rows], values[rows]), **dots(len(times), colour, marker), label=label)
    if (shown := drawable(times, np.where(is_failed, np.nan, values))[1]).size:
        fit_scale(ax, np.append(shown, limits))
    else:
        remark(ax, "no value yet")
    if is_failed.any():
        look: dict[str, Any] = dots(int(is_failed.sum()), _FAILED, "x") | {
            "markersize": 5,
            "alpha": 1,
            "clip_on": False,
        }
        heights = np.ones(is_failed.sum())
        ax.plot(times[is_failed], heights, transform=ax.get_xaxis_transform(), scaley=False, label="failed", **look)
    return times


def dots(count: int, colour: str, marker: str) -> dict[str, Any]:
    look = {"linestyle": "", "color": colour, "marker": marker, "alpha": 0.7, "rasterized": count > _MANY / 5}
    return look | {"markersize": 3.5 if count <= _MANY else 2}


def with_legend(ax: Axes) -> Axes:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="upper right")
    return ax
