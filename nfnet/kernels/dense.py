"""A step of iterative refinement on a large dense matrix B, in one pass over it."""

from typing import NamedTuple

import numpy as np

from nfnet.kernels.arrays import Array
from nfnet.kernels.compile import summing_kernel
from nfnet.kernels.lanes import WIDTH
from nfnet.kernels.team import run_each


class Residuals(NamedTuple):
    updated: Array  # r - B change
    recomputed: Array  # b - B z
    descent: Array  # Bᵀ updated


def step(B: Array, change: Array, z: Array, r: Array, b: Array, threads: int) -> Residuals:
    """Return the residuals at z, which has just moved by `change` from where the residual was r."""
    m, n = B.shape
    updated = r.copy()
    recomputed = b.copy()
    shares = np.zeros((threads, n + WIDTH))  # The padding keeps two threads' sums off one cache line.

    def work(rank: int) -> None:
        rows = slice(m * rank // threads, m * (rank + 1) // threads)
        _step_rows(B[rows], change, z, updated[rows], recomputed[rows], shares[rank])

    run_each(work, threads)
    return Residuals(updated=updated, recomputed=recomputed, descent=shares.sum(0)[:n])


@summing_kernel
def _step_rows(B: Array, change: Array, z: Array, updated: Array, recomputed: Array, descent: Array) -> None:
    """Subtract B change and B z from the residuals, and add Bᵀ updated while each row is in the cache."""
    for i in range(len(B)):
        row_times_change = 0.0
        row_times_z = 0.0
        for j in range(B.shape[1]):
            row_times_change += B[i, j] * change[j]
            row_times_z += B[i, j] * z[j]
        residual = updated[i] - row_times_change
        updated[i] = residual
        recomputed[i] -= row_times_z
        for j in range(B.shape[1]):
            descent[j] += B[i, j] * residual
