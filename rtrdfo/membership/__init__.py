"""Is a point in a set? Finite sets, subspaces, cones and hulls, tested in a sketch where that pays."""

from rtrdfo.membership._index import Neighbours, PointIndex, Proximity
from rtrdfo.membership._polyhedra import hulls_meet, in_cone, in_hull
from rtrdfo.membership._psd import in_psd_image
from rtrdfo.membership._result import Membership
from rtrdfo.membership._subspace import in_subspace
from rtrdfo.membership._threshold import doubling_dimension, threshold_rows

__all__ = [
    "Membership",
    "Neighbours",
    "PointIndex",
    "Proximity",
    "doubling_dimension",
    "hulls_meet",
    "in_cone",
    "in_hull",
    "in_psd_image",
    "in_subspace",
    "threshold_rows",
]
