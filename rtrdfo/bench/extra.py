"""The packages of the `bench` extra, which may be absent."""

from collections.abc import Iterable
from importlib.util import find_spec

INSTALL = 'run `pip install ".[bench]"` in a clone of rtrdfo'


def is_installed(modules: Iterable[str]) -> bool:
    return all(find_spec(module.partition(".")[0]) for module in modules)


def require(modules: Iterable[str], purpose: str) -> None:
    if "dfols" in modules and not is_installed(modules):
        raise ImportError(f"{purpose} is under the GPL, and so in no extra of rtrdfo: run `pip install dfo-ls`")
    if not is_installed(modules):
        raise ImportError(f"{purpose} needs the bench extra: {INSTALL}")
