"""The part of a run's report that says which variables matter."""

from functools import partial

import numpy as np
from scipy import sparse

from rtrdfo import History
from rtrdfo._types import Array
from rtrdfo.report import design_plots as plots
from rtrdfo.report.design import Entries, constraint_series, output_series, value_name
from rtrdfo.report.figures import panels
from rtrdfo.report.page import Page, number_cell
from rtrdfo.report.slopes import measured_slopes, spans
from rtrdfo.run.internal import Fit

_BARS = 20
_PANELS = 5  # limited outputs that get a panel each


class Effects:
    """How much each variable changes the objective, and the single outputs that have limits."""

    def __init__(self, history: History, variables: Entries) -> None:
        series = [*output_series(history), *constraint_series(history)]
        limited = [each for each in series if each.is_limited and len(each.labels) == 1][:_PANELS]
        self.titles = [value_name(history), *(each.name for each in limited)]
        none, space = np.zeros(len(variables), bool), history.space
        log, unordered = (space.log, space.unordered) if space else (none, none)
        with np.errstate(all="ignore"):
            points, lower, upper = (
                np.where(log, np.log(each), each) if log.any() else each
                for each in (history.x, variables.lower, variables.upper)
            )
        self.names, self.spans = variables.names, np.where(unordered, 1.0, spans(points, lower, upper))
        values = np.column_stack([history.fun, *(each.table for each in limited)])
        self.slopes = measured_slopes(points, values, unordered)
        if history.fit and (lengths := _column_lengths(history.fit)) is not None and not (space and space.steps.any()):
            self.titles[0], self.slopes.signed[:, 0] = "residuals", np.nan
            self.slopes.size[:, 0] = lengths * np.where(log, variables.values, 1.0)
        self.sizes, self.signed = (each * self.spans[:, None] for each in self.slopes)
        with np.errstate(all="ignore"):
            shares = np.nan_to_num(self.sizes / np.fmax.reduce(self.sizes), nan=-1.0)
        # A variable matters if it does to any of them.
        self.ranking = np.lexsort((-shares[:, 0], -shares.max(axis=1)))

    def add_to(self, page: Page) -> None:
        page.heading("Which variables matter")
        count, measured = len(self.names), int(np.isfinite(self.sizes[:, 0]).sum())
        if not measured:
            page.paragraph("The run has measured no slope of a single variable yet.")
            return
        top = self.ranking[:_BARS]
        top = top[np.argsort(-np.nan_to_num(self.sizes[top, 0]), kind="stable")]
        names = [self.names[i] for i in top]
        panes = [
            partial(plots.plot_effects, title, names, self.sizes[top, k], self.signed[top, k])
            for k, title in enumerate(self.titles)
        ]
        caption = (
            "The mean slope, where the run measured it, times the width of the variable's bounds, or without those the "
            "range that the run covered. It cost no evaluation, and says nothing of places where the run has not been."
            " A logarithmic variable is measured by its logarithm, and a choice by the gap between its options."
        )
        if count > _BARS or measured < count:
            caption += f" The run measured {measured:,} of {count:,} variables, and slopes.csv lists them all."
        size = (max(3.2, 7 / len(panes)), 1.1 + 0.24 * len(top))
        page.figure("effects", panels(panes, 3, size), caption)
        columns = ["name", "range", *(f"{kind} of {title}" for title in self.titles for kind in ("slope", "effect"))]
        table = np.stack([self.slopes.signed, self.sizes], axis=2).reshape(count, -1)
        rows = ([self.names[i], self.spans[i], *map(number_cell, table[i])] for i in range(count))
        page.spreadsheet("slopes.csv", columns, rows)


def _column_lengths(fit: Fit) -> Array | None:
    """Of the Jacobian. At a fit's end the cost has no slope, but the residuals still have."""
    if fit.slopes is None:
        return None
    matrix, left, right = fit.slopes[:3]
    squares = np.einsum("ij,ij->j", right, left.T @ left @ right)
    if matrix is not None:
        known = matrix.multiply(matrix) if sparse.issparse(matrix) else matrix**2
        squares = squares + known.sum(axis=0) + 2 * np.einsum("ij,ji->j", right, matrix.T @ left)
    return np.sqrt(np.maximum(squares, 0.0))
