"""What a function is given when a CSV file makes some of its variables whole or logarithmic."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np


class Point(np.ndarray):
    """The vector that it gets without such columns, which also answers to names as the library's dict does."""

    _params: dict[str, Any]

    @classmethod
    def of(cls, params: dict[str, Any]) -> Point:
        point = np.array(list(params.values()), float).view(cls)
        point._params = params
        return point

    def __getitem__(self, key: Any) -> Any:
        return self._params[key] if isinstance(key, str) else np.asarray(self)[key]

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        """What is computed from it is a plain array."""
        return array[()] if return_scalar else np.asarray(array)

    def keys(self) -> Iterable[str]:
        return self._params.keys()
