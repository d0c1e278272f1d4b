"""Keeps the report on a run current."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from rtrdfo import CheckpointError, Status
from rtrdfo.report.run_report import write_run_report
from rtrdfo.report.verdict import budget
from rtrdfo.run.internal import RunStatus, has_writer, read_run_status

_LOOK = 0.25  # seconds between looks at the checkpoint
_RELOAD = 5  # seconds between a browser's reloads
_HEARTBEAT = 60.0  # seconds after which the page is written anyway, so that its time shows that it is still watched
# Reading holds up the run's writes, and drawing takes a core from it. So after each page, rest this many times as long.
_REST = 3


def watch(source: Path, folder: Path, formats: Sequence[str], say: Callable[[str], None]) -> None:
    """Until the run has ended, or Ctrl-C. A run that was killed is watched on, since it may be resumed."""
    run_status: RunStatus | None = None
    seen: object = None
    said, written, due = "", -math.inf, 0.0
    try:
        while True:
            now, stamp = time.monotonic(), _stamp(source)
            is_due = now >= due or run_status is None or stamp[0] != run_status.is_alive
            if is_due and (stamp != seen or now > written + _HEARTBEAT) and (stamp[1] or not stamp[0]):
                seen, run_status = stamp, read_run_status(source)
                has_ended = run_status.status is not Status.RUNNING and not run_status.is_alive
                page, verdict = write_run_report(run_status, source.name, folder, formats, 0 if has_ended else _RELOAD)
                if not said:
                    say(str(page))
                if (line := f"{verdict.headline}: {budget(run_status)}") != said:
                    say(said := line)
                if has_ended:
                    return
                written = time.monotonic()
                due = written + _REST * (written - now)
            time.sleep(_LOOK)
    except (KeyboardInterrupt, CheckpointError, FileNotFoundError) as error:
        if run_status:  # the page must stop promising to be current
            with suppress(KeyboardInterrupt):
                write_run_report(run_status, source.name, folder, formats)
        if not isinstance(error, KeyboardInterrupt):
            raise


def _stamp(source: Path) -> tuple[bool | None, int, int]:
    """Whether the run is alive, and the size and time of its checkpoint."""
    status = source.stat()
    return has_writer(source), status.st_size, status.st_mtime_ns
