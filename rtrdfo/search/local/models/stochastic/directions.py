"""A probe for each dimension. They are conjugate under the model's Hessian, and all rise by the same amount.

A face that leaves no room for mirrored probes gets a probe of its own, which goes only one way.
"""

import math

import numpy as np
from scipy import linalg

from rtrdfo._matrices import dense
from rtrdfo._types import Array
from rtrdfo.search.local.state import State, norm

MAX_PROBE_MOVE = 1.0  # units in each variable, beyond which no quadratic holds
MIN_ROOM_SHARE = 0.3  # of a probe's usual reach across a face: with less room, the face is in the way
MIN_INDEPENDENCE = 1e-2  # the least part of a face's normal that those of the others must leave


def conjugate_directions(state: State, hessian: Array, rise: float, longest: float, is_turned: bool) -> Array:
    """The probes as rows. In a box they follow the axes unless `is_turned`."""
    region = state.region
    z = state.centre.z
    longest = min(
        longest, MAX_PROBE_MOVE * math.sqrt(region.n) * max(1.0, 0.1 * float(np.abs(z - region.origin).max()))
    )
    if not region.is_box:
        return _in_polyhedron(state, hessian / (2 * rise), longest)
    frame = np.diag(np.minimum(np.sqrt(2 * rise / hessian.diagonal()), longest))
    room = np.minimum(z - region.lower, region.upper - z)
    inner = np.flatnonzero(room > MIN_ROOM_SHARE * frame.diagonal() / math.sqrt(region.n))
    if inner.size > 1 and is_turned:
        block = _conjugate(state, hessian[np.ix_(inner, inner)] / (2 * rise), longest)
        if (np.abs(block) > room[inner]).any():  # cut unevenly, or two probes may end in one corner
            limits = room[inner] * state.rng.uniform(0.8, 1.0, block.shape)
            block = np.clip(block, -limits, limits)
        frame[np.ix_(inner, inner)] = block
    return frame


def _conjugate(state: State, form: Array, longest: float) -> Array:
    """Random rows on the ellipsoid of this quadratic form."""
    values, vectors = np.linalg.eigh(form)
    block = (vectors * np.minimum(np.maximum(values, 1e-300) ** -0.5, longest)).T
    return np.linalg.qr(state.rng.standard_normal(block.shape))[0] @ block


def _in_polyhedron(state: State, form: Array, longest: float) -> Array:
    region = state.region
    z = state.centre.z
    n = state.region.n
    slack = np.concatenate([z - region.lower, region.upper - z, region.slack(z)])
    inward = np.concatenate([np.eye(n), -np.eye(n), -dense(region.rows)])[np.isfinite(slack)]
    inward = region.hull.tangent(inward)
    slack = slack[np.isfinite(slack)]
    rates = np.maximum(np.linalg.norm(inward, axis=1), 1e-12)
    inward = inward / rates[:, None]
    slack = slack / rates
    is_near = slack < MIN_ROOM_SHARE * _lengths(inward, form, longest) / math.sqrt(n)
    faces = inward[is_near]
    if len(faces):  # at a vertex, more faces may meet than there are dimensions
        triangle, order = linalg.qr(faces.T, mode="r", pivoting=True)
        faces = faces[order[: np.count_nonzero(np.abs(triangle.diagonal()) > MIN_INDEPENDENCE)]]
    along = linalg.null_space(np.concatenate([faces, dense(region.hull.rows)]), rcond=1e-8).T
    # The other faces squeeze the ellipsoid, as in an interior-point method, so that most probes stay short of them.
    faces_ahead = inward[~is_near] @ along.T / slack[~is_near, None]
    block = _conjugate(state, along @ form @ along.T + 4 / n * faces_ahead.T @ faces_ahead, longest) @ along
    if not len(faces):
        return block
    if len(faces) == np.count_nonzero(is_near):
        edges = np.linalg.pinv(faces).T
        edges /= np.linalg.norm(edges, axis=1)[:, None]
        return np.concatenate([block, edges * _lengths(edges, form, longest)[:, None]])
    # The edges of some faces would cross the others. So the probes go to an ellipsoid around a point inside.
    across = linalg.orth(faces.T).T
    inside = state.interior.ball_near(z)[0] - z
    if distance := norm(inside):
        inside *= min(1.0, float(_lengths(inside[None] / distance, form, longest)[0]) / distance)
    faces_ahead = inward @ across.T / np.maximum(slack + inward @ inside, 1e-12)[:, None]
    spokes = _conjugate(state, across @ form @ across.T + faces_ahead.T @ faces_ahead, longest)
    # On these sides, adding the way inside cannot make them dependent.
    spokes *= np.where(np.linalg.solve(spokes.T, across @ inside) < 0, -1.0, 1.0)[:, None]
    return np.concatenate([block, inside + spokes @ across])


def _lengths(directions: Array, form: Array, longest: float) -> Array:
    return np.minimum(np.maximum(np.einsum("ij,ij->i", directions @ form, directions), 1e-300) ** -0.5, longest)
