"""Plots of benchmark results. Each draws on a given matplotlib axis, or on a new figure, and returns the axis."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from rtrdfo._checks import as_probability
from rtrdfo._types import Array
from rtrdfo.bench.results import Results, load
from rtrdfo.bench.scores import CONFIDENCE, Contest, Standings
from rtrdfo.report.style import literal, look, prepared, remark

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Source: TypeAlias = Results | str | os.PathLike[str]

_SMALLEST_GAP = 1e-10  # a logarithmic axis has no zero, so smaller gaps are drawn here
_CURVE_POINTS = 200
_BAR_SPACING = 0.1  # the share of the axis over which the solvers at one size are spread
_MISSING = 1e300  # stands for infinity in quantiles, which would interpolate that to NaN


def plot_convergence(results: Source, case: str, *, suite: str | None = None, ax: Axes | None = None) -> Axes:
    """The share of the first gap that is left, against evaluations: its median and quartiles over the seeds.

    A cross marks where a run failed.
    """
    view = _View(results, suite)
    contests = [contest for contest in view.standings.contests if contest.case == case]
    if not contests:
        raise ValueError(f"case: no results for {case!r}; there are {', '.join(view.standings.cases) or 'none'}")
    ax = prepared(ax)
    counts = np.unique(np.linspace(0, max(contest.facts.budget for contest in contests), _CURVE_POINTS).round())
    if all(math.isinf(contest.least) for contest in contests):
        remark(ax, "no feasible value")
    elif not any(_way(contest) for contest in contests):
        remark(ax, "no solver improved\non the start")
    else:
        for solver, style in view.lines():
            low, median, high = _quartiles(np.array([_gaps(contest, solver, counts) for contest in contests]))
            ax.plot(counts, median, **style, markevery=view.marks(solver, counts.size))
            ax.fill_between(counts, low, high, color=style["color"], alpha=0.15, linewidth=0)
            for contest in contests:
                if (run := contest.runs[solver]).failed:
                    [gap] = _gaps(contest, solver, np.array([run.evaluations]))
                    ax.scatter(run.evaluations, gap, 70, style["color"], marker="x", linewidths=1.2, zorder=4)
        ax.set_yscale("log")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.set_xlim(-0.02 * counts[-1], 1.02 * counts[-1])
    return _finished(ax, literal(case), "evaluations", "share of the gap left")


def plot_data_profile(
    results: Source, *, suite: str | None = None, tolerance: float = 1e-3, ax: Axes | None = None
) -> Axes:
    """The share of problems solved to `tolerance` within a budget, counted in units of n + 1 evaluations."""
    view, ax = _View(results, suite), prepared(ax)
    contests = view.standings.contests
    units = np.array([contest.facts.n + 1 for contest in contests])
    end = max((contest.facts.budget / unit for contest, unit in zip(contests, units, strict=True)), default=1.0)
    _draw_profile(ax, view, view.costs(tolerance) / units, np.linspace(0, end, _CURVE_POINTS))
    return _finished(ax, _titled("data profile", tolerance), "evaluations / (n + 1)", "share of problems solved")


def plot_performance_profile(
    results: Source, *, suite: str | None = None, tolerance: float = 1e-3, ax: Axes | None = None
) -> Axes:
    """The share of problems solved to `tolerance` within a multiple of the least cost of any solver."""
    view, ax = _View(results, suite), prepared(ax)
    costs = view.costs(tolerance)
    ratios = np.divide(costs, costs.min(axis=0), out=np.full_like(costs, np.inf), where=np.isfinite(costs))
    end = 1.1 * ratios[np.isfinite(ratios)].max(initial=2.0)
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    _draw_profile(ax, view, ratios, np.geomspace(1, end, _CURVE_POINTS))
    title = _titled("performance profile", tolerance)
    return _finished(ax, title, "evaluations / fewest of any solver", "share of problems solved")


def plot_cost(results: Source, *, suite: str | None = None, tolerance: float = 1e-3, ax: Axes | None = None) -> Axes:
    """The evaluations needed for `tolerance`, against n. A solver has no point where it solved under half the runs."""
    as_probability("tolerance", tolerance)
    ax = prepared(ax)
    _draw_against_size(ax, _View(results, suite), lambda contest, solver: contest.cost(solver, tolerance))
    return _finished(ax, _titled("cost", tolerance), "variables", "evaluations needed")


def plot_overhead(results: Source, *, suite: str | None = None, ax: Axes | None = None) -> Axes:
    """The CPU time that a solver spends itself on each evaluation, against n."""

    def microseconds(contest: Contest, solver: str) -> float:
        run = contest.runs[solver]
        return 1e6 * run.overhead / run.evaluations if run.evaluations and run.overhead else math.inf

    ax = prepared(ax)
    _draw_against_size(ax, _View(results, suite), microseconds)
    return _finished(ax, "overhead", "variables", "µs an evaluation")


def plot_scores(results: Source, *, ax: Axes | None = None) -> Axes:
    """The score of each solver on each suite, with its confidence interval across the seeds."""
    results, ax = _loaded(results), prepared(ax)
    suites = [standings for suite in results.suites if (standings := Standings(results, suite)).contests]
    for solver in results.solvers:
        entered = [(row, standings) for row, standings in enumerate(suites) if solver in standings.solvers]
        # Within the row of a suite, each solver has a line of its own, so that equal scores hide nothing.
        heights = [row + 0.8 * ((each.solvers.index(solver) + 0.5) / len(each.solvers) - 0.5) for row, each in entered]
        means, margins = np.reshape([standings.score(solver) for _, standings in entered], (-1, 2)).T
        style = look(solver, results.solvers)
        style.update(linestyle="none", markersize=6)
        ax.hlines(heights, np.maximum(means - margins, 0), np.minimum(means + margins, 100), style["color"], alpha=0.5)
        ax.plot(means, heights, **style)
    for row in range(0, len(suites), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="0.5", alpha=0.08, linewidth=0)
    ax.set_yticks(range(len(suites)), [literal(standings.suite) for standings in suites])
    ax.grid(False, axis="y")
    ax.set(xlim=(-2, 102), ylim=(max(len(suites), 1) - 0.5, -0.5))
    return _finished(ax, "", f"score, with its {CONFIDENCE:.0%} interval across seeds (higher is better)", "")


class _View:
    """One suite of some results, as the plots need it."""

    def __init__(self, source: Source, suite: str | None) -> None:
        results = _loaded(source)
        if suite is None and len(results.suites) == 1:
            [suite] = results.suites
        if suite is None or suite not in results.suites:
            raise ValueError(f"suite: expected one of the results' {results.suites}, got {suite!r}")
        self.standings = Standings(results, suite)
        self._everyone = results.solvers

    def lines(self) -> Iterator[tuple[str, dict[str, Any]]]:
        """Each solver with its line's properties, the first drawn on top."""
        for rank, solver in enumerate(self.standings.solvers):
            yield solver, look(solver, self._everyone) | {"zorder": 3 - rank / 100}

    def marks(self, solver: str, points: int) -> list[int]:
        """Where on a curve its markers go: staggered, so that equal curves all show, and on the last point."""
        stride = max(1, points // 4)
        offset = stride * self.standings.solvers.index(solver) // len(self.standings.solvers)
        return [*range(offset + stride // 4, points - 1, stride), points - 1]

    def costs(self, tolerance: float) -> Array:
        """One row for each solver and one column for each contest."""
        as_probability("tolerance", tolerance)
        contests = self.standings.contests
        return np.array(
            [[each.cost(solver, tolerance) for each in contests] for solver in self.standings.solvers], float
        )


def _loaded(source: Source) -> Results:
    return source if isinstance(source, Results) else load(source)


def _gaps(contest: Contest, solver: str, counts: Array) -> Array:
    """How much of the way to the known minimum, or else to the least value reached, is left after each count."""
    run = contest.runs[solver]
    if math.isinf(contest.least):
        return np.full(counts.size, np.inf)
    times, values = np.array([(0, np.inf), *run.trace, (run.evaluations, run.final)]).T
    gaps = values[np.searchsorted(times, counts, side="right") - 1] - _zero(contest)
    return np.maximum(gaps / (_way(contest) or 1.0), _SMALLEST_GAP)


def _zero(contest: Contest) -> float:
    minimum = contest.facts.minimum
    return contest.least if minimum is None else min(minimum, contest.least)


def _way(contest: Contest) -> float:
    return contest.span + (contest.least - _zero(contest))


def _quartiles(rows: Array) -> Array:
    """The three quartiles of each column; NaN, which is not drawn, where they involve an infinite entry."""
    quartiles = np.quantile(np.minimum(rows, _MISSING), [0.25, 0.5, 0.75], axis=0)
    return np.where(quartiles < _MISSING / 10, quartiles, np.nan)


def _draw_profile(ax: Axes, view: _View, costs: Array, grid: Array) -> None:
    for (solver, style), row in zip(view.lines(), costs, strict=True):
        corners = np.union1d(grid, row[np.isfinite(row)])
        shares = np.searchsorted(np.sort(row), corners, side="right") / max(1, row.size)
        marks = np.searchsorted(corners, grid[view.marks(solver, grid.size)])
        ax.plot(corners, shares, drawstyle="steps-post", markevery=marks.tolist(), **style)
    ax.set_ylim(-0.03, 1.03)


def _draw_against_size(ax: Axes, view: _View, measure: Callable[[Contest, str], float]) -> None:
    """The median of `measure` at each n, with a bar between its quartiles."""
    contests = view.standings.contests
    sizes = sorted({contest.facts.n for contest in contests})
    drawn = False
    ends = (sizes[0] / 1.3, sizes[-1] * 1.3) if sizes else (1.0, 1.0)
    count = len(view.standings.solvers)
    for rank, (solver, style) in enumerate(view.lines()):
        # Side by side, so that no bar hides another.
        places = np.multiply(sizes, (ends[1] / ends[0]) ** (_BAR_SPACING * (rank - (count - 1) / 2) / count))
        samples = [np.array([measure(each, solver) for each in contests if each.facts.n == n]) for n in sizes]
        low, median, high = np.reshape([_quartiles(sample) for sample in samples], (-1, 3)).T
        ax.plot(places, median, **style)
        ax.vlines(places, np.where(np.isnan(median), np.nan, low), np.fmax(high, median), style["color"], alpha=0.5)
        drawn |= bool(np.isfinite(median).any())
    if not drawn:
        remark(ax, "no solver got there\nin half its runs")
        ax.set_xticks([])
        return
    ax.set(xscale="log", yscale="log", xlim=ends)
    ax.set_xticks(_spaced(sizes), [f"{n:,}" for n in _spaced(sizes)])
    ax.set_xticks([], minor=True)


def _spaced(sizes: list[int]) -> list[int]:
    """Those of the sizes whose labels have room on a logarithmic axis."""
    least_ratio = (sizes[-1] / sizes[0]) ** (1 / 8)
    kept = sizes[:1]
    for n in sizes[1:]:
        if n >= least_ratio * kept[-1]:
            kept.append(n)
    return kept


def _titled(kind: str, tolerance: float) -> str:
    return f"{kind}, τ = {np.format_float_scientific(tolerance, trim='-', exp_digits=1)}"


def _finished(ax: Axes, title: str, across: str, up: str) -> Axes:
    ax.set(title=title, xlabel=across, ylabel=up)
    if ax.lines:
        ax.legend(fontsize="small")
    return ax
