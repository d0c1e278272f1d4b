"""`rtrdfo recover`."""

from pathlib import Path
from typing import Annotated

import numpy as np
import typer

import rtrdfo
from rtrdfo.cli.exits import bad_input


def recover(
    damaged: Annotated[Path, typer.Argument(help="A checkpoint that is refused as damaged.")],
    new: Annotated[Path, typer.Argument(help="The checkpoint to write, from which the run goes on.")],
) -> None:
    """Copy every evaluation whose checksum holds from a damaged checkpoint to a new one."""
    with bad_input():
        history = rtrdfo.recover(damaged, new)
    points = np.count_nonzero(~np.isnan(history.x[:, 0]))
    print(f"recovered {len(history)} evaluations, {points} of them with their points, to {new}")
