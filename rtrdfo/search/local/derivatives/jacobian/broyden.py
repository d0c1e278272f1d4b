"""Broyden-type updates, which keep a dense Jacobian current between estimates from the trials of steps alone."""

import numpy as np

from rtrdfo._types import Array

MAX_SECANTS = 12  # older trials lie too far away to matter
CUBIC_VARIANCE = 0.03  # over that of the quadratic terms, at the distance of the last step
JACOBIAN_DRIFT = 0.3  # what the cubic terms add to the variance of the Jacobian, likewise
MIN_ENTRY_WEIGHT = 0.01  # of a row's typical weight, so that an entry that is zero so far can still change


def entry_weights(matrix: Array) -> Array:
    """How much each entry is expected to change, for each row apart: a large entry is likely to change most."""
    sizes = np.abs(matrix)
    means = sizes.mean(axis=1, keepdims=True)
    return sizes / np.where(means > 0, means, 1.0) + MIN_ENTRY_WEIGHT


def correction(displacement: Array, steps: Array, misses: Array, weights: Array) -> Array:
    """The change of the Jacobian over the `displacement` from where it was measured to the centre.

    `misses`, with a row for each residual, are what it misses of the change over each of the `steps` from the centre.
    They are put down to a random quadratic. After one step that gives twice Broyden's update, which is exact along the
    step; after many it weighs the old secants against the new. `weights` has one row for all residuals, or one for
    each.
    """
    count = len(steps)
    gram = (weights @ (steps[:, None] * steps).reshape(count**2, -1).T).reshape(-1, count, count)
    along = weights @ (steps * displacement).T
    spread = (2 + JACOBIAN_DRIFT) * (weights @ displacement**2)[:, None]
    kernel = gram * (gram + spread[:, None] + 2 * (along[:, :, None] + along[:, None]))
    kernel += 2 * along[:, :, None] * along[:, None]
    own = np.arange(count)
    kernel[:, own, own] = (1 + 1e-12) * kernel[:, own, own] + CUBIC_VARIANCE * gram[:, own, own] ** 3
    try:
        if len(weights) == 1:
            shares = np.linalg.solve(kernel[0], misses.T).T
        else:
            shares = np.linalg.solve(kernel, misses[:, :, None])[:, :, 0]
    except np.linalg.LinAlgError:
        shares = np.zeros(misses.shape)
    shares = np.nan_to_num(shares, posinf=0.0, neginf=0.0)
    return weights * (
        (shares * (spread + 2 * along)) @ steps + 2 * np.sum(shares * along, axis=1)[:, None] * displacement
    )
