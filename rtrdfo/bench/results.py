"""The results file: one JSON object a line, only ever appended to, so that an interruption costs one line at most."""

import json
import math
import os
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

from rtrdfo._files import GIBIBYTE, read_bytes, replacing

FILE_NAME = "results.jsonl"
VERSION = 1
MAX_BYTES = GIBIBYTE  # as Python's objects, the runs take several times their size in the file
CHECKPOINTS = (0.1, 0.25, 0.5, 1.0)  # shares of the budget at which a trace is exact, and scored

Status: TypeAlias = Literal["returned", "budget", "timeout", "error", "crash", "unsupported"]

_FORMAT = "rtrdfo-bench"


class Key(NamedTuple):
    suite: str
    case: str
    seed: int
    solver: str


@dataclass(frozen=True)
class Run:
    """One solver on one case with one seed. Values are true values at feasible points, infinite if there was none."""

    suite: str
    case: str
    seed: int
    solver: str
    recipe: str  # what set the case apart from the built-in one of its name: a file's digest, another budget
    n: int
    budget: int
    noisy: bool
    minimum: float | None
    start: float  # the true value at x0, even if that is infeasible
    status: Status
    message: str
    evaluations: int
    infeasible: int
    overhead: float  # CPU seconds in the solver itself
    first: float  # at the first feasible point
    final: float  # the best value; under noise, that of the returned point
    trace: tuple[tuple[int, float], ...]  # (evaluations, best value by then), wherever that changed

    @property
    def key(self) -> Key:
        return Key(self.suite, self.case, self.seed, self.solver)

    @property
    def failed(self) -> bool:
        return self.status not in ("returned", "budget")


@dataclass(frozen=True)
class Results:
    """The runs of a benchmark, and the machine and packages of each sitting that added to it."""

    runs: tuple[Run, ...] = field(repr=False)
    environments: tuple[dict[str, Any], ...] = field(repr=False)

    @property
    def suites(self) -> list[str]:
        return list(dict.fromkeys(run.suite for run in self.runs))

    @property
    def solvers(self) -> list[str]:
        """In the order of their first runs, except that rtrdfo leads and its variants follow."""
        names = dict.fromkeys(run.solver for run in self.runs)
        return sorted(names, key=lambda name: (name != "rtrdfo", not name.startswith("rtrdfo")))


def load(path: str | os.PathLike[str], *, suites: Iterable[str] = (), solvers: Iterable[str] = ()) -> Results:
    """Reads a results file, or the one in a folder. It may still be growing.

    Naming `suites` or `solvers` leaves out the others. Scores are then measured against the named solvers alone.
    """
    results = _read(locate(path))
    kept_suites, kept_solvers = _chosen("suites", suites, results.suites), _chosen("solvers", solvers, results.solvers)
    runs = (run for run in results.runs if run.suite in kept_suites and run.solver in kept_solvers)
    return Results(tuple(runs), results.environments)


def _chosen(kind: str, wanted: Iterable[str], present: list[str]) -> list[str]:
    names = [wanted] if isinstance(wanted, str) else list(wanted)
    for name in names:
        if name not in present:
            raise ValueError(f"{kind}: the results have no runs of {name!r}, only of {', '.join(present) or 'nothing'}")
    return names or present


def _read(file: Path) -> Results:
    lines = _decode(file, read_bytes(file, MAX_BYTES)).split("\n")
    _check_header(file, lines[0])
    runs: dict[Key, Run] = {}
    environments = []
    for number, line in enumerate(lines[1:], start=2):
        if not line.strip():
            continue
        try:
            [(kind, body)] = json.loads(line).items()
            if kind == "run":
                run = _parse_run(body)
                runs[run.key] = run
            elif kind == "forget":
                runs.pop(Key(**body), None)
            elif kind == "environment":
                environments.append(dict(body))
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            if number < len(lines):  # else it has no newline yet: it is being written, or was cut off
                raise ValueError(f"{file}, line {number}: damaged record ({error!r}); delete the line") from error
    return Results(tuple(runs.values()), tuple(environments))


def locate(path: str | os.PathLike[str]) -> Path:
    """The results file that `path` stands for: itself if it is a file or ends in .jsonl, else the one inside it."""
    path = Path(path).expanduser()
    return path if path.is_file() or path.suffix == ".jsonl" else path / FILE_NAME


class Ledger:
    """Appends to a results file, which it creates or takes up where it ended."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = locate(path)
        if not self.path.exists() or not self.path.stat().st_size:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._append({"format": _FORMAT, "version": VERSION})
        self.earlier = load(self.path)
        self._mend()

    def add_environment(self, environment: dict[str, Any]) -> None:
        self._append({"environment": environment})

    def add_run(self, run: Run) -> None:
        values = {name: _or_null(getattr(run, name)) for name in ("start", "first", "final")}
        self._append({"run": asdict(run) | values | {"trace": [(k, _or_null(value)) for k, value in run.trace]}})

    def forget(self, keys: Iterable[Key]) -> None:
        for key in keys:
            self._append({"forget": key._asdict()})

    def _append(self, record: dict[str, Any]) -> None:
        with self.path.open("ab") as file:  # unbuffered, it would take half a line for success on a full disk
            file.write(json.dumps(record, separators=(",", ":"), allow_nan=False).encode() + b"\n")

    def _mend(self) -> None:
        """Makes the file UTF-8 that ends with a whole line, should an editor or a power cut have left it otherwise."""
        content = self.path.read_bytes()
        *lines, tail = _decode(self.path, content).split("\n")
        if _is_json(tail):
            lines.append(tail)
        mended = "".join(f"{line}\n" for line in lines).encode()
        if mended != content:
            with replacing(self.path, "wb") as file:
                file.write(mended)


def _decode(file: Path, content: bytes) -> str:
    try:
        text = content.decode(json.detect_encoding(content))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"{file} is not a results file in UTF-8 (line {line}); if it was edited, save it so"
        ) from error
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip()


def _is_json(text: str) -> bool:
    try:
        json.loads(text)
    except ValueError:
        return False
    return True


def _check_header(file: Path, line: str) -> None:
    header = json.loads(line) if _is_json(line) else None
    if not isinstance(header, dict) or header.get("format") != _FORMAT:
        raise ValueError(f"{file} is not a results file of `rtrdfo bench`")
    if header.get("version") != VERSION:
        raise ValueError(
            f"{file} has format version {header.get('version')!r}, not {VERSION}; upgrade rtrdfo to read it"
        )


def _parse_run(body: dict[str, Any]) -> Run:
    known = {entry.name: body[entry.name] for entry in fields(Run)}  # a later release may add fields
    for entry in fields(Run):
        if isinstance(entry.type, type) and entry.type is not float and type(known[entry.name]) is not entry.type:
            raise TypeError(f"{entry.name} is {known[entry.name]!r}")
    if known["status"] not in get_args(Status):
        raise ValueError(f"status is {known['status']!r}")
    if min(known["n"], known["budget"]) < 1:
        raise ValueError("n and budget must be positive")
    known |= {name: _or_infinity(known[name]) for name in ("start", "first", "final")}
    known["overhead"] = float(known["overhead"])
    known["minimum"] = None if known["minimum"] is None else _or_null(float(known["minimum"]))
    known["trace"] = tuple((int(count), _or_infinity(value)) for count, value in known["trace"])
    return Run(**known)


def _or_null(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _or_infinity(value: float | None) -> float:
    return math.inf if value is None else float(value)
