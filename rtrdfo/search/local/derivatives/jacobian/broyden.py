"""Keeps a dense Jacobian current between purchases, from the trials of steps alone."""

import numpy as np

from rtrdfo._types import Array

MEMORY = 12  # points
CUBIC = 0.03  # the variance of the cubic terms over that of the quadratic ones, at the distance of the last step
DRIFT = 0.3  # what the cubic terms add to the variance of the slopes, likewise
FLOOR = 0.01  # of a row's typical weight, for the entries that are zero so far


def entry_weights(matrix: Array) -> Array:
    """How much each entry is expected to change, for each row apart: a variable bends a residual that it moves."""
    sizes = np.abs(matrix)
    means = sizes.mean(axis=1, keepdims=True)
    return sizes / np.where(means > 0, means, 1.0) + FLOOR


def correction(way: Array, steps: Array, misses: Array, weights: Array) -> Array:
    """The change of the Jacobian over the `way` from where it was measured to the centre.

    `misses`, with a row for each residual, are what it misses of the change over each of the `steps` from the centre.
    They are put down to a random quadratic. After one step that gives twice Broyden's update, which is exact along the
    step; after many it weighs the old secants against the new. `weights` has one row for all residuals, or one for
    each.
    """
    count = len(steps)
    gram = (weights @ (steps[:, None] * steps).reshape(count**2, -1).T).reshape(-1, count, count)
    along, spread = weights @ (steps * way).T, (2 + DRIFT) * (weights @ way**2)[:, None]
    kernel = gram * (gram + spread[:, None] + 2 * (along[:, :, None] + along[:, None]))
    kernel += 2 * along[:, :, None] * along[:, None]
    own = np.arange(count)
    kernel[:, own, own] = (1 + 1e-12) * kernel[:, own, own] + CUBIC * gram[:, own, own] ** 3
    try:
        if len(weights) == 1:
            shares = np.linalg.solve(kernel[0], misses.T).T
        else:
            shares = np.linalg.solve(kernel, misses[:, :, None])[:, :, 0]
    except np.linalg.LinAlgError:
        shares = np.zeros(misses.shape)
    shares = np.nan_to_num(shares, posinf=0.0, neginf=0.0)
    return weights * ((shares * (spread + 2 * along)) @ steps + 2 * np.sum(shares * along, axis=1)[:, None] * way)
