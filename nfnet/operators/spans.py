"""Real sparse matrices in the two forms that the multilevel kernels take, and threaded work on them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nfnet.kernels.lanes import WIDTH
from nfnet.kernels.sliced import fill_slices, slice_offsets
from nfnet.kernels.sparse_product import breadth_first, multiply_rows, permute_rows, transpose_rows
from nfnet.kernels.team import run_each
from nfnet.operators.threads import threads_for

#: For each entry, a pass of the set-up costs about as much as this many steps. `threads_for` counts in steps.
_STEPS_PER_PASS = 8
#: The rows of a product differ in length, so a thread gets room for this many times its even share.
_UNEVEN_SHARES = 4


class Spans(NamedTuple):
    """A sparse matrix whose row i has the entries from ``starts[i]`` to ``ends[i]``, in any order.

    Unlike CSR it allows gaps between rows, so that threads can write rows whose lengths are not known ahead.
    """

    starts: np.ndarray
    ends: np.ndarray
    indices: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, pointers: np.ndarray, indices: np.ndarray, values: np.ndarray) -> "Spans":
        """Return the matrix with these CSR arrays."""
        pointers = pointers.astype(np.uint32, copy=False)
        return cls(pointers[:-1], pointers[1:], indices.astype(np.uint32, copy=False), values)

    @classmethod
    def blank(cls, rows: int, room: int) -> "Spans":
        """Return an unfilled matrix with room for this many entries. Unwritten room takes no memory."""
        return cls(
            starts=np.empty(rows, np.uint32),
            ends=np.empty(rows, np.uint32),
            indices=np.empty(room, np.uint32),
            values=np.empty(room),
        )

    @property
    def entries(self) -> int:
        return int(self.ends.sum(dtype=np.int64) - self.starts.sum(dtype=np.int64))

    def transposed(self, width: int) -> "Spans":
        """Return the transpose of this matrix, which has `width` columns."""
        entries = self.entries
        pointers = np.zeros(width + 2, np.uint32)  # The kernel needs one spare pointer for its counting.
        indices = np.empty(entries, np.uint32)
        values = np.empty(entries)
        transpose_rows(tuple(self), pointers, indices, values)
        return Spans.of(pointers[:-1], indices, values)

    def local_order(self) -> np.ndarray:
        """Return an order of the unknowns that keeps neighbours near each other (Cuthill and McKee)."""
        order = np.empty(len(self.starts), np.int32)
        breadth_first(tuple(self), order, np.full_like(order, -1))
        return order

    def renumbered(self, order: np.ndarray) -> "Spans":
        """Return ``M[order][:, order]``."""
        n = len(order)
        new_number = np.empty_like(order)
        new_number[order] = np.arange(n, dtype=order.dtype)
        pointers = np.zeros(n + 1, np.uint32)
        np.cumsum((self.ends - self.starts).take(order), out=pointers[1:])
        entries = int(pointers[-1])
        result = Spans.of(pointers, np.empty(entries, np.uint32), np.empty(entries))

        def fill_rows(first: int, last: int) -> None:
            permute_rows(tuple(self), order, new_number, first, last, tuple(result))

        on_threads(n, entries, fill_rows)
        return result


def on_threads(count: int, entries: int, work: Callable[[int, int], object]) -> None:
    """Call ``work(first, last)`` on shares of ``range(count)``, in as many threads as `entries` repay."""
    threads = threads_for(_STEPS_PER_PASS * entries)

    def do_share(thread: int) -> None:
        work(count * thread // threads, count * (thread + 1) // threads)

    run_each(do_share, threads)


def product(left: Spans, right: Spans, width: int, room: float, shift: float = 0.0) -> Spans | None:
    """Return left · right + shift I, of `width` columns, or None if it has more than about `room` entries."""
    rows = len(left.starts)
    threads = threads_for(_STEPS_PER_PASS * left.entries)
    slack = width + rows + 2  # The kernel wants room for a whole row of `right` before it merges that in.
    share = int(room * min(1, _UNEVEN_SHARES / threads)) + slack
    share = min(share, (2**31 - 1) // threads)  # The kernel keeps places in 32 bits.
    result = Spans.blank(rows, threads * share)
    fits = [False] * threads

    def multiply_share(thread: int) -> None:
        first = rows * thread // threads
        last = rows * (thread + 1) // threads
        own_room = (thread * share, (thread + 1) * share)
        seen = np.full(width, -1, np.int32)
        fits[thread] = multiply_rows(
            tuple(left), tuple(right), shift, first, last, own_room, seen, tuple(result)
        )

    run_each(multiply_share, threads)
    return result if all(fits) and result.entries <= room else None


class Sliced:
    """diag(rows) M diag(columns) in the sliced ELLPACK format that `kernels.sliced` describes.

    Args:
        exact: Keep the unscaled values of M too, in double precision, for `exact_addresses`.
        double: Keep the scaled values in double precision, not in single. `exact_addresses` then has those.
    """

    def __init__(
        self,
        M: Spans,
        rows: np.ndarray,
        columns: np.ndarray | None = None,
        exact: bool = False,
        double: bool = False,
    ) -> None:
        self.slices = -(-len(M.starts) // WIDTH)
        offsets = np.zeros(self.slices + 1, np.int32)
        slice_offsets(M.starts, M.ends, offsets)
        self.size = int(offsets[-1]) * WIDTH
        heads = np.empty(offsets[-1], np.int32)
        indices = np.zeros(self.size, np.uint32)
        values = np.zeros(self.size, np.float64 if double else np.float32)
        self.arrays = (offsets, heads, indices, values)
        # To the kernel, an empty array means that it is not wanted.
        unscaled = np.zeros(self.size if exact else 0)
        column_factors = np.empty(0) if columns is None else columns

        def fill(first: int, last: int) -> None:
            fill_slices(tuple(M), rows, column_factors, first, last, self.arrays, unscaled)

        on_threads(self.slices, self.size, fill)
        self.exact = values if double else unscaled

    @property
    def addresses(self) -> list[int]:
        """The addresses of `arrays`, by which a kernel reaches them. This object must outlive that use."""
        return [array.ctypes.data for array in self.arrays]

    @property
    def exact_addresses(self) -> tuple[int, ...]:
        """The same addresses, with that of the double-precision values last."""
        return *self.addresses[:3], self.exact.ctypes.data
