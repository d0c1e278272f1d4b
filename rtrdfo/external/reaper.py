"""A script that ends a run's programs if the run is killed, and so can no longer enforce their timeout.

It reads the number of each process group as it starts, and the negative as it ends. The input ends with the run.
"""

import os
import signal
import sys
import time
from contextlib import suppress

GRACE_SECONDS = 2.0  # between SIGTERM and SIGKILL, so that a launcher such as mpirun can stop its ranks


def signal_group(group: int, number: int) -> None:
    # The group may be gone already. macOS reports that as a lack of permission.
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(group, number)


def _reap() -> None:
    groups: set[int] = set()
    for group in map(int, sys.stdin):
        (groups.add if group > 0 else groups.discard)(abs(group))
    for group in groups:
        signal_group(group, signal.SIGTERM)
    time.sleep(GRACE_SECONDS if groups else 0)
    for group in groups:
        signal_group(group, signal.SIGKILL)


if __name__ == "__main__":
    _reap()
