"""The sizes past which a problem is refused before it can fill the memory."""

from collections.abc import Sized
from typing import Any

MOST_VARIABLES = 50_000_000  # the first few evaluations take about 250 bytes for each variable


def check_length(name: str, start: Any) -> None:
    """Of a start in any form, without converting it."""
    count = getattr(start, "size", None)
    if not isinstance(count, int):
        count = len(start) if isinstance(start, Sized) else 1
    if count > MOST_VARIABLES:
        raise ValueError(f"{name}: {count:,} variables are over the limit of {MOST_VARIABLES:,}")
