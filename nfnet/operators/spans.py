"""Real sparse matrices in the forms that kernels take, and work on them that threads share."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nfnet.kernels.lanes import WIDTH
from nfnet.kernels.sliced import fill_slices, slice_offsets
from nfnet.kernels.sparse_product import breadth_first, multiply_rows, permute_rows, transpose_rows
from nfnet.kernels.team import run_each
from nfnet.operators.threads import threads_for

_PASSES = 8  # a pass of the set-up costs about as much for each entry as this many steps


class Spans(NamedTuple):
    """Row i has the entries from ``starts[i]`` to ``ends[i]``, in any order."""

    starts: np.ndarray
    ends: np.ndarray
    indices: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, pointers: np.ndarray, indices: np.ndarray, values: np.ndarray) -> "Spans":
        pointers = pointers.astype(np.uint32, copy=False)
        return cls(pointers[:-1], pointers[1:], indices.astype(np.uint32, copy=False), values)

    @classmethod
    def blank(cls, rows: int, room: int) -> "Spans":
        """Room that is never written takes no memory."""
        return cls(
            np.empty(rows, np.uint32), np.empty(rows, np.uint32), np.empty(room, np.uint32), np.empty(room)
        )

    @property
    def entries(self) -> int:
        return int(self.ends.sum(dtype=np.int64) - self.starts.sum(dtype=np.int64))

    def transposed(self, width: int) -> "Spans":
        size = self.entries
        parts = np.zeros(width + 2, np.uint32), np.empty(size, np.uint32), np.empty(size)
        transpose_rows(tuple(self), *parts)
        return Spans.of(parts[0][:-1], *parts[1:])

    def local_order(self) -> np.ndarray:
        order = np.empty(len(self.starts), np.int32)
        breadth_first(tuple(self), order, np.full_like(order, -1))
        return order

    def renumbered(self, order: np.ndarray) -> "Spans":
        place, pointers = np.empty_like(order), np.zeros(len(order) + 1, np.uint32)
        place[order] = np.arange(len(order), dtype=order.dtype)
        np.cumsum((self.ends - self.starts).take(order), out=pointers[1:])
        out = Spans.of(pointers, np.empty(pointers[-1], np.uint32), np.empty(pointers[-1]))
        in_shares(
            len(order),
            len(out.values),
            lambda *span: permute_rows(tuple(self), order, place, *span, tuple(out)),
        )
        return out


def in_shares(count: int, entries: int, work: Callable[[int, int], object]) -> None:
    """Call ``work(first, last)`` on as many threads as so many entries repay."""
    team = threads_for(_PASSES * entries)
    run_each(lambda rank: work(count * rank // team, count * (rank + 1) // team), team)


def product(left: Spans, right: Spans, width: int, room: float, shift: float = 0.0) -> Spans | None:
    """left · right + shift I, or None if it would have more than about `room` entries."""
    rows, entries = len(left.starts), left.entries
    team = threads_for(_PASSES * entries)
    # A thread may need several times its share of the room, and some slack for the row that it is on.
    share = min(int(room * min(1, 4 / team)) + width + rows + 2, (2**31 - 1) // team)
    out, fits = Spans.blank(rows, team * share), [False] * team

    def work(rank: int) -> None:
        span = rows * rank // team, rows * (rank + 1) // team
        seen = np.full(width, -1, np.int32)
        fits[rank] = multiply_rows(
            tuple(left), tuple(right), shift, *span, (rank * share, (rank + 1) * share), seen, tuple(out)
        )

    run_each(work, team)
    return out if all(fits) and out.entries <= room else None


class Sliced:
    """diag(rows) M diag(columns) in single precision, as in `kernels.sliced`; and M itself, if `exact`.

    If `double`, `exact_addresses` has the scaled matrix instead.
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
        self.size = size = int(offsets[-1]) * WIDTH
        values = np.zeros(size, np.float64 if double else np.float32)
        self.arrays = offsets, np.empty(offsets[-1], np.int32), np.zeros(size, np.uint32), values
        unscaled, scales = np.zeros(size * exact), (rows, np.empty(0) if columns is None else columns)
        in_shares(
            self.slices, size, lambda *span: fill_slices(tuple(M), *scales, *span, self.arrays, unscaled)
        )
        self.exact = values if double else unscaled

    @property
    def addresses(self) -> list[int]:
        return [array.ctypes.data for array in self.arrays]

    @property
    def exact_addresses(self) -> tuple[int, ...]:
        return *self.addresses[:3], self.exact.ctypes.data
