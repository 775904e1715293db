"""The degrees to which unknowns belong to groups, and the features that rules read for them.

These are twins of `solver.preconditioners.multilevel.in_torch`.
"""

import numpy as np

from nfnet.kernels.compile import kernel
from nfnet.kernels.grouping import DIAGONAL, LARGEST, SIZE, TOTAL, Spans
from nfnet.kernels.level_constants import MIDDLING_GROUP, OF_UNKNOWNS, WEAK

Array = np.ndarray
_OWN = len(OF_UNKNOWNS)
_TINY = 1e-300


@kernel
def unknown_features(
    matrix: Spans, first: int, last: int, sums: Array, groups: Array, seeds: Array, sizes: Array, out: Array
) -> None:
    """`sizes` has the size of each group, after a zero for the unknowns that have none."""
    starts, ends, indices, values = matrix
    for i in range(first, last):
        inside, group = 0.0, groups[i]
        for k in range(starts[i], ends[i]):
            inside += abs(values[k]) * ((groups[indices[k]] == group) & (indices[k] != i))
        diagonal, size, count = abs(sums[DIAGONAL, i]), sums[SIZE, i] + _TINY, sizes[group + 1]
        out[0, i] = min(inside / (size - diagonal + _TINY), 1.0) * (group >= 0)
        out[1, i] = seeds[i]
        out[2, i] = count / (count + MIDDLING_GROUP)
        out[3, i] = sums[TOTAL, i] / size
        out[4, i] = diagonal / size
        out[5, i] = min(sums[LARGEST, i] / (diagonal + _TINY), 1.0)


@kernel
def find_links(
    matrix: Spans, first: int, last: int, largest: Array, groups: Array, rows: Array, places: Array
) -> int:
    """List the links of these rows that lead into another group and are not weak. Returns their number."""
    (starts, ends, indices, values), count = matrix, 0
    for i in range(first, last):
        group, least = groups[i], WEAK * largest[i]
        for k in range(starts[i], ends[i]):
            other = groups[indices[k]]
            rows[count], places[count] = i, k
            count += (other != group) & (other >= 0) & (abs(values[k]) > least)
    return count


@kernel
def link_features(
    matrix: Spans, rows: Array, places: Array, largest: Array, unknowns: Array, wanted: Array, out: Array
) -> None:
    """Only the features that are `wanted` are written."""
    indices, values = matrix[2], matrix[3]
    for feature in range(_OWN):
        if wanted[feature]:
            source, target = unknowns[feature], out[feature]
            for t in range(len(rows)):
                target[t] = source[rows[t]]
    for t in range(len(rows)):
        value, j = values[places[t]], indices[places[t]]
        out[_OWN, t] = -value / largest[rows[t]]
        out[_OWN + 1, t] = min(abs(value) / (largest[j] + _TINY), 1.0)
        out[_OWN + 2, t], out[_OWN + 3, t] = unknowns[0, j], unknowns[1, j]


@kernel
def interpolation_rows(
    matrix: Spans,
    first: int,
    last: int,
    rows: Array,
    places: Array,
    gains: Array,
    own_gains: Array,
    totals: Array,
    inverse_sizes: Array,
    groups: Array,
    seen: Array,
    used: int,
    P: Spans,
) -> int:
    """Write these rows of P from entry `used` on, and return the next free one.

    A link gives -gain N_ij / ℓ_i to j's group, and i's own gets the rest, so that P keeps constants where the
    row sums to zero. `seen` has the last entry written for each group, or -1.
    """
    indices, values = matrix[2], matrix[3]
    (starts, ends, columns, degrees), t = P, 0
    for i in range(first, last):
        starts[i] = start = used
        given = 0.0
        while t < len(rows) and rows[t] == i:
            group = np.uint32(groups[indices[places[t]]])
            degree = -gains[t] * values[places[t]] * inverse_sizes[i]
            if seen[group] < start:
                seen[group], columns[used], degrees[used] = used, group, degree
                used += 1
            else:
                degrees[np.uint64(seen[group])] += degree
            given += degree
            t += 1
        if groups[i] >= 0:
            columns[used], degrees[used] = groups[i], 1 - own_gains[i] * totals[i] * inverse_sizes[i] - given
            used += 1
        ends[i] = used
    return used
