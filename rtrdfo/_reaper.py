"""Ends the leader of a session together with everything that it started, even if this process is killed.

For that case the file is also a script, and so imports nothing of the package. It reads the number of each leader as
its work starts, and the negative as it ends. The input ends with the run.
"""

import os
import signal
import sys
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path
from subprocess import DEVNULL, PIPE, Popen

GRACE_SECONDS = 2.0  # between SIGTERM and SIGKILL, so that a launcher such as mpirun can stop its ranks
_POLL_SECONDS = 0.02


class Reaper:
    """A small process that ends the sessions under its watch if this one dies. Several threads can use it at once."""

    def __init__(self) -> None:
        self._process = None
        if sys.platform != "win32":
            script = [sys.executable, "-I", "-S", __file__]
            self._process = Popen(script, bufsize=0, stdin=PIPE, stdout=DEVNULL, stderr=DEVNULL, start_new_session=True)

    def watch(self, leader: int) -> None:
        if self._process and self._process.stdin:
            with suppress(BrokenPipeError):  # a run can go on without it
                self._process.stdin.write(b"%d\n" % leader)

    def forget(self, leader: int) -> None:
        self.watch(-leader)

    def close(self) -> None:
        if self._process:
            self._process.kill()  # a forked child can hold its input open
            self._process.communicate()


def end_sessions(leaders: Collection[int], reap: Callable[[], object] = lambda: None) -> None:
    """SIGTERM to all, and SIGKILL to those that outlast the grace. `reap` collects a leader that is our own child."""
    if sys.platform == "win32" or not leaders:
        return
    targets = _targets(leaders, ())
    try:
        _signal(targets, signal.SIGTERM)
        deadline = time.monotonic() + GRACE_SECONDS
        while targets and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)
            reap()
            targets = _targets(leaders, targets)
    finally:
        _signal(targets, signal.SIGKILL)


def has_group(leader: int) -> bool:
    """Whether any process is left in its group."""
    return sys.platform != "win32" and _signal([-leader], 0)


def _targets(leaders: Collection[int], earlier: Collection[int]) -> set[int]:
    """What still lives, as numbers for `os.kill`: the negative for a leader's group, and each process outside those.

    Launchers, and `timeout`, give their children groups or sessions of their own. Only /proc leads to those.
    """
    table = _living()
    if not table:
        return {-leader for leader in leaders if has_group(leader)}
    found = {pid for pid, (_, _, session) in table.items() if session in leaders or pid in leaders or pid in earlier}
    while children := {pid for pid, (parent, _, _) in table.items() if parent in found} - found:
        found |= children
    return {-table[pid][1] if table[pid][1] in leaders else pid for pid in found}


def _living() -> dict[int, tuple[int, int, int]]:
    """The parent, the group and the session of each process, as Linux lists them."""
    table = {}
    for path in Path("/proc").glob("[0-9]*") if sys.platform == "linux" else ():
        with suppress(OSError, ValueError):  # it has just ended
            state, parent, group, session = (path / "stat").read_bytes().rpartition(b")")[2].split()[:4]
            if state != b"Z":  # in a container, nothing may ever collect an orphan
                table[int(path.name)] = int(parent), int(group), int(session)
    return table


def _signal(targets: Collection[int], number: int) -> bool:
    """Whether any was there to get it. macOS reports a group that is gone as a lack of permission."""
    was_there = False
    for target in targets:
        with suppress(ProcessLookupError, PermissionError):
            os.kill(target, number)
            was_there = True
    return was_there


def _reap() -> None:
    leaders: set[int] = set()
    for leader in map(int, sys.stdin):
        (leaders.add if leader > 0 else leaders.discard)(abs(leader))
    end_sessions(leaders)


if __name__ == "__main__":
    _reap()
