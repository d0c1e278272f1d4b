"""The report on a benchmark."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

from rtrdfo.bench.results import Results
from rtrdfo.bench.scores import CONFIDENCE, TOLERANCES, Standings
from rtrdfo.bench.tables import describe, duel_table, headline, score_table, verdict_table
from rtrdfo.report import benchmark_plots as plots
from rtrdfo.report.figures import panels
from rtrdfo.report.page import Page

_COLUMNS = 4
_CASES_IN_A_FIGURE = 24
_CSV_FIELDS = (
    *("suite", "case", "seed", "solver", "n", "budget", "noisy", "status", "message"),
    *("evaluations", "infeasible", "overhead", "start", "final"),
)

_SCORE = (
    "A run solves a problem to a tolerance τ once its best feasible value has covered all but τ of the way from the "
    "start to the least value that any solver reached. The score is the percentage of 16 cells in which it did: "
    "τ = 1e-1, 1e-3, 1e-5 and 1e-7, by 10, 25, 50 and 100% of the budget. A noisy run is judged once, by the true "
    "value of the point that it returned, at τ = 1e-1 to 1e-4. A win is a case and seed with more cells than the other "
    f"solver. ± is the {CONFIDENCE:.0%} interval on these cases, from how the seeds of each differ."
)
_DESIGN_SCORE = (
    "On these designs τ is relative to the least value itself: a run solves a problem once its best feasible value is "
    "at most 1 + τ times the least, for τ = 0.1, 0.03, 0.01 and 0.001."
)


def write_benchmark_report(results: Results, folder: Path, formats: Sequence[str]) -> Path:
    """Writes the page, its figures, runs.csv and scores.csv, and returns the path of the page."""
    page = Page("Benchmark report", folder, formats)
    suites = [Standings(results, suite) for suite in results.suites]
    if opening := headline(suites):
        page.verdict(opening, "open", [])
        page.table(*verdict_table(suites))
    page.paragraph(_SCORE if suites else "No run has ended yet.")
    if any(standings.contests for standings in suites):
        page.figure("scores", score_figure(results), "The score on each suite.")
    for standings in suites:
        page.heading(standings.suite)
        page.paragraph(describe(standings))
        if any(contest.is_design for contest in standings.contests):
            page.paragraph(_DESIGN_SCORE)
        if standings.contests:
            page.table(*score_table(standings))
            page.table(*duel_table(standings))
            _add_profiles(page, results, standings)
            _add_cost(page, results, standings)
            _add_convergence(page, results, standings)
    _add_failures(page, results)
    _add_environments(page, results)
    _add_runs(page, results, suites)
    _add_scores(page, suites)
    return page.write()


def score_figure(results: Results) -> Figure:
    lines = len({(run.suite, run.solver) for run in results.runs})
    return panels([partial(plots.plot_scores, results)], 1, size=(8.5, max(2.2, 0.8 + 0.11 * lines)))


def _tolerances(standings: Standings) -> Sequence[float]:
    kinds = {contest.tolerances for contest in standings.contests}
    return kinds.pop() if len(kinds) == 1 else TOLERANCES


def _add_profiles(page: Page, results: Results, standings: Standings) -> None:
    kinds = {
        "data profiles": (plots.plot_data_profile, "within a given budget"),
        "performance profiles": (plots.plot_performance_profile, "within a multiple of the fastest solver's cost"),
    }
    for name, (plot, meaning) in kinds.items():
        row = [partial(plot, results, suite=standings.suite, tolerance=tau) for tau in _tolerances(standings)]
        caption = f"The share of all cases and seeds solved {meaning}. Higher is better."
        if any(contest.facts.noisy for contest in standings.contests):
            caption += " Under noise a problem is solved only when the solver returns its answer."
        page.figure(f"{standings.suite} {name}", panels(row, _COLUMNS), caption)


def _add_cost(page: Page, results: Results, standings: Standings) -> None:
    row = [
        partial(plots.plot_cost, results, suite=standings.suite, tolerance=tau) for tau in _tolerances(standings)[:-1]
    ]
    row.append(partial(plots.plot_overhead, results, suite=standings.suite))
    caption = (
        "Cost against dimension, in evaluations and in the solver's own CPU time: medians and quartiles. "
        "A solver has no cost where it solved under half of its runs. Lower is better."
    )
    page.figure(f"{standings.suite} cost", panels(row, _COLUMNS), caption)


def _add_convergence(page: Page, results: Results, standings: Standings) -> None:
    caption = (
        "Convergence: the median and quartiles over seeds of the gap to the minimum, or where that is unknown to the "
        "least value reached, as a share of the gap at the start. Shares under 1e-10 are drawn at 1e-10. "
        "A curve begins at its first feasible value, and stays level once its run has ended. A cross marks a "
        "run that failed."
    )
    curves = [partial(plots.plot_convergence, results, case, suite=standings.suite) for case in standings.cases]
    for first in range(0, len(curves), _CASES_IN_A_FIGURE):
        figure = panels(curves[first : first + _CASES_IN_A_FIGURE], _COLUMNS)
        page.figure(f"{standings.suite} convergence", figure, caption)


def _add_failures(page: Page, results: Results) -> None:
    if failed := [run for run in results.runs if run.failed]:
        page.heading("Failed runs")
        page.paragraph("Each is scored on what it had reached when it failed.")
        rows = [[*map(str, run.key), f"{run.evaluations} of {run.budget}", run.status, run.message] for run in failed]
        page.table(["suite", "case", "seed", "solver", "evaluations", "status", "cause"], rows)


def _add_environments(page: Page, results: Results) -> None:
    """One row for each property, with every value that it had while the runs were made."""
    seen: dict[str, dict[str, None]] = {}
    for environment in results.environments:
        for name, value in environment.items():
            for key, item in value.items() if isinstance(value, dict) else [(name.replace("_", " "), value)]:
                seen.setdefault(key, {})[str(item)] = None
    if seen:
        page.heading("Machine and packages")
        page.table(["property", "value"], [[name, ", ".join(values)] for name, values in seen.items()])


def _add_runs(page: Page, results: Results, suites: Sequence[Standings]) -> None:
    scores = {
        run.key: contest.score(run.solver)
        for standings in suites
        for contest in standings.contests
        for run in contest.runs.values()
    }
    rows = ([*(getattr(run, name) for name in _CSV_FIELDS), scores.get(run.key, "")] for run in results.runs)
    page.spreadsheet("runs.csv", [*_CSV_FIELDS, "score"], rows)


def _add_scores(page: Page, suites: Sequence[Standings]) -> None:
    rows = []
    for standings in (standings for standings in suites if standings.contests):
        subject = standings.solvers[0]
        for solver in standings.solvers:
            *record, lead = standings.duel(solver, subject)
            rows.append([standings.suite, solver, *standings.score(solver), subject, *record, *lead])
    columns = ["suite", "solver", "score", "score_margin", "against", "wins", "ties", "losses", "lead", "lead_margin"]
    page.spreadsheet("scores.csv", columns, rows)
