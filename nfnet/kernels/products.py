"""Products and the adjoint of a sparse matrix, without the cost of building SciPy's objects around it."""

import numpy as np

from nfnet.kernels.compile import kernel
from nfnet.kernels.lanes import load, prefetch, zero
from nfnet.kernels.team import run_each

Array = np.ndarray
Rows = tuple[Array, Array, Array]
_NONZEROS_PER_THREAD = 250_000
_AHEAD = 256  # entries


def even_cuts(pointers: Array, parts: int) -> list[int]:
    """The bounds of runs of rows with equal shares of the nonzeros."""
    shares = (np.arange(1, parts) * int(pointers[-1]) // parts).astype(pointers.dtype)
    return [0, *np.searchsorted(pointers, shares).tolist(), len(pointers) - 1]


def product(matrix: Rows, adjoint: bool, v: Array, size: int, threads: int) -> Array:
    """A v or Aᴴ v, which has this `size`."""
    pointers, indices, values = matrix
    # For Aᴴ v each thread adds a vector to the memory.
    team = min(
        threads, len(values) // _NONZEROS_PER_THREAD, max(2, len(values) // size) if adjoint else threads
    )
    result = np.zeros(size, v.dtype)
    if team < 2:
        _multiply(matrix, adjoint, v, result)
        return result
    cuts, shares = even_cuts(pointers, team), np.zeros((team - 1, size * adjoint), v.dtype)

    def work(rank: int) -> None:
        start, end = cuts[rank : rank + 2]
        vectors = (v[start:end], shares[rank - 1] if rank else result) if adjoint else (v, result[start:end])
        _multiply((pointers[start : end + 1], indices, values), adjoint, *vectors)

    run_each(work, team)
    for share in shares if adjoint else ():
        result += share
    return result


@kernel
def _multiply(matrix: Rows, adjoint: bool, v: Array, product: Array) -> None:
    """Add A v or Aᴴ v to `product`."""
    pointers, indices, values = matrix
    for i in range(len(pointers) - 1):
        prefetch(values, pointers[i] + _AHEAD)
        prefetch(indices, pointers[i] + _AHEAD)
        if adjoint:
            known = v[i]
            for k in range(pointers[i], pointers[i + 1]):
                product[indices[k]] += np.conj(values[k]) * known
        else:
            total = zero(v)
            for k in range(pointers[i], pointers[i + 1]):
                total += load(values, k) * load(v, indices[k])
            product[i] += total


@kernel
def conjugate_transpose(matrix: Rows, adjoint: Rows) -> None:
    """The adjoint's pointers come as zeros, one longer than they will be."""
    pointers, indices, values = matrix
    ends, rows, entries = adjoint
    one = np.uint64(1)
    for k in range(len(indices)):
        ends[indices[k] + one + one] += 1
    for j in range(2, len(ends)):
        ends[j] += ends[j - 1]
    for i in range(len(pointers) - 1):
        for k in range(pointers[i], pointers[i + 1]):
            place = ends[indices[k] + one]
            rows[place], entries[place] = i, np.conj(values[k])
            ends[indices[k] + one] += 1
