"""What the benchmark scripts share: one BLAS thread, CPU timing, and the page of results.

Import this module before NumPy, since BLAS reads its thread count once, on loading:

    from benchmarks._harness import Report, measure  # isort: skip

    report = Report("lp", "Linear feasibility", packages=["highspy"])
    seconds, verdict = measure(lambda: feasible(A, b))
    report.table("Dense systems", ["size", "seconds"], [["600 × 1000", seconds]], note="Uniform entries.")
    report.write()
"""

import os
import platform
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

RESULTS = Path(__file__).parent / "results"
MANUAL = Path(__file__).parents[1] / "docs" / "benchmarks.md"
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")

if "numpy" in sys.modules and os.environ.get("OPENBLAS_NUM_THREADS") != "1":
    warnings.warn("NumPy was imported before benchmarks._harness, so BLAS may use several threads", stacklevel=2)
os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))


def measure(call: Callable[[], T], repeats: int = 3, budget: float = 1.0) -> tuple[float, T]:
    """The median CPU seconds of `call`, and its last result. Repeats stop once `budget` seconds are spent."""
    times: list[float] = []
    while True:
        start = time.process_time()
        result = call()
        times.append(time.process_time() - start)
        if len(times) >= repeats or sum(times) >= budget:
            return statistics.median(times), result


class Report:
    """The page benchmarks/results/NAME.md. `packages` are those whose versions matter, beside NumPy and SciPy."""

    def __init__(self, name: str, title: str, packages: Iterable[str] = ()) -> None:
        versions = ", ".join(f"{package} {version(package)}" for package in ("numpy", "scipy", *packages))
        self._path = RESULTS / f"{name}.md"
        self._blocks = [
            f"# {title}",
            f"Written by `python -m benchmarks.{name}` on {_processor()}, with one BLAS thread. Times are CPU time.\n"
            f"Python {platform.python_version()}, {versions}.",
        ]

    def table(self, heading: str, columns: Sequence[str], rows: Iterable[Sequence[object]], note: str = "") -> None:
        """Add a section, and print it. Floats are shown to three significant digits."""
        lines = [columns, ["---"] * len(columns), *rows]
        table = "\n".join("| " + " | ".join(map(_cell, line)) + " |" for line in lines)
        section = "\n\n".join(filter(None, (f"## {heading}", note, table)))
        self._blocks.append(section)
        print(section, end="\n\n", flush=True)

    def write(self) -> None:
        RESULTS.mkdir(exist_ok=True)
        self._path.write_text("\n\n".join(self._blocks) + "\n", encoding="utf-8")

    def write_in_manual(self) -> None:
        """Replace what stands between this report's two marks in docs/benchmarks.md, and write no page of its own."""
        mark = f"<!-- {self._path.stem} -->"
        before, _, after = MANUAL.read_text("utf-8").split(mark)
        text = "\n\n".join(self._blocks[1:]).replace("\n## ", "\n### ")
        MANUAL.write_text(f"{before}{mark}\n{text}\n\n{mark}{after}", encoding="utf-8")


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 100 <= abs(value) < 1e7 else f"{value:.3g}"
    return str(value).replace("|", r"\|")


def _processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())
