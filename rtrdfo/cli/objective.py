"""A Python objective named on the command line as `module:function` or `file.py:function`."""

import importlib
import importlib.util
import inspect
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from rtrdfo._signatures import signature_of
from rtrdfo._text import hint
from rtrdfo.cli.point import Point
from rtrdfo.run.internal import Space


class ObjectiveError(RuntimeError):
    """The user's function raised an exception."""


class Objective:
    """Calls the function named from `folder`. It is pickled as its name, so that a worker imports it for itself."""

    def __init__(self, name: str, folder: Path, space: Space | None = None) -> None:
        self._name, self._folder, self._space = name, folder, space
        source, _, attribute = name.rpartition(":")
        if not (source and attribute):
            raise ValueError(f"expected module:function, file.py:function or problem.toml, got {name!r}")
        module = _import_file(folder, source) if source.lower().endswith(".py") else _import_module(folder, source)
        self._function = _find_function(module, source, attribute)
        self._file = getattr(module, "__file__", None)
        self.__qualname__ = attribute  # what a checkpoint knows its objective by

    def __reduce__(self) -> tuple[type["Objective"], tuple[Any, ...]]:
        return Objective, (self._name, self._folder, self._space)

    def __call__(self, x: Any) -> Any:
        if self._space and not self._space.unordered.any():
            x = Point.of(x)
        try:
            return self._function(x)
        except (Exception, SystemExit) as error:
            raise ObjectiveError(f"{self._name} raised {_describe(error, self._file)}") from error


def _import_module(folder: Path, name: str) -> ModuleType:
    sys.path.insert(0, str(folder))  # as `python -m` does
    try:
        return importlib.import_module(name)
    except (Exception, SystemExit) as error:
        raise ImportError(f"importing {name} raised {_describe(error, None)}") from error


def _import_file(folder: Path, source: str) -> ModuleType:
    path = folder / Path(source).expanduser()
    if not path.is_file():
        raise ImportError(f"there is no file {path}")
    sys.path.insert(0, str(path.parent))  # as `python file.py` does, for the modules beside it
    # A file such as signal.py must not take the place of a module that is in use.
    name = f"{path.stem}_objective" if path.stem in sys.modules else path.stem
    spec = importlib.util.spec_from_file_location(name, path)
    if spec is None or spec.loader is None:
        raise ImportError(f"{path} cannot be imported; its name must end in .py, in lower case")
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except (Exception, SystemExit) as error:
        raise ImportError(f"importing {path.name} raised {_describe(error, str(path))}") from error
    return module


def _find_function(module: ModuleType, source: str, attribute: str) -> Callable[[Any], Any]:
    found: Any = module
    for part in attribute.split("."):
        if not hasattr(found, part):
            functions = [name for name, _ in inspect.getmembers(found, inspect.isroutine) if not name.startswith("_")]
            raise ValueError(f"{source} has no function {attribute!r}{hint(part, functions)}")
        found = getattr(found, part)
    if not callable(found):
        raise TypeError(f"{source}:{attribute} is not a function, but {found!r:.60}")
    try:
        if signature := signature_of(found):
            signature.bind("x")
    except TypeError as error:
        raise TypeError(f"{source}:{attribute} must take the point as its only argument: {error}") from None
    return found


def _describe(error: BaseException, file: str | None) -> str:
    """The exception and where it arose: the last line run in `file`, or else the last line of any code it called."""
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if frame.filename not in (__file__, importlib.__file__) and not frame.filename.startswith("<frozen")
    ]
    frames = [frame for frame in frames if frame.filename == file] or frames
    place = f"\n  at {frames[-1].filename}, line {frames[-1].lineno}: {frames[-1].line}" if frames else ""
    return f"{type(error).__name__}: {error}".removesuffix(": ") + place
