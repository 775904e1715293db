"""Gustavson's sparse product, a transpose and a renumbering. Matrices are as in `grouping`."""

import numpy as np

from nfnet.kernels.compile import kernel
from nfnet.kernels.grouping import Spans
from nfnet.kernels.lanes import prefetch

Array = np.ndarray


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
    """Write these rows of left · right + shift I into the entries of `room`. False if they do not fit.

    `seen` has an entry of -1 for each column.
    """
    starts, ends, indices, values = out
    used, limit = room
    for i in range(first, last):
        starts[i] = start = used
        if shift:
            seen[i], indices[used], values[used] = used, i, shift
            used += 1
        for t in range(left[0][i], left[1][i]):
            middle, factor = left[2][t], left[3][t]
            begin, end = right[0][middle], right[1][middle]
            if used + np.int64(end - begin) + 2 > limit:
                return False
            for k in range(begin, end):
                # Without a branch, which could not be predicted. The next free entry is always zero.
                j = right[2][k]
                values[np.uint64(used)] = 0.0
                new = seen[j] < start
                place = np.uint64(used if new else seen[j])
                seen[j], indices[place] = place, j
                values[place] += factor * right[3][k]
                used += new
        ends[i] = used
    return True


@kernel
def transpose_rows(matrix: Spans, pointers: Array, indices: Array, values: Array) -> None:
    """`pointers` comes as zeros, one longer than it will be."""
    starts, ends, columns, entries = matrix
    one = np.uint64(1)
    for i in range(len(starts)):
        for k in range(starts[i], ends[i]):
            pointers[columns[k] + one + one] += 1
    for j in range(2, len(pointers)):
        pointers[j] += pointers[j - 1]
    for i in range(len(starts)):
        for k in range(starts[i], ends[i]):
            place = pointers[columns[k] + one]
            indices[place], values[place] = i, entries[k]
            pointers[columns[k] + one] += 1


@kernel
def breadth_first(matrix: Spans, order: Array, place: Array) -> None:
    """Number the rows so that neighbours are near each other (Cuthill and McKee). `place` comes as -1."""
    starts, ends, indices, _ = matrix
    done = count = 0
    for root in range(len(order)):
        if place[root] < 0:
            order[count], place[root] = root, count
            count += 1
        while done < count:
            prefetch(indices, starts[order[min(done + 4, count - 1)]])
            for k in range(starts[order[done]], ends[order[done]]):
                if place[indices[k]] < 0:
                    order[count], place[indices[k]] = indices[k], count
                    count += 1
            done += 1


@kernel
def permute_rows(matrix: Spans, order: Array, place: Array, first: int, last: int, out: Spans) -> None:
    """Fill these rows of the renumbered matrix, whose starts are known."""
    starts, ends, indices, values = matrix
    for i in range(first, last):
        ahead = starts[order[min(i + 8, last - 1)]]
        prefetch(indices, ahead)
        prefetch(values, ahead)
        used = np.uint64(out[0][i])
        for k in range(starts[order[i]], ends[order[i]]):
            out[2][used], out[3][used] = place[indices[k]], values[k]
            used += np.uint64(1)
