"""Greedy aggregation (Vaněk, Mandel and Brezina), and what it needs to know of each row.

A matrix here is the starts and ends of its rows, its indices and its values, so rows need not be adjacent.
"""

import numpy as np

from nfnet.kernels.compile import inlined, kernel
from nfnet.kernels.level_constants import DOMINANT, STRONG

Array = np.ndarray
Spans = tuple[Array, Array, Array, Array]
#: Rows of `sums`.
DIAGONAL, SIZE, TOTAL, LARGEST = range(4)
ALONE, _FREE = -1, -2
_LEFTOVER, _MEMBER, SEED = 0, 1, 2


@kernel
def row_sums(matrix: Spans, first: int, last: int, sums: Array) -> None:
    """Each row's diagonal, the sum of its sizes, its sum, and the size of its largest link."""
    starts, ends, indices, values = matrix
    for i in range(first, last):
        diagonal = size = total = largest = 0.0
        for k in range(starts[i], ends[i]):
            value, own = values[k], indices[k] == i
            diagonal += value if own else 0.0
            size += abs(value)
            total += value
            largest = max(largest, 0.0 if own else abs(value))
        sums[DIAGONAL, i], sums[SIZE, i], sums[TOTAL, i], sums[LARGEST, i] = diagonal, size, total, largest


@inlined
def _is_strong(value: float, own: float, other: float) -> bool:
    return -value > STRONG * max(own, other)


@kernel
def aggregate(matrix: Spans, sums: Array, live: Array, groups: Array, roles: Array) -> int:
    """Fill each unknown's group, or ALONE, mark the seeds in the zeroed `roles`, and count the groups."""
    (starts, ends, indices, values), largest, count = matrix, sums[LARGEST], 0
    for i in range(len(groups)):
        groups[i] = _FREE if live[i] and sums[SIZE, i] > (1 + DOMINANT) * sums[DIAGONAL, i] else ALONE
    # An unknown whose strong neighbours are all free is a seed, and takes them.
    for i in range(len(groups)):
        if groups[i] != _FREE:
            continue
        free = 0
        for k in range(starts[i], ends[i]):
            j = indices[k]
            if _is_strong(values[k], largest[i], largest[j]):
                if groups[j] >= 0:
                    free = 0
                    break
                free += groups[j] == _FREE
        if free:
            for k in range(starts[i], ends[i]):
                j = indices[k]
                if groups[j] == _FREE and _is_strong(values[k], largest[i], largest[j]):
                    groups[j], roles[j] = count, _MEMBER
            groups[i], roles[i] = count, SEED
            count += 1
    # A leftover joins its strongest neighbour, and prefers those that a seed has taken.
    for i in range(len(groups)):
        if groups[i] != _FREE:
            continue
        best, chosen = 0.0, np.int64(i)
        for k in range(starts[i], ends[i]):
            j = np.int64(indices[k])
            pull = -values[k] * (STRONG if roles[j] == _LEFTOVER else 1.0)
            if groups[j] != ALONE and (pull > best or (pull == best and best > 0 and j < chosen)):
                best, chosen = pull, j
        if chosen == i:
            groups[i] = ALONE
            continue
        if groups[chosen] == _FREE:
            groups[chosen], roles[chosen] = count, SEED
            count += 1
        groups[i] = groups[chosen]
    return count
