"""The `rtrdfo` command."""

from importlib.metadata import version
from typing import Annotated

import typer

from rtrdfo.cli.bench import bench
from rtrdfo.cli.check import check
from rtrdfo.cli.minimize import minimize
from rtrdfo.cli.recover import recover
from rtrdfo.cli.report import report

__all__ = ["main"]

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command()(minimize)
app.command()(check)
app.command()(bench)
app.command()(report)
app.command()(recover)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"rtrdfo {version('rtrdfo')}")
        raise typer.Exit


@app.callback()
def _root(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version and exit.")
    ] = False,
) -> None:
    """Minimize expensive black-box functions without derivatives."""


def main() -> None:
    """Runs the command line on `sys.argv`."""
    app(prog_name="rtrdfo")
