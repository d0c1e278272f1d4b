"""A job for test_checkpoint.py: `python -m tests.run.storage.crashing FOLDER N`.

It forks the same call again and again, and kills it with SIGKILL: in an evaluation, in a transaction of the journal,
or after a random time. Each evaluation adds a byte to the file `calls`. Prints how many calls were killed.
"""

import os
import signal
import sys
import time
from itertools import count
from pathlib import Path

import numpy as np

import rtrdfo
from rtrdfo.run.storage.store import Store
from tests.run.support import rosenbrock

OPTIONS = {"seed": 0, "maxfev": 160}


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def job(folder, n, place, moment):
    evaluations, writes, put = count(), count(), Store.put

    def objective(x):
        with (folder / "calls").open("ab") as calls:
            calls.write(b".")
        if place == "evaluation" and next(evaluations) == moment:
            die()
        return rosenbrock(x)

    def put_then_die(store, *rows):
        put(store, *rows)
        if place == "transaction" and next(writes) == moment:
            die()

    Store.put = put_then_die
    rtrdfo.minimize(objective, np.zeros(n), checkpoint=folder / "run.db", **OPTIONS)


def main(folder, n):
    rng = np.random.default_rng(0)
    plan = [("transaction", 0), ("evaluation", 0), ("transaction", 8)]
    plan += [(place, rng.integers(1, 12)) for place in ("evaluation", "transaction", "clock", "clock") * 3]
    kills = 0
    for place, moment in [*plan, ("nowhere", 0)]:
        if not (child := os.fork()):
            job(folder, n, place, moment)
            os._exit(0)
        if place == "clock":
            time.sleep(0.003 * moment)
            os.kill(child, signal.SIGKILL)
        code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        if code not in (0, -signal.SIGKILL):
            sys.exit(code)
        kills += code != 0
    print(kills)


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
