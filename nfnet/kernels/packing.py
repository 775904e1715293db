"""Rows of a sparse matrix, rearranged for the many products of an iteration.

A loop over short rows spends most of its time on indices and branches. So each row goes into one of:

- a panel: neighbouring rows whose entries lie on a few diagonals, as a stencil's or a filter's do. Each
  diagonal is a band of values, which needs no indices and vectorizes;
- a slice: eight rows of one length, with their entries interleaved, so that eight sums run side by side;
- the rest, which are read from the matrix itself.
"""

from typing import NamedTuple

import numpy as np

from nfnet.kernels.arrays import Array, Rows, signed, unsigned
from nfnet.kernels.compile import inlined, kernel
from nfnet.kernels.lanes import WIDTH

#: The rows of a panel. Their sums stay in the fastest cache while the bands are added to them.
PANEL = 512
#: The most entries of a row in a slice. A loop over a longer row is efficient as it is.
_LONGEST = 64
#: The most values that a panel's bands may hold for each entry. More zeros would cost more than indices do.
_PADDING = 1.4
#: The least mean length of a panel's bands. Shorter ones would not repay starting a vectorized loop.
_SHORTEST_BAND = 32

# The columns of `Packed.panels`: the first row, the number of rows, and the end of the panel's bands.
TOP, HEIGHT, BANDS_END = range(3)
# The columns of `Packed.bands`: the first row within the panel, the first column, and the number of values.
ROW, COLUMN, LENGTH = range(3)
#: How much of each of three arrays a kernel has filled.
_Counts = tuple[int, int, int]


class Packed(NamedTuple):
    panels: Array
    bands: Array
    slices: Array  # for each slice, its eight rows and then their length
    rest: Array  # the other rows
    indices: Array  # the columns of the slices' entries
    values: Array  # the bands' values, and from `offset` on the slices' entries
    offset: np.uint64
    paired: bool  # Entry j of a vector lies at 2 j, and `indices` are doubled. There are then no panels.


def pack(matrix: Rows, start: int, end: int, width: int, banded: bool, paired: bool) -> Packed:
    """Pack the rows from `start` to `end` of a matrix with `width` columns. Seek panels if `banded`."""
    pointers, indices, values = matrix
    rows = end - start
    entries = int(pointers[end] - pointers[start])
    packed_values = np.empty(int(entries * (_PADDING if banded else 1)) + 1, values.dtype)
    unpacked = np.ones(rows, np.bool_)

    panels = np.empty((rows // PANEL + 1, 3), np.int64)
    bands = np.empty((len(packed_values) // _SHORTEST_BAND + 1, 3), np.int64)
    panel_count = 0
    band_count = 0
    offset = 0
    if banded:
        slots = np.zeros(width + PANEL, np.int32)
        panel_count, band_count, offset = _fill_panels(
            matrix, start, unpacked, slots, panels, bands, packed_values
        )

    slices = np.empty((rows // WIDTH, WIDTH + 1), indices.dtype)
    rest = np.empty(rows, indices.dtype)
    columns = np.empty(entries, indices.dtype)
    waiting = np.zeros((_LONGEST + 1, WIDTH + 1), indices.dtype)
    slice_count, rest_count, sliced_entries = _fill_slices(
        matrix, start, unpacked, waiting, slices, rest, columns, packed_values[offset:], paired
    )
    return Packed(
        panels=panels[:panel_count],
        bands=bands[:band_count],
        slices=slices[:slice_count],
        rest=rest[:rest_count],
        indices=columns[:sliced_entries],
        values=packed_values,
        offset=np.uint64(offset),
        paired=paired,
    )


@inlined
def _diagonal(column: int, row: int) -> int:
    """Number the diagonals of a panel, whose rows count from 0, so that no number is negative."""
    return unsigned(signed(column) - row + PANEL)


@kernel
def _fill_panels(
    matrix: Rows, start: int, unpacked: Array, slots: Array, panels: Array, bands: Array, packed_values: Array
) -> _Counts:
    """Make a panel of each run of rows that suits one. Return the numbers of panels, bands and values.

    `unpacked` is cleared for the rows that are taken. `slots` has an entry for each diagonal, which is zero
    between panels. It first holds the number of the diagonal's band plus 1, and then where its values go.
    """
    pointers, indices, values = matrix
    count = 0
    first = 0  # The panel's bands run from `first` to `last`, and its values from `used` to `end`.
    used = 0
    for top in range(start, start + len(unpacked), PANEL):
        height = min(PANEL, start + len(unpacked) - top)
        room = int(_PADDING * (pointers[top + height] - pointers[top]))
        last = first
        most = first + room // _SHORTEST_BAND
        # A band runs from the first row that has an entry on its diagonal to the last.
        for r in range(height):
            for k in range(pointers[top + r], pointers[top + r + 1]):
                diagonal = _diagonal(indices[k], r)
                if slots[diagonal] == 0 and last <= most:
                    bands[last, ROW] = r
                    bands[last, COLUMN] = indices[k]
                    last += 1
                    slots[diagonal] = last
                if last <= most:
                    bands[unsigned(slots[diagonal] - 1), LENGTH] = r + 1
            if last > most:
                break
        end = used
        for band in range(first, last):
            bands[band, LENGTH] -= bands[band, ROW]
            slots[_diagonal(bands[band, COLUMN], bands[band, ROW])] = end - used - bands[band, ROW]
            end += bands[band, LENGTH]

        fits = last <= most and end - used <= room
        if fits:
            for k in range(used, end):
                packed_values[unsigned(k)] = 0
            for r in range(height):
                unpacked[top - start + r] = False
                for k in range(pointers[top + r], pointers[top + r + 1]):
                    packed_values[unsigned(used + r + slots[_diagonal(indices[k], r)])] = values[k]
        for band in range(first, last):
            slots[_diagonal(bands[band, COLUMN], bands[band, ROW])] = 0
        if fits:
            panels[count, TOP] = top
            panels[count, HEIGHT] = height
            panels[count, BANDS_END] = last
            count += 1
            first = last
            used = end
    return count, first, used


@kernel
def _fill_slices(
    matrix: Rows,
    start: int,
    unpacked: Array,
    waiting: Array,
    slices: Array,
    rest: Array,
    columns: Array,
    packed_values: Array,
    paired: bool,
) -> _Counts:
    """Put the unpacked rows that are not empty into slices or the rest. Count slices, rest and entries.

    A row waits for the next seven of its length, so neighbours stay close. For each length, the zeroed
    `waiting` holds up to eight rows and then their number.
    """
    pointers, indices, values = matrix
    count = 0
    rest_count = 0
    used = 0
    for i in range(start, start + len(unpacked)):
        length = signed(pointers[i + 1] - pointers[i]) if unpacked[i - start] else 0
        if length > _LONGEST:
            rest[rest_count] = i
            rest_count += 1
        elif length > 0:
            waiting[length, waiting[length, WIDTH]] = i
            waiting[length, WIDTH] += 1
            if waiting[length, WIDTH] == WIDTH:
                for lane in range(WIDTH):
                    row = waiting[length, lane]
                    slices[count, lane] = row
                    for t in range(length):
                        source = unsigned(pointers[row] + t)
                        target = unsigned(used + WIDTH * t + lane)
                        columns[target] = indices[source] << paired
                        packed_values[target] = values[source]
                slices[count, WIDTH] = length
                waiting[length, WIDTH] = 0
                count += 1
                used += WIDTH * length
    for length in range(len(waiting)):
        for lane in range(waiting[length, WIDTH]):
            rest[rest_count] = waiting[length, lane]
            rest_count += 1
    return count, rest_count, used
