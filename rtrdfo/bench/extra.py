"""The packages of the `bench` extra, which may be absent."""

from importlib.util import find_spec

INSTALL = 'run `pip install ".[bench]"` in a clone of rtrdfo'


def is_installed(module: str | None) -> bool:
    return module is None or find_spec(module.partition(".")[0]) is not None


def require(module: str | None, purpose: str) -> None:
    if not is_installed(module):
        raise ImportError(f"{purpose} needs the bench extra: {INSTALL}")
