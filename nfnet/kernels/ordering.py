"""An approximate minimum degree ordering (after Amestoy, Davis and Duff) that prices the factor as it goes.

SciPy's orderings come only with a whole factorization, when its time and memory are already spent.

Elimination runs on a quotient graph. An eliminated pivot becomes an element, which stands for the clique of
its neighbours. The nodes that are not yet eliminated are variables. A variable's list holds its elements and
then its variables, and an element's list holds its variables. All lists lie in the one array `lists`.
Variables with equal lists merge, and the one that remains carries their number as its weight.
"""

import numpy as np

from nfnet.kernels.arrays import Array, signed
from nfnet.kernels.compile import inlined, kernel

_NONE = -1

# The rows of `table`, which has a column for each node.
_START = 0  # where its list starts
_LENGTH = 1  # the length of its list
_ELEMENTS = 2  # how many entries of that list are elements
_WEIGHT = 3  # the unknowns that a variable stands for; negative while it is in the new element
_DEGREE = 4  # a bound on the weight of a variable's neighbours, or the weight of an element's variables
_NEXT = 5  # the next variable in its queue, or in its bucket while it is in the new element
_PREVIOUS = 6  # the previous variable in its queue, or its bucket while it is in the new element
_MARK = 7  # compared with a rising stamp, so that it never needs clearing; 0 for an absorbed element
_CHAIN = 8  # the next of the variables that are eliminated together
_LAST = 9  # the end of the chain that starts here
# These two rows have a column for each degree, and for each hash.
_HEAD = 10  # the first variable in the queue of those with this degree
_BUCKET = 11  # the first variable whose list has this hash
_ROWS = 12


def workspace(n: int, nonzeros: int) -> tuple[Array, Array]:
    """Return `table` and `lists`. The spare room in `lists` holds a new element, and delays compaction."""
    size = nonzeros + nonzeros // 4 + 3 * n + 1
    return np.full((_ROWS, n + 1), _NONE, np.int64), np.empty(size, np.int32)


@inlined
def _enqueue(table: Array, i: int, degree: int) -> None:
    """Put variable i at the head of the queue for this degree."""
    first = table[_HEAD, degree]
    table[_DEGREE, i] = degree
    table[_NEXT, i] = first
    table[_PREVIOUS, i] = _NONE
    table[_HEAD, degree] = i
    if first != _NONE:
        table[_PREVIOUS, first] = i


@inlined
def _dequeue(table: Array, i: int) -> None:
    """Take variable i out of the queue for its degree."""
    after = table[_NEXT, i]
    before = table[_PREVIOUS, i]
    if after != _NONE:
        table[_PREVIOUS, after] = before
    if before != _NONE:
        table[_NEXT, before] = after
    else:
        table[_HEAD, table[_DEGREE, i]] = after


@inlined
def _merge(table: Array, i: int, into: int) -> None:
    """Have i, and whatever has merged into it, eliminated together with `into`."""
    table[_CHAIN, table[_LAST, into]] = i
    table[_LAST, into] = table[_LAST, i]
    table[_WEIGHT, i] = 0
    table[_LENGTH, i] = 0


@inlined
def _compact(table: Array, lists: Array, used: int) -> int:
    """Close the gaps between the lists, and return how much of `lists` is then used."""
    start = table[_START]
    length = table[_LENGTH]
    # The first entry of i's list makes way for the flag -i - 1, and waits in `start`.
    for i in range(len(start) - 1):
        if length[i] > 0:
            first = lists[start[i]]
            lists[start[i]] = -i - 1
            start[i] = first
    source = 0
    target = 0
    while source < used:
        if lists[source] >= 0:
            source += 1
            continue
        i = -lists[source] - 1
        lists[source] = start[i]
        start[i] = target
        for _ in range(length[i]):
            lists[target] = lists[source]
            source += 1
            target += 1
    return target


@inlined
def _build_graph(
    pointers: Array, indices: Array, table: Array, lists: Array, order: Array
) -> tuple[int, int]:
    """Fill the lists and the queues. Return the number of dense rows, and how much of `lists` is used.

    A dense row, by AMD's default rule, would slow every step. It goes to the end of `order` unexamined.
    """
    n = len(order)
    weight = table[_WEIGHT]
    longest = 10 * np.sqrt(n)
    dense = 0
    for i in range(n):
        weight[i] = 1
        table[_MARK, i] = 1
        table[_ELEMENTS, i] = 0
        table[_LAST, i] = i
        if pointers[i + 1] - pointers[i] > longest:
            weight[i] = 0
            dense += 1
            order[n - dense] = i
    used = 0
    for i in range(n):
        table[_START, i] = used
        for k in range(pointers[i], pointers[i + 1]):
            if indices[k] != i and weight[indices[k]] > 0 and weight[i] > 0:
                lists[used] = indices[k]
                used += 1
        table[_LENGTH, i] = used - table[_START, i]
        if weight[i] > 0:
            _enqueue(table, i, table[_LENGTH, i])
    return dense, used


@inlined
def _form_element(table: Array, lists: Array, pivot: int, used: int) -> tuple[int, int]:
    """Append the pivot's neighbours to `lists`, with their weights negated, and absorb its elements.

    Return their total weight, and how much of `lists` is then used.
    """
    start = table[_START]
    length = table[_LENGTH]
    weight = table[_WEIGHT]
    elements = table[_ELEMENTS, pivot]
    size = 0
    weight[pivot] = 0
    for part in range(elements + 1):
        if part < elements:
            element = lists[start[pivot] + part]
            low = start[element]
            high = low + length[element]
            length[element] = 0
            table[_MARK, element] = 0
        else:  # the pivot's own variables
            low = start[pivot] + part
            high = start[pivot] + length[pivot]
        for k in range(low, high):
            i = lists[k]
            if weight[i] > 0:
                size += weight[i]
                weight[i] = -weight[i]
                lists[used] = i
                used += 1
                _dequeue(table, i)
    return size, used


@inlined
def _weigh_differences(table: Array, lists: Array, first: int, end: int, stamp: int) -> None:
    """Make each element's mark `stamp` plus the weight of its variables outside ``lists[first:end]``."""
    mark = table[_MARK]
    for k in range(first, end):
        i = lists[k]
        start = table[_START, i]
        for place in range(start, start + table[_ELEMENTS, i]):
            element = lists[place]
            if mark[element] != 0:
                outside = mark[element] if mark[element] >= stamp else stamp + table[_DEGREE, element]
                mark[element] = outside + table[_WEIGHT, i]  # which is negative


@inlined
def _update_variable(table: Array, lists: Array, i: int, pivot: int, stamp: int) -> bool:
    """Prune the list of a variable in the new element, bound its degree, and file it by the list's hash.

    Return False instead if it has no neighbour that the pivot lacks.
    """
    start = table[_START, i]
    kept = start
    outside = 0
    key = 0
    for place in range(start, start + table[_ELEMENTS, i]):
        element = lists[place]
        if table[_MARK, element] > stamp:
            lists[kept] = element
            kept += 1
            outside += table[_MARK, element] - stamp
            key += element
        else:  # The new element covers this one, and absorbs it.
            table[_LENGTH, element] = 0
            table[_MARK, element] = 0
    boundary = kept
    for place in range(start + table[_ELEMENTS, i], start + table[_LENGTH, i]):
        j = lists[place]
        if table[_WEIGHT, j] > 0:
            lists[kept] = j
            kept += 1
            outside += table[_WEIGHT, j]
            key += j
    if outside == 0:
        return False
    lists[kept] = lists[boundary]  # The pivot, or an element that it absorbed, has left room.
    lists[boundary] = pivot
    table[_ELEMENTS, i] = boundary - start + 1
    table[_LENGTH, i] = kept - start + 1
    table[_DEGREE, i] = min(table[_DEGREE, i], outside)
    key %= table.shape[1] - 1
    table[_NEXT, i] = table[_BUCKET, key]
    table[_PREVIOUS, i] = key
    table[_BUCKET, key] = i
    return True


@inlined
def _merge_equals(table: Array, lists: Array, key: int, stamp: int) -> int:
    """Empty a bucket, merge those of its variables that have equal lists, and return the next stamp."""
    start = table[_START]
    length = table[_LENGTH]
    i = table[_BUCKET, key]
    table[_BUCKET, key] = _NONE
    while i != _NONE and table[_NEXT, i] != _NONE:
        if table[_WEIGHT, i] != 0:
            for place in range(start[i], start[i] + length[i]):
                table[_MARK, lists[place]] = stamp
            j = table[_NEXT, i]
            while j != _NONE:
                if length[j] == length[i] and table[_ELEMENTS, j] == table[_ELEMENTS, i]:
                    place = start[j]
                    end = start[j] + length[j]
                    while place < end and table[_MARK, lists[place]] == stamp:
                        place += 1
                    if place == end:
                        table[_WEIGHT, i] += table[_WEIGHT, j]
                        _merge(table, j, i)
                j = table[_NEXT, j]
            stamp += 1
        i = table[_NEXT, i]
    return stamp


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

    Return the number of blocks, or -1 once a limit is passed, and the factor's entries and flops.
    """
    n = len(order)
    weight = table[_WEIGHT]
    dense, used = _build_graph(pointers, indices, table, lists, order)
    placed = 0
    count = 0
    least = 0  # No queue below this degree has a variable.
    stamp = signed(2)
    entries = dense * (dense + 1) / 2
    flops = dense**3 / 3
    while placed < n - dense:
        while table[_HEAD, least] == _NONE:
            least += 1
        pivot = table[_HEAD, least]
        _dequeue(table, pivot)
        if used + n >= len(lists):
            used = _compact(table, lists, used)

        # The block has `width` columns, and `size` rows below them besides the dense ones.
        width = weight[pivot]
        first = used
        size, used = _form_element(table, lists, pivot, used)
        _weigh_differences(table, lists, first, used, stamp)
        for k in range(first, used):
            i = signed(lists[k])
            if not _update_variable(table, lists, i, pivot, stamp):
                width -= weight[i]
                size += weight[i]
                _merge(table, i, pivot)
        stamp += n + 1
        for k in range(first, used):
            if weight[lists[k]] != 0:
                stamp = _merge_equals(table, lists, table[_PREVIOUS, lists[k]], stamp)

        # The variables that remain return to the queues, and form the new element's list.
        kept = first
        for k in range(first, used):
            i = signed(lists[k])
            if weight[i] != 0:
                weight[i] = -weight[i]
                bound = min(table[_DEGREE, i] + size, n - dense - placed - width) - weight[i]
                _enqueue(table, i, bound)
                lists[kept] = i
                kept += 1
                least = min(least, bound)
        table[_START, pivot] = first
        table[_LENGTH, pivot] = kept - first
        table[_DEGREE, pivot] = size
        table[_MARK, pivot] = 1
        used = kept

        blocks[count] = placed
        count += 1
        while pivot != _NONE:
            order[placed] = pivot
            placed += 1
            pivot = table[_CHAIN, pivot]
        below = float(size + dense)
        entries += width * (below + (width + 1) / 2)
        flops += width * (below * (below + width) + width * width / 3)
        # The element's variables are a clique, which is still to be paid for.
        entries_at_least = entries + below**2 / 2
        flops_at_least = flops + below**3 / 3
        if entries_at_least > most_entries or flops_at_least > most_flops:
            return -1, entries_at_least, flops_at_least
    if dense:
        blocks[count] = placed
        count += 1
    blocks[count] = n
    return count, entries, flops
