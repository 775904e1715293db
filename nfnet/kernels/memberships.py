"""The degrees to which unknowns belong to groups, and the features that rules read to weight them.

These kernels are the compiled form of `solver.preconditioners.multilevel.in_torch`. Each works on the rows of
N from `first` to `last`. `sums` and `groups` are as in `grouping`. A list of links is two arrays: `rows` has
each link's row, and `places` its place among N's entries.
"""

from typing import NamedTuple

import numpy as np

from nfnet.kernels.arrays import Array, Spans, unsigned
from nfnet.kernels.compile import kernel
from nfnet.kernels.grouping import DIAGONAL, LARGEST, SIZE, TOTAL
from nfnet.kernels.level_constants import MIDDLING_GROUP, OF_LINKS, OF_UNKNOWNS, WEAK

# The rows of an array of features. A link has those of its own row's unknown, and then four more.
_SHARE, _SEED, _GROUP_SIZE, _EXCESS, _DOMINANCE, _PEAK = range(len(OF_UNKNOWNS))
_STRENGTH, _FAR_STRENGTH, _FAR_SHARE, _FAR_SEED = range(len(OF_UNKNOWNS), len(OF_UNKNOWNS + OF_LINKS))
#: This is added to denominators, so that the features of an empty row are 0 and not NaN.
_TINY = 1e-300


class Links(NamedTuple):
    rows: Array
    places: Array
    weights: Array  # for the part LINK


class Unknowns(NamedTuple):
    groups: Array
    weights: Array  # for the part OWN
    totals: Array  # Σ_j N_ij
    inverse_sizes: Array  # 1 / ℓ_i


@kernel
def unknown_features(
    matrix: Spans, first: int, last: int, sums: Array, groups: Array, seeds: Array, sizes: Array, out: Array
) -> None:
    """Write each unknown's features. `sizes` has a zero, for no group, and then the size of each group."""
    starts, ends, indices, values = matrix
    for i in range(first, last):
        group = groups[i]
        within_group = 0.0
        for k in range(starts[i], ends[i]):
            # A product with a flag takes the place of a branch that could not be predicted.
            within_group += abs(values[k]) * ((groups[indices[k]] == group) & (indices[k] != i))
        diagonal = abs(sums[DIAGONAL, i])
        size = sums[SIZE, i] + _TINY
        members = sizes[group + 1]
        out[_SHARE, i] = min(within_group / (size - diagonal + _TINY), 1.0) * (group >= 0)
        out[_SEED, i] = seeds[i]
        out[_GROUP_SIZE, i] = members / (members + MIDDLING_GROUP)
        out[_EXCESS, i] = sums[TOTAL, i] / size
        out[_DOMINANCE, i] = diagonal / size
        out[_PEAK, i] = min(sums[LARGEST, i] / (diagonal + _TINY), 1.0)


@kernel
def find_links(
    matrix: Spans, first: int, last: int, largest: Array, groups: Array, rows: Array, places: Array
) -> int:
    """List the links that lead into another group and are not weak, and return their number."""
    starts, ends, indices, values = matrix
    count = 0
    for i in range(first, last):
        group = groups[i]
        least = WEAK * largest[i]
        for k in range(starts[i], ends[i]):
            # To avoid a branch, every entry is written, and the next overwrites one that does not count.
            other = groups[indices[k]]
            rows[count] = i
            places[count] = k
            count += (other != group) & (other >= 0) & (abs(values[k]) > least)
    return count


@kernel
def link_features(
    matrix: Spans, rows: Array, places: Array, largest: Array, of_unknowns: Array, out: Array
) -> None:
    """Write each listed link's features."""
    _, _, indices, values = matrix
    for feature in range(_STRENGTH):
        source = of_unknowns[feature]
        target = out[feature]
        for t in range(len(rows)):
            target[t] = source[rows[t]]
    for t in range(len(rows)):
        value = values[places[t]]
        j = indices[places[t]]
        out[_STRENGTH, t] = -value / largest[rows[t]]
        out[_FAR_STRENGTH, t] = min(abs(value) / (largest[j] + _TINY), 1.0)
        out[_FAR_SHARE, t] = of_unknowns[_SHARE, j]
        out[_FAR_SEED, t] = of_unknowns[_SEED, j]


@kernel
def interpolation_rows(
    matrix: Spans, first: int, last: int, links: Links, unknowns: Unknowns, seen: Array, used: int, P: Spans
) -> int:
    """Write rows of the interpolation P from its entry `used` on, and return the next free entry.

    Each listed link (i, j) gives -weight N_ij / ℓ_i to j's group. The group of i gets what is left of
    1 - weight Σ_j N_ij / ℓ_i, so that P keeps constants where the row sums to zero. `seen` holds the latest
    entry that was written for each group, or -1.
    """
    _, _, indices, values = matrix
    rows, places, link_weights = links
    groups, own_weights, totals, inverse_sizes = unknowns
    starts, ends, columns, degrees = P
    t = 0
    for i in range(first, last):
        row_start = used
        starts[i] = row_start
        given_away = 0.0
        while t < len(rows) and rows[t] == i:
            group = np.uint32(groups[indices[places[t]]])
            degree = -link_weights[t] * values[places[t]] * inverse_sizes[i]
            if seen[group] < row_start:
                seen[group] = used
                columns[used] = group
                degrees[used] = degree
                used += 1
            else:
                degrees[unsigned(seen[group])] += degree
            given_away += degree
            t += 1
        if groups[i] >= 0:
            columns[used] = groups[i]
            degrees[used] = 1 - own_weights[i] * totals[i] * inverse_sizes[i] - given_away
            used += 1
        ends[i] = used
    return used
