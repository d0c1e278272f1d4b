"""How a run has ended, for one in memory and for one in a checkpoint alike."""

from rtrdfo.run.engine.record import Record
from rtrdfo.run.status import Status


def judge(
    record: Record, halt: Status | None, batch: int, is_spent: bool, is_feasible: bool, noisy: bool, asynchronous: bool
) -> Status:
    """`batch` is the number of the current one, and `is_feasible` is said of the point that the run reports."""
    verdict = record.verdict
    if halt not in (None, Status.MAXTIME):
        return halt
    if not (is_spent or halt is not None or (verdict and verdict.stop)):
        return Status.RUNNING
    if record.best is None:
        return Status.ALL_FAILED if len(record) else Status.MAXTIME
    # The search's verdict does not cover a better point that it has yet to see.
    informed = noisy or record[record.best.row].arrival < batch
    if asynchronous and verdict and verdict.floor is not None:
        informed = informed or record[record.best.row].fun >= verdict.floor
    if verdict and verdict.stop:
        status = Status[verdict.stop.reason.name]
        if not is_feasible:
            return Status.INFEASIBLE
        outdated = status in (Status.INFEASIBLE, Status.ALL_FAILED) or (status is Status.CONVERGED and not informed)
        return Status.STALLED if outdated else status
    if is_feasible and informed and verdict and verdict.converged:
        return Status.CONVERGED
    return Status.MAXFEV if is_spent else Status.MAXTIME
