"""Finds the few variables that each residual depends on, from probes that move many at once.

`steps` has a row for each probe, and `changes` a row for each residual and a column for each probe. A pattern is a CSR
array with a row for each of those residuals.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from rtrdfo._types import Array, Indices, Mask, Matrix

CHECK_PROBES = 2  # beyond a row's entries, that must agree with a pattern before it is accepted
MIN_ODDS = 30.0  # the factor by which a pattern must beat the next best, where it is not exact
PARTNER_WINDOW = 6  # variables, in the order of their directions, among which a variable's partner is looked for
BLOCK_NUMBERS = 4_000_000  # in one block of work, which bounds the memory


class Split(NamedTuple):
    """Describes a round of probes that parts the variables into groups, and moves each group alone.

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
    counts = np.diff(pattern.indptr)
    entries = np.zeros(pattern.nnz)
    rests = changes.copy()
    columns = np.ascontiguousarray(steps.T)
    for count in np.unique(counts[counts > 0]).tolist():
        same = np.flatnonzero(counts == count)
        for rows in np.array_split(same, -(-same.size * count * len(steps) // BLOCK_NUMBERS)):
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
    rests = changes.copy()
    columns = np.ascontiguousarray(steps.T)
    found = sparse.csr_array((len(changes), steps.shape[1]))
    active = np.arange(len(changes))
    for _ in range(3 * max(len(split.members) for split in splits) + 3):
        moved = np.zeros(len(changes), bool)
        for first, _, members, _ in splits:
            count, size = members.shape
            plain, coded = (rests[active, start : start + count] for start in (first, first + count))
            place = ((coded / plain + 1) * size - 1) / 2
            uncertainty = errors[active, None] / np.abs(plain) * size
            rows, groups = np.nonzero(
                (uncertainty < 2)
                & (np.abs(place - np.rint(place)) < np.minimum(uncertainty, 0.2))
                & (np.abs(coded) < np.abs(plain))
            )
            variables = members[groups, np.rint(place[rows, groups]).astype(int)]
            is_real = variables >= 0
            for other in splits:  # a residual changes in every group that holds one of its variables
                is_real &= (
                    np.abs(changes[active[rows], other.first + other.groups[variables]]) > errors[active[rows]] / 100
                )
            rows = rows[is_real]
            groups = groups[is_real]
            variables = variables[is_real]
            entries = sparse.csr_array(
                (plain[rows, groups] / steps[first + groups, variables], (active[rows], variables)), shape=found.shape
            )
            rests -= entries @ columns
            found = found + entries
            moved[active[rows]] = True
        if not (active := np.flatnonzero(moved)).size:
            break
    return found


def find_rest(steps: Array, change: Array, error: float, slack: float, known: Indices) -> Indices | None:
    """One or two variables that, with the known ones, explain a residual's changes; by trying all.

    They may miss by `slack` times the error, if no others come near that.
    """
    candidates, rest, columns = _beyond(steps, change, known)
    if len(rest) < 1 + CHECK_PROBES or not candidates.size:
        return None
    # The columns' parts across the change: nil for a single variable, and parallel for a pair.
    across = np.linalg.svd(rest[:, None])[0][:, 1:].T @ columns
    lengths = np.linalg.norm(across, axis=0)
    misses = np.linalg.norm(rest) * np.nan_to_num(lengths / np.linalg.norm(columns, axis=0), nan=1.0)
    if misses.min() <= slack * error and np.count_nonzero(misses <= max(error, MIN_ODDS * misses.min())) == 1:
        return candidates[[misses.argmin()]]
    if len(rest) < 2 + CHECK_PROBES or misses.min() <= error or candidates.size < 2:
        return None
    mixtures = np.cos(np.outer([1.0, 2.4], np.arange(1, len(across) + 1) ** 1.5)) @ across
    order = np.argsort(np.arctan(mixtures[0] / mixtures[1]))
    units = np.nan_to_num(across / lengths)[:, order]
    alike = np.zeros((PARTNER_WINDOW, order.size))
    for gap in range(1, min(PARTNER_WINDOW + 1, order.size)):
        alike[gap - 1, :-gap] = np.abs(np.einsum("ij,ij->j", units[:, :-gap], units[:, gap:]))
    gap, first = divmod(int(alike.argmax()), order.size)
    pair = order[[first, min(first + gap + 1, order.size - 1)]]
    miss = np.linalg.norm(rest - columns[:, pair] @ np.linalg.lstsq(columns[:, pair], rest)[0])
    return candidates[pair] if miss <= error * (slack if len(rest) > 3 + CHECK_PROBES else 1.0) else None


def pursue(steps: Array, change: Array, error: float, slack: float, known: Indices) -> Indices | None:
    """More variables, each the best addition to those before it, for as long as half the probes remain as a check."""
    candidates, rest, columns = _beyond(steps, change, known)
    if len(rest) < 4 * CHECK_PROBES or candidates.size < len(rest):
        return None
    # Probes of groups have much in common. In an orthonormal basis of them, the variables look less alike.
    values, vectors = np.linalg.eigh(columns @ columns.T)
    roots = np.sqrt(np.maximum(values, 1e-6 * values[-1]))
    rest = rest @ vectors / roots
    columns = vectors.T @ columns / roots[:, None]
    chosen = []
    for _ in range(len(rest) // 2):
        squares = np.einsum("ij,ij->j", columns, columns)
        before = np.linalg.norm(rest * roots)
        chosen.append(best := int(((rest @ columns) ** 2 / (squares + 1e-12 * squares.max())).argmax()))
        unit = columns[:, best] / np.sqrt(squares[best])
        rest = rest - (unit @ rest) * unit
        columns = columns - np.outer(unit, unit @ columns)
        if np.linalg.norm(rest * roots) <= np.clip(before / MIN_ODDS, error, slack * error):
            return candidates[chosen]
    return None


def _beyond(steps: Array, change: Array, known: Indices) -> tuple[Indices, Array, Array]:
    """The variables that may yet matter, and what the known ones cannot explain of the change and of their steps."""
    unchanged = change == 0
    is_cleared = steps[unchanged].any(axis=0)
    is_cleared[known] = True
    candidates = np.flatnonzero(~is_cleared)
    change = change[~unchanged]
    steps = steps[~unchanged]
    outside = np.linalg.svd(steps[:, known])[0][:, known.size :].T if known.size else np.eye(len(steps))
    return candidates, outside @ change, outside @ steps[:, candidates]


def eliminate(steps: Array, is_unchanged: Mask, most: int) -> Matrix:
    """The variables that every probe which moved them has shown in a residual, where those are at most `most`."""
    moved = np.packbits(steps != 0, axis=1)
    n = steps.shape[1]
    blocks = []
    is_few = np.zeros(len(is_unchanged), bool)
    for rows in np.array_split(np.arange(len(is_unchanged)), -(-len(is_unchanged) * n // (4 * BLOCK_NUMBERS))):
        cleared = np.zeros((rows.size, moved.shape[1]), np.uint8)
        for probe, variables in enumerate(moved):
            cleared[is_unchanged[rows, probe]] |= variables
        is_few[rows] = n - np.bitwise_count(cleared).sum(axis=1) <= most
        cleared[~is_few[rows]] = 255
        places, words = np.nonzero(~cleared)
        bits, offsets = np.nonzero(np.unpackbits(~cleared[places, words][:, None], axis=1))
        places = places[bits]
        variables = 8 * words[bits] + offsets
        blocks.append(
            sparse.csr_array(
                (np.ones(np.count_nonzero(variables < n)), (places[variables < n], variables[variables < n])),
                shape=(rows.size, n),
            )
        )
    return sparse.vstack(blocks, format="csr")
