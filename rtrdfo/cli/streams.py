"""Keeps the result on stdout apart from all else that a run prints."""

import io
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from typing import TextIO


@contextmanager
def private_stdout() -> Iterator[TextIO]:
    """The real stdout, while whatever else is written there goes to stderr, also by compiled code and subprocesses.

    The descriptor is not put back, because C and Fortran flush their buffers only when the process exits.
    """
    stdout = sys.stdout
    with redirect_stdout(sys.stderr):
        try:
            descriptor = stdout.fileno()
        except io.UnsupportedOperation:  # the command was called from Python, with a stream in memory
            yield stdout
            return
        stdout.flush()
        private = os.fdopen(os.dup(descriptor), "w", encoding=stdout.encoding)
        try:
            os.dup2(sys.stderr.fileno(), descriptor)
            yield private
        finally:
            with suppress(OSError):  # whoever wrote to it has flushed, and met the error then
                private.close()


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Shows each warning as its message alone."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
        yield


def print_safely(text: str, stdout: TextIO | None = None) -> None:
    """With escapes for what the terminal's encoding lacks."""
    stdout = stdout or sys.stdout
    encoding = stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stdout, flush=True)
