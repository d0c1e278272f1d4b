"""`rtrdfo report`. matplotlib is imported on use, so that the other commands start quickly."""

import sys
import time
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from rtrdfo._files import GIBIBYTE, check_size
from rtrdfo.cli.bench import split_names
from rtrdfo.cli.exits import bad_input, fail
from rtrdfo.cli.signals import signals_interrupt

MAX_CHECKPOINT_BYTES = 4 * GIBIBYTE  # all of it is read into memory
_START_SECONDS = 15.0  # that --watch waits for a run which was started at the same time
_SQLITE_MARK = b"SQLite format 3"


class Format(StrEnum):
    PNG = "png"
    SVG = "svg"
    PDF = "pdf"


def report(
    source: Annotated[
        Path, typer.Argument(help="The results of `rtrdfo bench`, or a run's checkpoint. Either may still be growing.")
    ],
    out: Annotated[Path, typer.Option(help="Folder for index.html, the figures and the CSV.")] = Path("report"),
    formats: Annotated[
        list[Format] | None,
        typer.Option("--format", case_sensitive=False, help="Of the figures' files; repeat it.", show_default="png"),
    ] = None,
    suite: Annotated[list[str] | None, typer.Option(help="Only this suite of a benchmark; repeat it.")] = None,
    solver: Annotated[list[str] | None, typer.Option(help="Only this solver; repeat it, or use commas.")] = None,
    watch: Annotated[bool, typer.Option("--watch", help="Keep a run's page current until the run ends.")] = False,
) -> None:
    """Write an HTML page, figures and a CSV about a benchmark or a single run."""
    from rtrdfo.bench import load
    from rtrdfo.report.benchmark_report import write_benchmark_report
    from rtrdfo.report.run_report import write_run_report
    from rtrdfo.report.watch import watch as keep_current
    from rtrdfo.run.internal import read_run_status

    extensions = [str(extension) for extension in formats or [Format.PNG]]
    with bad_input():
        if watch:
            _await(source)
        if _is_checkpoint(source):
            if suite or solver:
                fail(f"--suite and --solver choose among the runs of a benchmark, but {source} holds a single run")
            check_size(source, MAX_CHECKPOINT_BYTES, "with enough memory, rtrdfo.read_history can still open it")
            if watch:
                with signals_interrupt():
                    keep_current(source, out, extensions, partial(print, flush=True))
                return
            page, _ = write_run_report(read_run_status(source), source.name, out, extensions)
        elif watch:
            fail(f"--watch follows the checkpoint of a single run, and {source} is not one")
        else:
            results = load(source, suites=suite or (), solvers=split_names(solver))
            page = write_benchmark_report(results, out, extensions)
    print(page)


def _await(path: Path) -> None:
    if not path.exists() and path.parent.is_dir():
        print(f"waiting up to {_START_SECONDS:g} s for {path} to appear", file=sys.stderr, flush=True)
        deadline = time.monotonic() + _START_SECONDS
        while not path.exists() and time.monotonic() < deadline:
            time.sleep(0.1)


def _is_checkpoint(path: Path) -> bool:
    if path.is_dir():
        return False
    with path.open("rb") as file:
        return _SQLITE_MARK.startswith(file.read(len(_SQLITE_MARK)))  # a run that has just begun has an empty one
