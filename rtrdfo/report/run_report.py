"""The report on a single run."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from rtrdfo import History
from rtrdfo.report.figures import panels
from rtrdfo.report.page import Page
from rtrdfo.report.run_plots import LABELS, plot_run
from rtrdfo.run.internal import Iteration

_SHOWN_VARIABLES = 10
_MOST_CELLS = 10_000_000  # of points in the CSV: 200 MB, and more than a spreadsheet opens


def write_run_report(history: History, name: str, folder: Path, formats: Sequence[str]) -> Path:
    """Writes the page, its figures, evaluations.csv and iterations.csv, and returns the path of the page."""
    page = Page(f"Run report: {name}", folder, formats)
    page.table(["so far", "value"], _summary(history))
    caption = "The best value at a feasible point so far."
    page.figure("best value", panels([partial(plot_run, history)], 1, size=(9, 3.6)), caption)
    caption = (
        "At each iteration: the violation of the nonlinear constraints at the centre, the radius of the trust region, "
        "the dimension in which the step was solved, and how far its model value can be above the full problem's."
    )
    plots = [partial(plot_run, history, quantity) for quantity in LABELS if quantity != "fun"]
    page.figure("iterations", panels(plots, 2, size=(4.5, 2.8)), caption)
    if np.isnan(history.x[:, 0]).any() or len(history.x) < len(history) or history.x.size > _MOST_CELLS:
        columns = [
            range(1, len(history) + 1),
            *(each.tolist() for each in (history.seconds, history.fun, history.maxcv)),
        ]
        page.spreadsheet("evaluations.csv", ["evaluation", "seconds", "fun", "maxcv"], zip(*columns, strict=True))
    else:
        history.to_csv(folder / "evaluations.csv")
    page.spreadsheet("iterations.csv", Iteration._fields, history.iterations)
    return page.write()


def _summary(history: History) -> list[list[str]]:
    rows = [
        ["evaluations", f"{len(history):,}"],
        ["failed evaluations", f"{np.count_nonzero(~np.isfinite(history.fun) | np.isnan(history.maxcv)):,}"],
        ["iterations", f"{len(history.iterations):,}"],
        ["seconds", f"{history.seconds.max(initial=0.0):,.1f}"],
    ]
    if (best := history.best) is not None:
        kind = "best value" if history.feasible[best] else "value at the least infeasible point"
        rows.append([kind, f"{history.fun[best]:.10g}, at evaluation {best + 1:,}"])
        rows.append(["its constraint violation", f"{history.maxcv[best]:.3g}"])
    if (x := history.best_x) is not None:
        shown = ", ".join(f"{value:.6g}" for value in x[:_SHOWN_VARIABLES])
        rows.append(["its point", shown + (f", and {x.size - _SHOWN_VARIABLES:,} more" * (x.size > _SHOWN_VARIABLES))])
    return rows
