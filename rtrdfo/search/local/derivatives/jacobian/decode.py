"""Finds the few variables that each residual depends on, from probes that move many at once.

`steps` has a row for each probe, and `changes` a row for each residual and a column for each probe. A pattern is a CSR
array with a row for each of those residuals.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from rtrdfo._types import Array, Indices, Mask, Matrix

SPARE = 2  # probes beyond a row's entries that must agree with them, before a pattern that was searched for is believed
CLEAR = 30.0  # the factor by which an explanation must beat the next best, where it is not exact
NEIGHBOURS = 6  # in the order of their directions, among which a variable's partner is looked for
NUMBERS = 4_000_000  # in one block of work


class Split(NamedTuple):
    """A round of probes that parts the variables into groups, and moves each group alone.

    If `codes` is given, each group is moved a second time with each variable's step times its code. The ratio of the
    two changes of a residual is then the code of its variable in that group, if it has only one there.
    """

    first: int  # its first probe; with codes, the second probes follow the first ones
    groups: Indices  # of each variable
    members: Indices  # a row for each group, in the order of the codes, and -1 for none
    codes: Array | None


def code_of(place: Array | Indices, count: int) -> Array:
    """Codes are evenly spaced from -1 to 1."""
    return (2 * place + 1) / count - 1


def fit_rows(steps: Array, changes: Array, pattern: Matrix) -> tuple[Matrix, Array]:
    """The least-squares entries on a pattern, and what they leave of each change."""
    counts, entries, rests = np.diff(pattern.indptr), np.zeros(pattern.nnz), changes.copy()
    columns = np.ascontiguousarray(steps.T)
    for count in np.unique(counts[counts > 0]).tolist():
        same = np.flatnonzero(counts == count)
        for rows in np.array_split(same, -(-same.size * count * len(steps) // NUMBERS)):
            places = pattern.indptr[rows, None] + np.arange(count)
            blocks = columns[pattern.indices[places]]
            gram = blocks @ blocks.swapaxes(1, 2)
            gram[:, np.arange(count), np.arange(count)] *= 1 + 1e-14
            gram[:, np.arange(count), np.arange(count)] += 1e-300
            found = np.linalg.solve(gram, blocks @ changes[rows, :, None])
            entries[places] = found[:, :, 0]
            rests[rows] -= (found.swapaxes(1, 2) @ blocks)[:, 0]
    return sparse.csr_array((entries, pattern.indices, pattern.indptr), shape=pattern.shape), rests


def peel(steps: Array, changes: Array, errors: Array, splits: list[Split]) -> Matrix:
    """Entries read from groups in which a residual has one variable. Each is then taken out of the other rounds.

    Two variables can pass for a third by chance. That one then shows with the opposite sign elsewhere, and cancels.
    """
    rests, columns = changes.copy(), np.ascontiguousarray(steps.T)
    found, active = sparse.csr_array((len(changes), steps.shape[1])), np.arange(len(changes))
    for _ in range(3 * max(len(split.members) for split in splits) + 3):
        moved = np.zeros(len(changes), bool)
        for first, _, members, _ in splits:
            count, size = members.shape
            plain, coded = (rests[active, start : start + count] for start in (first, first + count))
            place = ((coded / plain + 1) * size - 1) / 2
            doubt = errors[active, None] / np.abs(plain) * size
            rows, groups = np.nonzero(
                (doubt < 2)
                & (np.abs(place - np.rint(place)) < np.minimum(doubt, 0.2))
                & (np.abs(coded) < np.abs(plain))
            )
            variables = members[groups, np.rint(place[rows, groups]).astype(int)]
            is_real = variables >= 0
            for other in splits:  # a variable of the residual leaves none of its groups still
                is_real &= (
                    np.abs(changes[active[rows], other.first + other.groups[variables]]) > errors[active[rows]] / 100
                )
            rows, groups, variables = rows[is_real], groups[is_real], variables[is_real]
            entries = sparse.csr_array(
                (plain[rows, groups] / steps[first + groups, variables], (active[rows], variables)), shape=found.shape
            )
            rests -= entries @ columns
            found, moved[active[rows]] = found + entries, True
        if not (active := np.flatnonzero(moved)).size:
            break
    return found


def find_rest(steps: Array, change: Array, error: float, slack: float, known: Indices) -> Indices | None:
    """One or two variables that, with the known ones, explain a residual's changes; by trying all.

    They may miss by `slack` times the error, if no others come near that.
    """
    candidates, rest, columns = _beyond(steps, change, known)
    if len(rest) < 1 + SPARE or not candidates.size:
        return None
    # The columns' parts across the change: nil for a single variable, and parallel for a pair.
    across = np.linalg.svd(rest[:, None])[0][:, 1:].T @ columns
    lengths = np.linalg.norm(across, axis=0)
    misses = np.linalg.norm(rest) * np.nan_to_num(lengths / np.linalg.norm(columns, axis=0), nan=1.0)
    if misses.min() <= slack * error and np.count_nonzero(misses <= max(error, CLEAR * misses.min())) == 1:
        return candidates[[misses.argmin()]]
    if len(rest) < 2 + SPARE or misses.min() <= error or candidates.size < 2:
        return None
    mixtures = np.cos(np.outer([1.0, 2.4], np.arange(1, len(across) + 1) ** 1.5)) @ across
    order = np.argsort(np.arctan(mixtures[0] / mixtures[1]))
    units = np.nan_to_num(across / lengths)[:, order]
    alike = np.zeros((NEIGHBOURS, order.size))
    for gap in range(1, min(NEIGHBOURS + 1, order.size)):
        alike[gap - 1, :-gap] = np.abs(np.einsum("ij,ij->j", units[:, :-gap], units[:, gap:]))
    gap, first = divmod(int(alike.argmax()), order.size)
    pair = order[[first, min(first + gap + 1, order.size - 1)]]
    miss = np.linalg.norm(rest - columns[:, pair] @ np.linalg.lstsq(columns[:, pair], rest)[0])
    return candidates[pair] if miss <= error * (slack if len(rest) > 3 + SPARE else 1.0) else None


def pursue(steps: Array, change: Array, error: float, slack: float, known: Indices) -> Indices | None:
    """More variables, each the best addition to those before it, for as long as half the probes remain as a check."""
    candidates, rest, columns = _beyond(steps, change, known)
    if len(rest) < 4 * SPARE or candidates.size < len(rest):
        return None
    # Probes of groups have much in common. In an orthonormal basis of them, the variables look less alike.
    values, vectors = np.linalg.eigh(columns @ columns.T)
    roots = np.sqrt(np.maximum(values, 1e-6 * values[-1]))
    rest, columns, chosen = rest @ vectors / roots, vectors.T @ columns / roots[:, None], []
    for _ in range(len(rest) // 2):
        squares, before = np.einsum("ij,ij->j", columns, columns), np.linalg.norm(rest * roots)
        chosen.append(best := int(((rest @ columns) ** 2 / (squares + 1e-12 * squares.max())).argmax()))
        unit = columns[:, best] / np.sqrt(squares[best])
        rest, columns = rest - (unit @ rest) * unit, columns - np.outer(unit, unit @ columns)
        if np.linalg.norm(rest * roots) <= np.clip(before / CLEAR, error, slack * error):
            return candidates[chosen]
    return None


def _beyond(steps: Array, change: Array, known: Indices) -> tuple[Indices, Array, Array]:
    """The variables that may yet matter, and what the known ones cannot explain of the change and of their steps."""
    still = change == 0
    is_cleared = steps[still].any(axis=0)
    is_cleared[known] = True
    candidates, change, steps = np.flatnonzero(~is_cleared), change[~still], steps[~still]
    outside = np.linalg.svd(steps[:, known])[0][:, known.size :].T if known.size else np.eye(len(steps))
    return candidates, outside @ change, outside @ steps[:, candidates]


def eliminate(steps: Array, is_still: Mask, most: int) -> Matrix:
    """The variables that no still probe of a residual has moved, for the residuals that have at most `most` of them."""
    moved, n = np.packbits(steps != 0, axis=1), steps.shape[1]
    blocks, is_few = [], np.zeros(len(is_still), bool)
    for rows in np.array_split(np.arange(len(is_still)), -(-len(is_still) * n // (4 * NUMBERS))):
        cleared = np.zeros((rows.size, moved.shape[1]), np.uint8)
        for probe, variables in enumerate(moved):
            cleared[is_still[rows, probe]] |= variables
        is_few[rows] = n - np.bitwise_count(cleared).sum(axis=1) <= most
        cleared[~is_few[rows]] = 255
        places, words = np.nonzero(~cleared)
        bits, offsets = np.nonzero(np.unpackbits(~cleared[places, words][:, None], axis=1))
        places, variables = places[bits], 8 * words[bits] + offsets
        blocks.append(
            sparse.csr_array(
                (np.ones(np.count_nonzero(variables < n)), (places[variables < n], variables[variables < n])),
                shape=(rows.size, n),
            )
        )
    return sparse.vstack(blocks, format="csr")
