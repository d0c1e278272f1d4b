"""What arguments a user's function takes."""

import inspect
import sys
from collections.abc import Callable


def signature_of(function: Callable[..., object]) -> inspect.Signature | None:
    """None for a function that has none, as a compiled one may."""
    try:
        if sys.version_info >= (3, 14):
            from annotationlib import Format

            # By default the annotations are evaluated, which fails on a name that only a type checker imports.
            return inspect.signature(function, annotation_format=Format.FORWARDREF)
        return inspect.signature(function)
    except ValueError:
        return None


def can_take(function: Callable[..., object], count: int) -> bool:
    """Whether its signature, if it has one, allows so many positional arguments."""
    try:
        if signature := signature_of(function):
            signature.bind(*range(count))
    except TypeError:
        return False
    return True
