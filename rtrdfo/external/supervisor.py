"""Tells points at which a program fails from a program that is broken."""

from collections.abc import Callable
from itertools import count
from threading import Lock

from rtrdfo._types import Array
from rtrdfo._warn import warn
from rtrdfo.external.program import Failure, Habits, ProgramError, Success
from rtrdfo.run.internal import FAILED, Evaluation

TRIALS = 5  # a failure at the start alone may be the point's fault; this many are the program's
STREAK = 20  # failures in a row that call for a check, which so adds at most 5% to their cost


class Supervisor:
    """The evaluator of a program. Several threads can call it at once.

    A lost licence or a missing library would otherwise spend the budget, and fill the journal, with failures.

    Args:
        run: Runs the program on a point, in a directory with that label.
        nfev: The evaluations of the run that is being resumed; the directories' numbers go on from there.
        good_point: A point at which the program is known to have worked, if there is one.
    """

    def __init__(
        self, run: Callable[[Array, str, Habits], Success | Failure], nfev: int, good_point: Array | None
    ) -> None:
        self.failures: list[Failure] = []
        self._run, self._good_point, self._habits = run, good_point, Habits()
        self._numbers, self._last_trial = count(nfev + 1), nfev + TRIALS
        self._failed_trials = 0
        self._patience = 1  # failures until a check; a resumed run has yet to see the program work where it now is
        self._verdict = ""  # why the program counts as broken
        self._numbering, self._judging = Lock(), Lock()

    def __call__(self, x: Array) -> Evaluation:
        with self._numbering:
            number = next(self._numbers)
        outcome = self._run(x, f"{number:06d}", self._habits)
        if isinstance(outcome, Success):
            self._good_point, self._patience, self._habits = x, STREAK, outcome.habits
            return outcome.evaluation
        with self._judging:
            self.failures.append(outcome)
            self._verdict = self._verdict or self._judge(outcome, number)
            if self._verdict:
                raise ProgramError(self._verdict)
            if len(self.failures) == 1:
                warn(f"an evaluation failed: {outcome.cause}; see {outcome.directory}")
        return FAILED

    def _judge(self, failure: Failure, number: int) -> str:
        if self._good_point is None:
            # Trials are the first to start, not to finish: among parallel evaluations, crashes finish first.
            self._failed_trials += number <= self._last_trial
            return f"the first {TRIALS} evaluations all failed; {failure}" if self._failed_trials == TRIALS else ""
        self._patience -= 1
        if self._patience > 0:
            return ""
        self._patience = STREAK
        check = self._run(self._good_point, f"{number:06d}-check", self._habits)
        return f"the program now fails at a point where it worked before; {check}" if isinstance(check, Failure) else ""
