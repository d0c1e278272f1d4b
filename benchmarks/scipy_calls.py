"""Runs the tests that SciPy installs for `curve_fit` and `least_squares` against rtrdfo's, and lists what differs.

Many fail by design, since they pin SciPy's status numbers, its counts of evaluations or the text of its errors.
"""

import io
import os
from collections import Counter
from contextlib import redirect_stdout
from importlib import import_module

import pytest

import rtrdfo

# For each function, SciPy's test module and the keywords that select its tests there.
SUITES = {
    "curve_fit": ("scipy.optimize.tests.test_minpack", "TestCurveFit"),
    "least_squares": ("scipy.optimize.tests.test_least_squares", ""),
}


class Substitute:
    """A pytest plugin that puts our function in the place of SciPy's, and notes how each test ends."""

    def __init__(self, name: str) -> None:
        self._name = name
        self.outcomes: Counter[str] = Counter()
        self.failures: list[str] = []

    def pytest_runtest_setup(self, item: pytest.Function) -> None:
        setattr(item.module, self._name, getattr(rtrdfo, self._name))

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        if report.when == "call":
            self.outcomes[report.outcome] += 1
            if report.failed:
                cause = " ".join(report.longrepr.reprcrash.message.split())
                self.failures.append(f"{report.nodeid.partition('::')[2]}: {cause[:150]}")


def main() -> None:
    for name, (module, keywords) in SUITES.items():
        plugin = Substitute(name)
        arguments = [import_module(module).__file__, "-k", keywords, "-c", os.devnull, "-p", "no:cacheprovider"]
        with redirect_stdout(io.StringIO()):
            pytest.main(arguments, [plugin])
        passed = plugin.outcomes["passed"]
        print(*plugin.failures, f"{name}: {passed} of {passed + plugin.outcomes['failed']} pass\n", sep="\n")


if __name__ == "__main__":
    main()
