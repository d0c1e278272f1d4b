"""The report on a single run: the verdict, the design, how the run came to it, and last the solver's internals."""

import time
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from rtrdfo import History
from rtrdfo._text import printable
from rtrdfo._types import Array, Indices
from rtrdfo.report import design_plots as plots
from rtrdfo.report.design import Design, Entries, State, constraint_series, describe, output_series
from rtrdfo.report.effects import Effects
from rtrdfo.report.figures import panels
from rtrdfo.report.fit_plots import plot_model, plot_residuals
from rtrdfo.report.page import Mark, Page, Row, number_cell
from rtrdfo.report.run_plots import LABELS, plot_run
from rtrdfo.report.verdict import Verdict, clock, counted, verdict
from rtrdfo.run.internal import Fit, Iteration, RunStatus, describe_fit

_OPEN_ROWS, _FOLDED_ROWS = 40, 1000  # of a table: about a screen, and what a browser lays out at once
_PATHS = 12  # variables that get a panel each
_PANELS = 5  # limited outputs that get a panel each
_MOST_CELLS = 10_000_000  # of points in the CSV: 200 MB, and more than a spreadsheet opens
_WIDE = (9.5, 3.4)  # inches


def write_run_report(
    run_status: RunStatus, name: str, folder: Path, formats: Sequence[str], refresh: int = 0
) -> tuple[Path, Verdict]:
    """Writes the page, its figures and its CSV files. A browser reloads it every `refresh` seconds."""
    history, page = run_status.history, Page(f"Run report: {printable(name)}", folder, formats)
    design = None if run_status.x is None else describe(history, run_status.x, run_status.is_feasible)
    opening = verdict(run_status, design)
    page.verdict(*opening)
    if refresh:
        page.paragraph(f"This page was written at {clock(time.time())}, and reloads itself.")
    if design:
        _add_design(page, run_status, design)
    if design and history.fit:
        _add_fit(page, history.fit, design.variables)
    if len(history):
        _add_evaluations(page, history)
    if design:
        effects = Effects(history, design.variables)
        _add_paths(page, history, design.variables, effects.ranking)
        effects.add_to(page)
    if history.iterations:
        _add_internals(page, history)
    _save_history(page, history, folder)
    return page.write(refresh), opening


def _add_design(page: Page, run_status: RunStatus, design: Design) -> None:
    history, variables = run_status.history, design.variables
    page.heading("The design" if run_status.is_feasible else "The least infeasible point")
    start = _start(history)
    if len(variables) > _OPEN_ROWS:
        low, high, fixed = map(variables.count, (State.AT_LOWER, State.AT_UPPER, State.EQUAL))
        page.paragraph(
            f"Of {len(variables):,} variables, {low:,} are at their lower bound, {high:,} at their upper bound and "
            f"{fixed:,} fixed. design.csv lists them all."
        )
        figure = panels([partial(plots.plot_profile, variables, start)], 1, _WIDE)
        page.figure("design", figure, "The value of every variable.")
    _add_table(page, "variable", variables, start, is_long=len(variables) > _OPEN_ROWS)
    if design.rows.size > 1 and (np.isfinite(design.outputs.errors).any() or run_status.estimate is not None):
        page.paragraph(f"Outputs and constraints are the means of {design.rows.size:,} evaluations at this point.")
    _add_table(page, "output", design.outputs)
    _add_table(page, "constraint", design.constraints)
    kinds = {"variable": variables, "output": design.outputs, "constraint": design.constraints}
    rows = ([kind, *_design_row(each, i)] for kind, each in kinds.items() for i in range(len(each)))
    page.spreadsheet("design.csv", ["kind", "name", "value", "stderr", "lower", "upper", "state"], rows)


def _start(history: History) -> Array | None:
    rows = np.flatnonzero(~history.warm[: len(history.x)])
    return history.x[rows[0]] if rows.size and not np.isnan(history.x[rows[0], 0]) else None


def _design_row(entries: Entries, i: int) -> list[object]:
    if i in entries.options:
        return [entries.names[i], entries.text(i, entries.values[i], 17), "", "", "", ""]
    numbers = entries.values[i], number_cell(entries.errors[i]), entries.lower[i], entries.upper[i]
    return [entries.names[i], *numbers, entries.mark(i)]


def _add_fit(page: Page, fit: Fit, variables: Entries) -> None:
    page.heading("The fit")
    residuals, observed = fit.best_residuals, fit.observed or {}
    text = f"The {counted(residuals.size, 'residual')} have a root mean square of {np.sqrt(np.mean(residuals**2)):.4g}"
    text += f", and the largest is {np.abs(residuals).max():.4g}."
    if np.isfinite(variables.errors).any():
        variance = "a variance of 1" if fit.is_absolute else "the variance that they show"
        text += f" The standard errors above take the residuals to be independent, with {variance}."
        if (open_ones := np.flatnonzero(fit.undetermined)).size:
            listed = ", ".join(variables.names[i] for i in open_ones[:_PATHS])
            listed += ", ..." * (open_ones.size > _PATHS)
            text += f" The data do not fix {counted(open_ones.size, 'parameter')}: {listed}."
    page.paragraph(text)
    page.paragraph(" ".join(describe_fit(fit, variables.names)))
    has_data = observed.get("y", np.empty(0)).size == residuals.size
    panes = [partial(plot, fit) for plot in [plot_model] * has_data + [plot_residuals]]
    caption = (
        "A residual is the model less the datum, over its sigma." if has_data else "The run was not told the data."
    )
    page.figure("fit", panels(panes, 2, (9.5 / len(panes), 3.2)), caption)
    columns = {"residual": residuals}
    if has_data:
        columns |= {"data": observed["y"], "model": observed["y"] + observed.get("sigma", 1.0) * residuals}
    page.spreadsheet("residuals.csv", list(columns), np.column_stack(list(columns.values())).tolist())


def _add_table(page: Page, kind: str, entries: Entries, start: Array | None = None, is_long: bool = False) -> None:
    """A long table keeps what is violated or active in sight. `is_long` folds all of it."""
    has_errors = bool(np.isfinite(entries.errors).any())
    columns = [
        kind,
        "value",
        *["standard error"] * has_errors,
        *["start"] * (start is not None),
        f"{entries.word}s",
        "",
    ]

    def rows(chosen: Indices) -> Iterator[Row]:
        for i in chosen.tolist():
            error = "" if np.isnan(entries.errors[i]) else f"{entries.errors[i]:.2g}"
            mark, state = entries.mark(i), entries.states[i]
            yield [
                entries.names[i],
                entries.text(i, entries.values[i], 8),
                *[error] * has_errors,
                *([] if start is None else [entries.text(i, start[i], 8)]),
                entries.limits(i) or "none",
                Mark(mark, "bad" if state <= State.BELOW else "warn") if mark not in ("", "fixed") else mark,
            ]

    shown = entries.urgent(0 if is_long else _OPEN_ROWS)
    rest = np.setdiff1d(entries.urgent(_FOLDED_ROWS), shown)
    page.table(columns, rows(shown))
    of = f" of the {len(entries):,}, with all that are in design.csv" if len(entries) > _FOLDED_ROWS else ""
    page.table(columns, rows(rest), folded=f"Show {counted(rest.size, 'more ' * (not is_long) + kind)}{of}")


def _add_evaluations(page: Page, history: History) -> None:
    page.heading("Every evaluation")
    caption = "Each evaluation at the time when its value arrived. Those that failed are crosses along the top."
    page.figure("evaluations", panels([partial(plots.plot_evaluations, history)], 1, _WIDE), caption)
    limited = [each for each in (*output_series(history), *constraint_series(history)) if each.is_limited]
    panes = [partial(plots.plot_series, history, each) for each in limited[:_PANELS]]
    if len(limited) != 1 and (limited or (history.maxcv > 0).any()):
        panes.append(partial(plots.plot_violations, history))
    if panes:
        caption = "What has limits. A point is infeasible if it violates any of them."
        page.figure("limits", panels(panes, 3, (max(3.2, 9.5 / len(panes)), 2.6)), caption)


def _add_paths(page: Page, history: History, variables: Entries, ranking: Indices) -> None:
    page.heading("The path of each variable")
    rows = plots.leaders(history)
    if not (rows < len(history.x)).any() or np.isnan(history.x[: len(history), 0]).all():
        page.paragraph("The checkpoint does not keep the points of this run.")
        return
    chosen = np.sort(ranking[:_PATHS])
    caption = "The leading point is the best feasible one so far, or until there is one the least infeasible."
    if len(variables) > _PATHS:
        figure = panels([partial(plots.plot_all_paths, history, rows, variables.values)], 1, _WIDE)
        remark = "Each variable's distance from its final value, as a share of its greatest, at the leading point."
        page.figure("all paths", figure, remark)
        caption = f"The {_PATHS} variables that matter most. {caption}"
    panes = [partial(plots.plot_path, history, rows, variables, i) for i in chosen]
    page.figure("paths", panels(panes, 3 if len(panes) <= 9 else 4, (3.1 if len(panes) <= 9 else 2.6, 2.1)), caption)


def _add_internals(page: Page, history: History) -> None:
    page.heading("Inside the solver")
    caption = (
        f"The best feasible value, and at each of {counted(len(history.iterations), 'iteration')}: the violation of "
        "the nonlinear constraints at the centre, the radius of the trust region, the dimension in which the step was "
        "solved, and how far its model value can be above the full problem's."
    )
    panes = [partial(plot_run, history, quantity) for quantity in LABELS]
    page.figure("iterations", panels(panes, 3, size=(3.2, 2.4)), caption)


def _save_history(page: Page, history: History, folder: Path) -> None:
    if np.isnan(history.x[:, 0]).any() or len(history.x) < len(history) or history.x.size > _MOST_CELLS:
        columns = [
            range(1, len(history) + 1),
            *(each.tolist() for each in (history.seconds, history.fun, history.maxcv)),
        ]
        page.spreadsheet("evaluations.csv", ["evaluation", "seconds", "fun", "maxcv"], zip(*columns, strict=True))
    else:
        history.to_csv(folder / "evaluations.csv")
    page.spreadsheet("iterations.csv", Iteration._fields, history.iterations)
