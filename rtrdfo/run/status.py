"""Why a run ended."""

from enum import IntEnum


class Status(IntEnum):
    """The `status` of a result. Only `CONVERGED` and `TARGET` count as success."""

    CONVERGED = 0
    TARGET = 1
    MAXFEV = 2
    MAXTIME = 3
    STALLED = 4
    FLAT = 5
    UNBOUNDED = 6
    ALL_FAILED = 7
    INFEASIBLE = 8
    EMPTY_REGION = 9
    CALLBACK = 10
    INTERRUPTED = 11
    ERROR = 12
    RUNNING = 13
