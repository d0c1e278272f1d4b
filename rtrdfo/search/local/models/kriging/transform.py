"""A monotone transform of an output's change r from the centre: ``log(1 + k r) / k``, a shifted logarithm.

Its slope at the centre is 1 for every k. With k = 0 it is the identity, and with k = 1 / y it is the logarithm of an
output whose value at the centre is y. Other k move the origin, as a pressure needs that falls away from a ceiling.
"""

import numpy as np

from rtrdfo._types import Array

# Candidates for k, as shares of the k at which the logarithm's pole would touch the data.
POLE_SHARES = np.array([0.1, 0.25, 0.5, 0.75, 0.9, 0.97])
MIN_ARGUMENT = 0.02  # below this the logarithm goes on as its tangent, so that a limit beyond the pole has an image
MAX_EXPONENT = 30.0  # a prediction this many e-folds away is as good as infinite


def transformed(changes: Array, k: Array) -> Array:
    products = k * changes
    inside = np.maximum(products, MIN_ARGUMENT - 1)
    images = (np.log1p(inside) + (products - inside) / MIN_ARGUMENT) / np.where(k == 0, 1.0, k)
    return np.where(k == 0, changes, images)


def restored(images: Array, k: Array) -> Array:
    """The inverse of `transformed`."""
    products = np.minimum(k * images, MAX_EXPONENT)
    inside = np.maximum(products, np.log(MIN_ARGUMENT))
    changes = (np.expm1(inside) + (products - inside) * MIN_ARGUMENT) / np.where(k == 0, 1.0, k)
    return np.where(k == 0, images, changes)


def candidates(changes: Array) -> Array:
    """For each row of changes, values of k of both signs whose poles lie outside the data."""
    fall = -changes.min(axis=1, keepdims=True)
    rise = changes.max(axis=1, keepdims=True)
    below = np.maximum(fall, POLE_SHARES[0] * rise)
    above = np.maximum(rise, POLE_SHARES[0] * fall)
    values = np.concatenate([POLE_SHARES / below, -POLE_SHARES / above], axis=1)
    return np.where(np.isfinite(values), values, 0.0)


def logarithms(values: Array, changes: Array) -> Array:
    """The k of the plain logarithm of each output, or 0 where its values do not all have one sign."""
    keeps_sign = (changes / values > MIN_ARGUMENT - 1).all(axis=0) & (values != 0)
    return np.where(keeps_sign, 1 / values, 0.0)
