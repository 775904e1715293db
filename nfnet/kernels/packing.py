"""Rows of a sparse matrix, rearranged for the many products of an iteration.

A loop over short rows spends most of its time on indices and branches. So each row goes into one of:

- a panel: neighbouring rows whose entries lie on a few diagonals, as a stencil's or a filter's do. Each
  diagonal is a band of values, which needs no indices and vectorizes;
- a slice: eight rows of one length, with their entries interleaved, so that eight sums run side by side;
- the rest, which are read from the matrix itself.
"""

from typing import NamedTuple

import numpy as np

from nfnet.kernels.compile import inlined, kernel

Array = np.ndarray
Rows = tuple[Array, Array, Array]

PANEL = 512  # rows
_LONGEST = 64  # entries of a row in a slice; a longer one is efficient as it is
_PADDING = 1.4  # the most values that a panel's bands may hold for each entry
_SHORTEST_BAND = 32  # on average


class Packed(NamedTuple):
    """`values` holds the panels' bands from its start, and the slices' entries from `offset` on."""

    panels: Array  # first row, height, and end in `bands`
    bands: Array  # first row within the panel, first column, and length
    slices: Array  # eight rows, and their length
    rest: Array
    indices: Array  # of the slices' entries
    values: Array
    offset: np.uint64
    paired: bool  # entry j of a vector lies at 2 j, and `indices` are doubled; there are no panels


def pack(matrix: Rows, start: int, end: int, width: int, banded: bool, paired: bool) -> Packed:
    """The rows from `start` to `end` of a matrix with `width` columns. `banded` looks for panels."""
    pointers, indices, values = matrix
    rows, size, kind = end - start, int(pointers[end] - pointers[start]), indices.dtype
    kept = np.empty(int(size * (_PADDING if banded else 1)) + 1, values.dtype)
    panels, bands = (
        np.empty((count + 1, 3), np.int64) for count in (rows // PANEL, len(kept) // _SHORTEST_BAND)
    )
    left = np.ones(rows, np.bool_)
    panel_count = band_count = offset = 0
    if banded:
        panel_count, band_count, offset = _fill_panels(
            matrix, start, left, np.zeros(width + PANEL, np.int32), panels, bands, kept
        )
    slices, rest, columns = np.empty((rows // 8, 9), kind), np.empty(rows, kind), np.empty(size, kind)
    slice_count, rest_count, used = _fill_slices(
        matrix, start, left, np.zeros((_LONGEST + 1, 9), kind), slices, rest, columns, kept[offset:], paired
    )
    tables = panels[:panel_count], bands[:band_count], slices[:slice_count], rest[:rest_count]
    return Packed(*tables, columns[:used], kept, np.uint64(offset), paired)


@inlined
def _diagonal(column: int, row: int) -> np.uint64:
    return np.uint64(np.int64(column) - row + PANEL)


@kernel
def _fill_panels(
    matrix: Rows, start: int, left: Array, slot: Array, panels: Array, bands: Array, kept: Array
) -> tuple[int, int, int]:
    """Clears `left` for the rows that it takes. `slot` starts as zeros, and numbers a panel's diagonals."""
    pointers, indices, values = matrix
    count = first = used = 0
    for top in range(start, start + len(left), PANEL):
        height = min(PANEL, start + len(left) - top)
        room = int(_PADDING * (pointers[top + height] - pointers[top]))
        last, most = first, first + room // _SHORTEST_BAND
        for r in range(height):
            for k in range(pointers[top + r], pointers[top + r + 1]):
                diagonal = _diagonal(indices[k], r)
                if slot[diagonal] == 0 and last <= most:
                    bands[last, 0], bands[last, 1] = r, indices[k]
                    last += 1
                    slot[diagonal] = last
                if last <= most:
                    bands[np.uint64(slot[diagonal] - 1), 2] = r + 1
            if last > most:
                break
        end = used
        for band in range(first, last):
            bands[band, 2] -= bands[band, 0]
            slot[_diagonal(bands[band, 1], bands[band, 0])] = end - used - bands[band, 0]
            end += bands[band, 2]
        fits = last <= most and end - used <= room
        if fits:
            for k in range(used, end):
                kept[np.uint64(k)] = 0
            for r in range(height):
                left[top - start + r] = False
                for k in range(pointers[top + r], pointers[top + r + 1]):
                    kept[np.uint64(used + r + slot[_diagonal(indices[k], r)])] = values[k]
        for band in range(first, last):
            slot[_diagonal(bands[band, 1], bands[band, 0])] = 0
        if fits:
            panels[count, 0], panels[count, 1], panels[count, 2] = top, height, last
            count, first, used = count + 1, last, end
    return count, first, used


@kernel
def _fill_slices(
    matrix: Rows,
    start: int,
    left: Array,
    waiting: Array,
    slices: Array,
    rest: Array,
    columns: Array,
    kept: Array,
    paired: bool,
) -> tuple[int, int, int]:
    """A row waits for seven more of its length, so neighbours stay close. Empty rows are dropped."""
    pointers, indices, values = matrix
    count = others = used = 0
    for i in range(start, start + len(left)):
        length = np.int64(pointers[i + 1] - pointers[i]) * left[i - start]
        if length > _LONGEST:
            rest[others], others = i, others + 1
        elif length > 0:
            waiting[length, waiting[length, 8]] = i
            waiting[length, 8] += 1
            if waiting[length, 8] == 8:
                for lane in range(8):
                    slices[count, lane] = row = waiting[length, lane]
                    for t in range(length):
                        source, target = np.uint64(pointers[row] + t), np.uint64(used + 8 * t + lane)
                        columns[target], kept[target] = indices[source] << paired, values[source]
                slices[count, 8], waiting[length, 8] = length, 0
                count, used = count + 1, used + 8 * length
    for length in range(len(waiting)):
        for lane in range(waiting[length, 8]):
            rest[others], others = waiting[length, lane], others + 1
    return count, others, used
