"""How every command ends: its exit codes, and errors shown as one message."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum
from typing import NoReturn

import typer


class ExitCode(IntEnum):
    SOLVED = 0
    STOPPED = 1  # there is a result, but no claim that it is a minimum
    BAD_INPUT = 2  # as for typer's own usage errors
    FAILED = 3  # the objective raised or never gave a value, or the run broke off with another error
    INTERRUPTED = 130  # what shells report for Ctrl-C


def fail(message: str, code: ExitCode = ExitCode.BAD_INPUT) -> NoReturn:
    """Ends the command with a message on stderr."""
    print(f"error: {message}", file=sys.stderr)
    raise typer.Exit(code)


@contextmanager
def bad_input() -> Iterator[None]:
    """Ends the command without a traceback when the library refuses what it was given, or a file cannot be used."""
    try:
        yield
    except OSError as error:
        fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except (ValueError, TypeError, ImportError) as error:
        fail(str(error))
