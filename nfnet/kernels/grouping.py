"""Greedy aggregation (Vaněk, Mandel and Brezina), and what it needs to know of each row."""

from nfnet.kernels.arrays import Array, Spans, signed
from nfnet.kernels.compile import inlined, kernel
from nfnet.kernels.level_constants import DOMINANT, STRONG

# The rows of `sums`, which has a column for each row i of N.
DIAGONAL = 0  # N_ii
SIZE = 1  # ℓ_i = Σ_j |N_ij|
TOTAL = 2  # Σ_j N_ij
LARGEST = 3  # the largest |N_ij| off the diagonal

# The values of `groups` that are not the number of a group.
ALONE = -1  # The unknown belongs to none.
_FREE = -2  # It has yet to be placed.

# The values of `roles`.
_LEFTOVER = 0  # No seed has taken the unknown.
_MEMBER = 1  # A seed has taken it.
SEED = 2  # Its group grew from it.


@kernel
def row_sums(matrix: Spans, first: int, last: int, sums: Array) -> None:
    """Fill `sums` for the rows from `first` to `last`."""
    starts, ends, indices, values = matrix
    for i in range(first, last):
        diagonal = 0.0
        size = 0.0
        total = 0.0
        largest = 0.0
        for k in range(starts[i], ends[i]):
            value = values[k]
            on_diagonal = indices[k] == i
            diagonal += value if on_diagonal else 0.0
            size += abs(value)
            total += value
            largest = max(largest, 0.0 if on_diagonal else abs(value))
        sums[DIAGONAL, i] = diagonal
        sums[SIZE, i] = size
        sums[TOTAL, i] = total
        sums[LARGEST, i] = largest


@inlined
def _is_strong(link: float, own_largest: float, other_largest: float) -> bool:
    return -link > STRONG * max(own_largest, other_largest)


@inlined
def _grow_seeds(matrix: Spans, largest: Array, groups: Array, roles: Array) -> int:
    """Group each free unknown with its strong neighbours, if none of them is taken. Count the groups."""
    starts, ends, indices, values = matrix
    count = 0
    for i in range(len(groups)):
        if groups[i] != _FREE:
            continue
        free_neighbours = 0
        for k in range(starts[i], ends[i]):
            j = indices[k]
            if _is_strong(values[k], largest[i], largest[j]):
                if groups[j] >= 0:
                    free_neighbours = 0
                    break
                free_neighbours += groups[j] == _FREE
        if free_neighbours:
            for k in range(starts[i], ends[i]):
                j = indices[k]
                if groups[j] == _FREE and _is_strong(values[k], largest[i], largest[j]):
                    groups[j] = count
                    roles[j] = _MEMBER
            groups[i] = count
            roles[i] = SEED
            count += 1
    return count


@kernel
def aggregate(matrix: Spans, sums: Array, live: Array, groups: Array, roles: Array) -> int:
    """Fill `groups` and the zeroed `roles`, and return the number of groups.

    `live` is False for an unknown whose diagonal is zero or mere rounding.
    """
    starts, ends, indices, values = matrix
    for i in range(len(groups)):
        needs_group = live[i] and sums[SIZE, i] > (1 + DOMINANT) * sums[DIAGONAL, i]
        groups[i] = _FREE if needs_group else ALONE
    count = _grow_seeds(matrix, sums[LARGEST], groups, roles)
    # A leftover joins its strongest neighbour. It prefers those that a seed has taken, which makes fewer
    # groups. On a tie it takes the first, since torch and the kernels order a row's entries differently.
    for i in range(len(groups)):
        if groups[i] != _FREE:
            continue
        strongest = 0.0
        chosen = signed(i)
        for k in range(starts[i], ends[i]):
            j = signed(indices[k])
            strength = -values[k] * (STRONG if roles[j] == _LEFTOVER else 1.0)
            wins_tie = strength == strongest and strongest > 0 and j < chosen
            if groups[j] != ALONE and (strength > strongest or wins_tie):
                strongest = strength
                chosen = j
        if chosen == i:
            groups[i] = ALONE
            continue
        if groups[chosen] == _FREE:
            groups[chosen] = count
            roles[chosen] = SEED
            count += 1
        groups[i] = groups[chosen]
    return count
