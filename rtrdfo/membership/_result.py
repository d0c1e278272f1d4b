"""The answer that the tests against subspaces, cones and hulls share."""

from dataclasses import dataclass

from rtrdfo._types import Array


@dataclass(frozen=True)
class Membership:
    """Whether a point lies in a set, with a proof either way that was checked in the full space.

    The true distance to the set lies between `lower_bound` and `distance`. They agree, and the `weights` give the
    nearest point of the set, unless a sketch settled the question; `rows` is then its size, and otherwise None.

    Attributes:
        member: whether `distance` is within the tolerance.
        distance: the length of `residual`.
        weights: a combination of the given rows that lies in the set.
        residual: the point less that combination.
        separator: None for a member; else a unit vector y with ``y @ (point - z) >= lower_bound`` for all z in the set.
    """

    member: bool
    distance: float
    lower_bound: float
    weights: Array
    residual: Array
    separator: Array | None
    rows: int | None = None

    def __bool__(self) -> bool:
        return self.member
