"""Plots of a fit at its best point."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from rtrdfo._types import Array
from rtrdfo.report.design_plots import dots, with_legend
from rtrdfo.report.run_plots import drawable
from rtrdfo.report.style import OWN_COLOUR, prepared
from rtrdfo.run.internal import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WITH_BARS = 200  # data, beyond which error bars would hide them


def plot_model(fit: Fit, *, ax: Axes) -> Axes:
    """For a fit that knows its data."""
    observed, places = fit.observed or {}, _places(fit, prepared(ax))
    data, sigma, order = observed["y"], observed.get("sigma", np.ones(1)), np.argsort(places, kind="stable")
    if data.size <= _WITH_BARS and (sigma != 1).any():
        ax.errorbar(places, data, sigma, linestyle="", color="0.6", linewidth=0.8)
    ax.plot(*drawable(places, data), **dots(data.size, "black", "o"), label="data")
    ax.plot(*drawable(places[order], (data + sigma * fit.best_residuals)[order]), color=OWN_COLOUR, label="model")
    ax.set_title("data and model")
    return with_legend(ax)


def plot_residuals(fit: Fit, *, ax: Axes) -> Axes:
    places = _places(fit, prepared(ax))
    ax.axhline(0, color="0.4", linewidth=0.8)
    ax.plot(*drawable(places, fit.best_residuals), **dots(places.size, OWN_COLOUR, "o"))
    ax.set_title("residuals")
    return ax


def _places(fit: Fit, ax: Axes) -> Array:
    places = (fit.observed or {}).get("x")
    if places is None or places.size != fit.best_residuals.size:
        ax.set_xlabel("number")
        return np.arange(1, fit.best_residuals.size + 1, dtype=np.float64)
    ax.set_xlabel("x")
    if places.min() > 0 and np.median(places) < places.max() / 20:
        ax.set_xscale("log")
    return places
