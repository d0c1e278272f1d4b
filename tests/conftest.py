import os
import shutil

import pytest

# Tests run side by side on small arrays, where BLAS threads only compete.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")


@pytest.fixture(scope="session")
def installed():
    """The path of a program. Without it the test is skipped, or fails if RTRDFO_REQUIRE_PROGRAMS is set."""

    def installed(*names):
        if path := next(filter(None, map(shutil.which, names)), None):
            return path
        return (pytest.fail if os.environ.get("RTRDFO_REQUIRE_PROGRAMS") else pytest.skip)(f"{names[0]} is not on PATH")

    return installed


@pytest.fixture(autouse=True)
def repeatable_seeds(monkeypatch):
    """A run that is given no seed, such as an example of the manual, draws the same one whenever its test runs."""
    import numpy as np

    from rtrdfo.run.problem import settings

    rng, check = np.random.default_rng(0), settings._check_seed
    monkeypatch.setattr(settings, "_check_seed", lambda seed: check(rng if seed is None else seed))
