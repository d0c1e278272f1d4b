"""`rtrdfo report`. matplotlib is imported on use, so that the other commands start quickly."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from rtrdfo._files import GIBIBYTE, check_size
from rtrdfo.cli.bench import split_names
from rtrdfo.cli.exits import bad_input, fail

MAX_CHECKPOINT_BYTES = 4 * GIBIBYTE  # all of it is read into memory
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
) -> None:
    """Write an HTML page, figures and a CSV about a benchmark or a single run."""
    from rtrdfo import read_history
    from rtrdfo.bench import load
    from rtrdfo.report.benchmark_report import write_benchmark_report
    from rtrdfo.report.run_report import write_run_report

    extensions = [str(extension) for extension in formats or [Format.PNG]]
    with bad_input():
        if _is_checkpoint(source):
            if suite or solver:
                fail(f"--suite and --solver choose among the runs of a benchmark, but {source} holds a single run")
            check_size(source, MAX_CHECKPOINT_BYTES, "with enough memory, rtrdfo.read_history can still open it")
            page = write_run_report(read_history(source), source.name, out, extensions)
        else:
            results = load(source, suites=suite or (), solvers=split_names(solver))
            page = write_benchmark_report(results, out, extensions)
    print(page)


def _is_checkpoint(path: Path) -> bool:
    if path.is_dir():
        return False
    with path.open("rb") as file:
        return _SQLITE_MARK.startswith(file.read(len(_SQLITE_MARK)))  # a run that has just begun has an empty one
