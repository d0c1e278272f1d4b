"""`rtrdfo check`."""

from pathlib import Path
from typing import Annotated

import typer

from rtrdfo._text import printable
from rtrdfo.cli.exits import ExitCode, bad_input, fail
from rtrdfo.cli.signals import signals_interrupt
from rtrdfo.cli.streams import plain_warnings, print_safely
from rtrdfo.cli.task import default_workdir
from rtrdfo.external.internal import ProgramError, read_problem, try_start


def check(
    problem: Annotated[Path, typer.Argument(help="A problem file.")],
    workdir: Annotated[Path | None, typer.Option(help="The folder for the directory of the evaluation.")] = None,
) -> None:
    """Run a problem file's program once at the start, and show what was written and what was read.

    Exit codes: 0 all was read, 2 bad input, 3 the evaluation failed.
    """
    with plain_warnings(), bad_input(), signals_interrupt():
        try:
            lines, failure = try_start(read_problem(problem), workdir or default_workdir(problem))
        except ProgramError as error:
            fail(str(error), ExitCode.FAILED)
        print_safely("\n".join(printable(line.expandtabs()) for line in lines))
    if failure:
        fail(f"the evaluation failed; {failure}", ExitCode.FAILED)
