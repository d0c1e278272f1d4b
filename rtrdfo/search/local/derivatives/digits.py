"""The last printed digit of each output, read from its values."""

import numpy as np

from rtrdfo._types import Array
from rtrdfo.search.local.state import EPS

MIN_DISTINCT_CHANGES = 4  # that must agree on a digit, since one or two are often round by design
MAX_MISFIT = 1e-4  # of the digit; with that many changes, chance passes this test once in 1e14 times
DECADES = 10.0 ** -np.arange(10)  # below the largest change, in which the digit is looked for


def last_digits(values: Array, changes: Array, earlier: Array) -> Array:
    """For each column, the largest power of ten of which every change is a multiple; 0 if there is none.

    Changes are used because a limit that was subtracted from an output hides the digits of the output itself. Where
    they are too few to tell, the `earlier` reading stands.
    """
    sizes = np.sort(np.abs(changes), axis=0)
    levels = np.count_nonzero(np.diff(sizes, axis=0), axis=0) + (sizes[0] > 0)
    digits = 10.0 ** np.floor(np.log10(sizes[-1])) * DECADES[:, None]
    counts = sizes / digits[:, None]
    multiples = np.maximum(np.rint(counts), sizes > 0)  # a change far below a digit refutes it, and is no zero
    fits = np.abs(counts - multiples).max(axis=1) < MAX_MISFIT
    fits &= MAX_MISFIT * digits > EPS * np.abs(values)
    found = np.where(fits, digits, 0.0).max(axis=0)
    return np.where(levels >= MIN_DISTINCT_CHANGES, found, earlier)
