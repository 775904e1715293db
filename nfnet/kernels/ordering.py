"""An approximate minimum degree ordering (after Amestoy, Davis and Duff) that prices the factor as it goes.

SciPy's orderings come only with a whole factorization, when its time and memory are already spent.

Elimination runs on a quotient graph. An eliminated pivot becomes an element, which stands for the clique of
its neighbours. Each node's list holds its elements first and then its variables. Variables with equal lists
merge, and the one that remains carries their number as its weight.
"""

import numpy as np

from nfnet.kernels.compile import inlined, kernel

Array = np.ndarray
_NONE = -1
# Rows of the table of nodes.
_START, _LENGTH, _ELEMENTS, _WEIGHT, _DEGREE, _NEXT, _PREVIOUS, _HEAD, _MARK, _BUCKET, _CHAIN, _LAST = range(
    12
)
_ROWS = 12


def workspace(n: int, nonzeros: int) -> tuple[Array, Array]:
    """The table of nodes and the space for their lists."""
    size = nonzeros + nonzeros // 4 + 3 * n + 1
    return np.full((_ROWS, n + 1), _NONE, np.int64), np.empty(size, np.int32)


@inlined
def _enqueue(table: Array, i: int, degree: int) -> None:
    first = table[_HEAD, degree]
    table[_DEGREE, i], table[_NEXT, i], table[_PREVIOUS, i], table[_HEAD, degree] = degree, first, _NONE, i
    if first != _NONE:
        table[_PREVIOUS, first] = i


@inlined
def _dequeue(table: Array, i: int) -> None:
    after, before = table[_NEXT, i], table[_PREVIOUS, i]
    if after != _NONE:
        table[_PREVIOUS, after] = before
    if before != _NONE:
        table[_NEXT, before] = after
    else:
        table[_HEAD, table[_DEGREE, i]] = after


@inlined
def _merge(table: Array, i: int, into: int) -> None:
    """i, and whatever has merged into it, is eliminated together with `into`."""
    table[_CHAIN, table[_LAST, into]], table[_LAST, into] = i, table[_LAST, i]
    table[_WEIGHT, i] = table[_LENGTH, i] = 0


@inlined
def _compact(table: Array, lists: Array, used: int) -> int:
    """Close the gaps between the lists. A negative entry flags where a list starts."""
    start, length = table[_START], table[_LENGTH]
    for i in range(len(start) - 1):
        if length[i] > 0:
            first = lists[start[i]]
            lists[start[i]], start[i] = -i - 1, first
    source = target = 0
    while source < used:
        if lists[source] >= 0:
            source += 1
            continue
        i = -lists[source] - 1
        lists[source], start[i] = start[i], target
        for _ in range(length[i]):
            lists[target] = lists[source]
            source, target = source + 1, target + 1
    return target


@kernel
def minimum_degree(
    pointers: Array,
    indices: Array,
    table: Array,
    lists: Array,
    order: Array,
    blocks: Array,
    most_entries: float,
    most_flops: float,
) -> tuple[int, float, float]:
    """Fill `order` for a symmetric pattern, and `blocks` with the bounds of pivots that share a structure.

    Returns the number of blocks, or -1 once a limit is passed, and the factor's entries and flops.
    """
    n = len(order)
    start, length, elements, weight = table[_START], table[_LENGTH], table[_ELEMENTS], table[_WEIGHT]
    degree, mark, bucket = table[_DEGREE], table[_MARK], table[_BUCKET]

    # Nodes with very many neighbours would slow every step, so they go last, unexamined.
    crowded, late, used = max(16.0, 10 * np.sqrt(n)), 0, np.int64(0)
    for i in range(n):
        weight[i], mark[i], elements[i], table[_LAST, i] = 1, 1, 0, i
        if pointers[i + 1] - pointers[i] > crowded:
            weight[i], late = 0, late + 1
            order[n - late] = i
    for i in range(n):
        start[i] = used
        for k in range(pointers[i], pointers[i + 1]):
            if indices[k] != i and weight[indices[k]] > 0 and weight[i] > 0:
                lists[used], used = indices[k], used + 1
        length[i] = used - start[i]
        if weight[i] > 0:
            _enqueue(table, i, length[i])

    placed, count, least, stamp = 0, 0, 0, 2
    entries, flops = late * (late + 1) / 2, late**3 / 3
    while placed < n - late:
        while table[_HEAD, least] == _NONE:
            least += 1
        pivot = table[_HEAD, least]
        _dequeue(table, pivot)
        if used + n >= len(lists):
            used = _compact(table, lists, used)

        # The new element's variables, flagged by a negative weight. It absorbs the pivot's elements.
        width, first, size = weight[pivot], used, 0
        weight[pivot] = 0
        for part in range(elements[pivot] + 1):
            if part < elements[pivot]:
                e = lists[start[pivot] + part]
                low, high = start[e], start[e] + length[e]
                length[e] = mark[e] = 0
            else:
                low, high = start[pivot] + part, start[pivot] + length[pivot]
            for k in range(low, high):
                i = lists[k]
                if weight[i] > 0:
                    size, weight[i] = size + weight[i], -weight[i]
                    lists[used], used = i, used + 1
                    _dequeue(table, i)

        # mark[e] - stamp becomes the weight of e's variables outside the new element.
        for k in range(first, used):
            i = lists[k]
            for place in range(start[i], start[i] + elements[i]):
                e = lists[place]
                if mark[e] != 0:
                    mark[e] = (mark[e] if mark[e] >= stamp else stamp + degree[e]) + weight[i]

        # Prune each variable's list, bound its degree, and file it by a hash of the list.
        for k in range(first, used):
            i = lists[k]
            kept, outside, key = start[i], 0, 0
            for place in range(start[i], start[i] + elements[i]):
                e = lists[place]
                if mark[e] > stamp:
                    lists[kept], kept, outside, key = e, kept + 1, outside + mark[e] - stamp, key + e
                else:
                    length[e] = mark[e] = 0
            boundary = kept
            for place in range(start[i] + elements[i], start[i] + length[i]):
                j = lists[place]
                if weight[j] > 0:
                    lists[kept], kept, outside, key = j, kept + 1, outside + weight[j], key + j
            if outside == 0:  # it has no neighbour that the pivot lacks
                width, size = width - weight[i], size + weight[i]
                _merge(table, i, pivot)
                continue
            lists[kept] = lists[boundary]  # the pivot, or an element that it absorbed, has left room
            lists[boundary] = pivot
            elements[i], length[i] = boundary - start[i] + 1, kept - start[i] + 1
            degree[i], key = min(degree[i], outside), key % n
            table[_NEXT, i], table[_PREVIOUS, i], bucket[key] = bucket[key], key, i
        stamp += n + 1

        # Merge variables with equal lists.
        for k in range(first, used):
            if weight[lists[k]] == 0:
                continue
            key = table[_PREVIOUS, lists[k]]
            i, bucket[key] = bucket[key], _NONE
            while i != _NONE and table[_NEXT, i] != _NONE:
                if weight[i] != 0:
                    for place in range(start[i], start[i] + length[i]):
                        mark[lists[place]] = stamp
                    j = table[_NEXT, i]
                    while j != _NONE:
                        if length[j] == length[i] and elements[j] == elements[i]:
                            place, end = start[j], start[j] + length[j]
                            while place < end and mark[lists[place]] == stamp:
                                place += 1
                            if place == end:
                                weight[i] += weight[j]
                                _merge(table, j, i)
                        j = table[_NEXT, j]
                    stamp += 1
                i = table[_NEXT, i]

        kept = first
        for k in range(first, used):
            i = lists[k]
            if weight[i] != 0:
                weight[i] = -weight[i]
                bound = min(degree[i] + size, n - late - placed - width) - weight[i]
                _enqueue(table, i, bound)
                lists[kept], kept, least = i, kept + 1, min(least, bound)
        start[pivot], length[pivot], degree[pivot], mark[pivot], used = first, kept - first, size, 1, kept

        blocks[count], count = placed, count + 1
        while pivot != _NONE:
            order[placed], placed, pivot = pivot, placed + 1, table[_CHAIN, pivot]
        below = float(size + late)
        entries += width * (below + (width + 1) / 2)
        flops += width * (below * (below + width) + width * width / 3)
        # The element's variables are a clique, which is still to be paid for.
        if entries + below**2 / 2 > most_entries or flops + below**3 / 3 > most_flops:
            return -1, entries + below**2 / 2, flops + below**3 / 3
    if late:
        blocks[count], count = placed, count + 1
    blocks[count] = n
    return count, entries, flops
