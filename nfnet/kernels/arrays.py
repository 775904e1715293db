"""The forms in which kernels take vectors and sparse matrices. Importing this does not load Numba."""

from collections.abc import Callable
from typing import cast

import numpy as np

Array = np.ndarray

#: A matrix in compressed sparse rows, as (pointers, indices, values). Row i has the entries from
#: ``pointers[i]`` to ``pointers[i + 1]``, and `indices` has their columns.
Rows = tuple[Array, Array, Array]

#: A sparse matrix as (starts, ends, indices, values). Row i has the entries from ``starts[i]`` to
#: ``ends[i]``, in any order. There may be gaps between rows, so that threads can write theirs at once.
Spans = tuple[Array, Array, Array, Array]

#: The addresses of the offsets, heads, indices and values of a matrix in the form of `kernels.sliced`.
Addresses = tuple[int, int, int, int]

#: Numba tests a signed index for a negative value at each access, which keeps a loop from being vectorized.
#: So hot loops convert their indices with this. Constants must be converted too, since Numba gives the sum of
#: a signed and an unsigned integer a signed type.
unsigned = cast(Callable[..., int], np.uint64)

#: The reverse, for an index that was read from an unsigned array and is then compared with or set to -1.
signed = cast(Callable[..., int], np.int64)
