"""The signals that ask a run to stop."""

import math
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager

# Time to end the programs and print the result. `timeout` signals twice, and so do impatient people.
DEAF_SECONDS = 3.0


@contextmanager
def signals_interrupt() -> Iterator[None]:
    """A scheduler's SIGTERM and a closed terminal end a run as Ctrl-C does. What nohup ignores stays ignored."""
    last = -math.inf

    def interrupt(*_: object) -> None:
        nonlocal last
        if time.monotonic() - last > DEAF_SECONDS:
            last = time.monotonic()
            raise KeyboardInterrupt

    known = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
    usual = (signal.SIG_DFL, signal.default_int_handler)
    replaced = {number: signal.signal(number, interrupt) for number in known if signal.getsignal(number) in usual}
    try:
        yield
    finally:
        for number, handler in replaced.items():
            signal.signal(number, handler)
