"""A suite from a user's Python file, which sets `CASES = {name: Case, or a function from a seed to a Case}`."""

import hashlib
import sys
import traceback
from collections.abc import Mapping
from functools import partial
from importlib.machinery import SourceFileLoader
from importlib.util import module_from_spec, spec_from_loader
from pathlib import Path
from typing import Any

from rtrdfo._files import MEBIBYTE, read_bytes
from rtrdfo.bench.case import Case
from rtrdfo.bench.suites import Suite, peers_of

MAX_BYTES = 256 * MEBIBYTE
_EXAMPLE = 'CASES = {"name": rtrdfo.bench.Case(fun, x0)}'


def suite_from_file(path: Path) -> Suite:
    """Builds every case once, so that a mistake shows before the first run."""
    content = read_bytes(path, MAX_BYTES)
    builders = {name: partial(_build, path.resolve(), name) for name in _entries(path.resolve())}
    cases = [build(1) for build in builders.values()]
    digest = hashlib.sha256(b"\n".join(content.splitlines())).hexdigest()[:12]
    return Suite(path.name, "your own cases", builders, peers_of(cases), digest=digest)


def _build(path: Path, name: str, seed: int) -> Case:
    entry = _entries(path)[name]
    try:
        case = entry(seed) if callable(entry) else entry
    except Exception as error:
        raise ValueError(f"{_place(path, error)}: CASES[{name!r}]({seed}) raised {error!r}") from error
    if not isinstance(case, Case):
        raise TypeError(f"{path}: CASES[{name!r}] must be a Case, or turn a seed into one, but gave {case!r:.80}")
    return case


def _entries(path: Path) -> Mapping[str, Any]:
    entries = getattr(_imported(path), "CASES", None)
    if not isinstance(entries, Mapping) or not entries or not all(isinstance(name, str) for name in entries):
        raise ValueError(f"{path} must set CASES to a dict of named cases, such as {_EXAMPLE}")
    return entries


def _imported(path: Path) -> object:
    """Runs the file once in each process. Like a script, it may import its neighbours."""
    name = f"_rtrdfo_cases_{hashlib.sha256(bytes(path)).hexdigest()[:12]}"
    if name not in sys.modules:
        loader = SourceFileLoader(name, str(path))
        spec = spec_from_loader(name, loader)
        assert spec is not None
        sys.modules[name] = module_from_spec(spec)
        sys.path.insert(0, str(path.parent))
        try:
            loader.exec_module(sys.modules[name])
        except (Exception, SystemExit) as error:
            del sys.modules[name]
            raise ValueError(f"{_place(path, error)}: {type(error).__name__}: {error}") from error
    return sys.modules[name]


def _place(path: Path, error: BaseException) -> str:
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
    return f"{path}, line {lines[-1]}" if lines else str(path)
