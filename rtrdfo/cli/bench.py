"""`rtrdfo bench`. The benchmark's modules are imported on use, so that the other commands start quickly."""

from __future__ import annotations

import io
import shlex
import sys
from collections.abc import Generator, Iterable, Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich import box, progress
from rich.console import Console
from rich.table import Table
from rich.text import Text

from rtrdfo.cli.exits import ExitCode, bad_input, fail

if TYPE_CHECKING:
    from rtrdfo.bench.results import Run


def bench(
    suites: Annotated[
        list[str] | None,
        typer.Argument(help="Suites, such as quick or smooth:300, or Python files of cases.", metavar="SUITE..."),
    ] = None,
    out: Annotated[Path, typer.Option(help="Folder for the results; its runs are resumed.")] = Path("results"),
    solver: Annotated[
        list[str] | None,
        typer.Option(help="A solver to run; repeat it, or use commas.", show_default="rtrdfo and the suite's peers"),
    ] = None,
    case: Annotated[list[str] | None, typer.Option(help="Only cases that match, such as 'wood*'; repeat it.")] = None,
    seeds: Annotated[int | None, typer.Option(min=1, help="Runs of each case.", show_default="5; quick has 3")] = None,
    budget: Annotated[
        int | None, typer.Option(min=1, help="Evaluations for each variable.", show_default="the case's own")
    ] = None,
    time_limit: Annotated[
        float, typer.Option(help="CPU seconds that a solver may use in a run, and seconds that it may hang.")
    ] = 300,
    jobs: Annotated[int, typer.Option("--jobs", "-j", min=1, help="Runs at a time.")] = 1,
    redo: Annotated[list[str] | None, typer.Option(help="Run this solver again, though it has results.")] = None,
    list_: Annotated[bool, typer.Option("--list", help="Show the suites and solvers, or a suite's cases.")] = False,
) -> None:
    """Compare rtrdfo with other solvers, on public suites or on your own functions."""
    from rtrdfo._checks import as_positive
    from rtrdfo.bench.extra import INSTALL
    from rtrdfo.bench.plan import make_plan
    from rtrdfo.bench.results import Ledger
    from rtrdfo.bench.runner import execute, outstanding
    from rtrdfo.bench.solvers import find_solver
    from rtrdfo.bench.trial import Limits

    if isinstance(sys.stdout, io.TextIOWrapper):  # the terminal may lack ± or the letters of a user's names
        sys.stdout.reconfigure(errors="backslashreplace")
    if not suites:
        if not list_:
            fail("name a suite, as in `rtrdfo bench quick`; `rtrdfo bench --list` shows them all")
        _print_catalogue()
        return
    with bad_input():
        as_positive("--time-limit", time_limit, allow_infinite=True)
        plan = make_plan(suites, split_names(solver), case or (), seeds, budget)
        if list_:
            _print_table(["suite", "case"], dict.fromkeys((job.suite.name, job.case) for job in plan.jobs))
            return
        if plan.missing:
            print(f"Leaving out {', '.join(plan.missing)}. For them, {INSTALL}.", file=sys.stderr)
        repeated = {find_solver(name).name for name in split_names(redo)}
        if absent := repeated - {job.solver.name for job in plan.jobs}:
            fail(f"--redo {min(absent)}: that solver is not among those to run; name it with --solver too")
        ledger = Ledger(out)
        todo = outstanding(plan.jobs, ledger, repeated)
        try:
            _follow(execute(todo, ledger, Limits(time_limit, time_limit), jobs), len(todo), len(plan.jobs))
        except KeyboardInterrupt:
            fail(f"interrupted; the same command resumes from {ledger.path}", ExitCode.INTERRUPTED)
        _print_standings(ledger.path, dict.fromkeys(job.suite.name for job in plan.jobs))
    print(f"Results are in {ledger.path}. For the figures: rtrdfo report {shlex.quote(str(out))}")


def split_names(options: list[str] | None) -> list[str]:
    return [name.strip() for option in options or () for name in option.split(",") if name.strip()]


def _follow(runs: Generator[Run, None, None], count: int, total: int) -> None:
    """Shows a progress bar on a terminal, a line for each run elsewhere, and failed runs in both."""
    console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
    if count < total:
        console.print(f"Resuming: {total - count} of {total} runs are done.")
    clocks = (progress.TimeElapsedColumn(), "so far,", progress.TimeRemainingColumn(), "left")
    columns = (progress.BarColumn(), progress.MofNCompleteColumn(), "runs,", *clocks)
    bar = progress.Progress(
        *columns, console=console, transient=True, speed_estimate_period=3600, disable=not console.is_terminal
    )
    with bar, closing(runs):
        task = bar.add_task("", total=total, completed=total - count)
        for number, run in enumerate(runs, start=total - count + 1):
            bar.advance(task)
            if run.failed or not console.is_terminal:
                outcome = f"{run.status}: {run.message}" if run.failed else f"{run.final:.6g}"
                console.print(f"{number}/{total} {run.suite} {run.case}, seed {run.seed}, {run.solver}: {outcome}")


def _print_standings(path: Path, suites: Iterable[str]) -> None:
    from rtrdfo.bench.results import load
    from rtrdfo.bench.scores import Standings
    from rtrdfo.bench.tables import describe, duel_table, score_table

    results = load(path)
    for suite in suites:
        standings = Standings(results, suite)
        print(f"{suite}: {describe(standings)}")
        if standings.contests:
            _print_table(*score_table(standings))
            _print_table(*duel_table(standings))


def _print_catalogue() -> None:
    from rtrdfo.bench.extra import INSTALL, is_installed
    from rtrdfo.bench.solvers import SOLVERS
    from rtrdfo.bench.suites import FAMILIES, SUITES

    def marked(name: str, modules: Sequence[str]) -> str:
        return name if is_installed(modules) else f"{name} *"

    suites = [(marked(s.name, s.modules), str(len(s.cases)), s.summary) for s in SUITES.values()]
    families = [(marked(f"{name}:N,...", each.modules), each.allowed) for name, each in FAMILIES.items()]
    families.append((marked("cutest:NAME,...", SUITES["cutest-bounded"].modules), "any problem, such as HS71"))
    solvers = [(marked(solver.name, solver.modules), solver.summary) for solver in SOLVERS.values()]
    solvers.append((marked("any other name", ["nevergrad"]), "from nevergrad's registry, such as TwoPointsDE"))
    _print_table(["suite", "cases", "what it holds"], [*suites, ("FILE.py", "", "your own cases")])
    _print_table(["family", "sizes"], families)
    _print_table(["solver", "what it is"], solvers)
    if any(name.endswith("*") for name, *_ in (*suites, *solvers)):
        print(f"* needs the bench extra: {INSTALL}")


def _print_table(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD)
    for rank, column in enumerate(columns):
        table.add_column(Text(column), no_wrap=rank == 0, overflow="fold")
    for row in rows:
        table.add_row(*map(Text, row))
    if table.rows:
        Console().print(table)
