"""Whole figures, made of plots. They do without pyplot, so they need no screen and leave no global state."""

import math
from collections.abc import Callable, Sequence

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

_PANEL_INCHES = (3.1, 2.6)
_LEGEND_ENTRY_INCHES = (1.4, 0.25)


def panels(plots: Sequence[Callable[..., Axes]], columns: int, size: tuple[float, float] = _PANEL_INCHES) -> Figure:
    """The plots in a grid of at most so many columns, with one legend. Each is called with `ax`."""
    rows = math.ceil(len(plots) / columns)
    columns = math.ceil(len(plots) / rows)
    figure = Figure(layout="constrained")
    entries: dict[str, Artist] = {}
    for index, plot in enumerate(plots):
        ax = plot(ax=figure.add_subplot(rows, columns, index + 1))
        ax.title.set_fontsize("medium")
        if legend := ax.get_legend():
            legend.remove()
            entries |= {label: line for line, label in zip(*ax.get_legend_handles_labels(), strict=True)}
        if index % columns and ax.get_ylabel() == figure.axes[index - index % columns].get_ylabel():
            ax.set_ylabel("")
    width = max(columns * size[0], 1.5 * _PANEL_INCHES[0])
    across = max(1, int(width / _LEGEND_ENTRY_INCHES[0]))
    figure.set_size_inches(width, rows * size[1] + math.ceil(len(entries) / across) * _LEGEND_ENTRY_INCHES[1])
    if entries:
        figure.legend(handles=list(entries.values()), loc="outside lower center", ncols=across, frameon=False)
    return figure
