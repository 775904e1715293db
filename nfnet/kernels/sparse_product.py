"""The product, the transpose and the renumbering of real sparse matrices, for the set-up of multigrid."""

from nfnet.kernels.arrays import Array, Spans, signed, unsigned
from nfnet.kernels.compile import kernel
from nfnet.kernels.lanes import prefetch

# In a matrix that is numbered at random each row is a cache miss, so rows are fetched this far ahead.
_QUEUE_AHEAD = 4
_ROWS_AHEAD = 8


@kernel
def multiply_rows(
    left: Spans,
    right: Spans,
    shift: float,
    first: int,
    last: int,
    room: tuple[int, int],
    seen: Array,
    out: Spans,
) -> bool:
    """Write the rows from `first` to `last` of left · right + shift I, by Gustavson's algorithm.

    They go into the range `room` of the entries of `out`. Return False if they do not fit. `seen` comes
    filled with -1, and holds the latest entry that was written in each column.
    """
    left_starts, left_ends, left_indices, left_values = left
    right_starts, right_ends, right_indices, right_values = right
    starts, ends, indices, values = out
    used, limit = room
    for i in range(first, last):
        row_start = used
        starts[i] = row_start
        if shift:
            seen[i] = used
            indices[used] = i
            values[used] = shift
            used += 1
        for t in range(left_starts[i], left_ends[i]):
            factor = left_values[t]
            begin = right_starts[left_indices[t]]
            end = right_ends[left_indices[t]]
            if used + signed(end - begin) + 2 > limit:
                return False
            for k in range(begin, end):
                # A branch on `is_new` could not be predicted, so the next free entry is always zeroed.
                j = right_indices[k]
                values[unsigned(used)] = 0.0
                is_new = seen[j] < row_start
                place = unsigned(used if is_new else seen[j])
                seen[j] = place
                indices[place] = j
                values[place] += factor * right_values[k]
                used += is_new
        ends[i] = used
    return True


@kernel
def transpose_rows(matrix: Spans, cursors: Array, indices: Array, values: Array) -> None:
    """Write the transpose as `products.conjugate_transpose` does. `cursors` ends as its pointers."""
    starts, ends, columns, entries = matrix
    one = unsigned(1)
    for i in range(len(starts)):
        for k in range(starts[i], ends[i]):
            cursors[columns[k] + one + one] += 1
    for j in range(2, len(cursors)):
        cursors[j] += cursors[j - 1]
    for i in range(len(starts)):
        for k in range(starts[i], ends[i]):
            place = cursors[columns[k] + one]
            indices[place] = i
            values[place] = entries[k]
            cursors[columns[k] + one] += 1


@kernel
def breadth_first(matrix: Spans, order: Array, place: Array) -> None:
    """Number the rows so that neighbours are near each other, by a search like Cuthill and McKee's.

    `order` receives the rows as they are found, and serves as the queue. `place` comes filled with -1, and
    receives the inverse of `order`.
    """
    starts, ends, indices, _ = matrix
    visited = 0
    found = 0
    for root in range(len(order)):
        if place[root] < 0:
            order[found] = root
            place[root] = found
            found += 1
        while visited < found:
            prefetch(indices, starts[order[min(visited + _QUEUE_AHEAD, found - 1)]])
            for k in range(starts[order[visited]], ends[order[visited]]):
                j = indices[k]
                if place[j] < 0:
                    order[found] = j
                    place[j] = found
                    found += 1
            visited += 1


@kernel
def permute_rows(matrix: Spans, order: Array, place: Array, first: int, last: int, out: Spans) -> None:
    """Fill the rows from `first` to `last` of ``matrix[order][:, order]``, whose starts `out` already has.

    `place` is the inverse of `order`.
    """
    starts, ends, indices, values = matrix
    out_starts, _, out_indices, out_values = out
    for i in range(first, last):
        ahead = starts[order[min(i + _ROWS_AHEAD, last - 1)]]
        prefetch(indices, ahead)
        prefetch(values, ahead)
        used = unsigned(out_starts[i])
        for k in range(starts[order[i]], ends[order[i]]):
            out_indices[used] = place[indices[k]]
            out_values[used] = values[k]
            used += unsigned(1)
