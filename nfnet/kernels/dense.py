"""A step of refinement on a large dense matrix, in one pass over it."""

import numpy as np

from nfnet.kernels.compile import summing_kernel
from nfnet.kernels.team import run_each

Array = np.ndarray


def step(B: Array, change: Array, z: Array, r: Array, b: Array, threads: int) -> tuple[Array, Array, Array]:
    """r - B change, b - B z, and Bᵀ times the first."""
    r, true = r.copy(), b.copy()
    shares = np.zeros((threads, B.shape[1] + 8))  # padded, so that no two share a cache line

    def work(rank: int) -> None:
        rows = slice(len(B) * rank // threads, len(B) * (rank + 1) // threads)
        _step_rows(B[rows], change, z, r[rows], true[rows], shares[rank])

    run_each(work, threads)
    return r, true, shares.sum(0)[: B.shape[1]]


@summing_kernel
def _step_rows(B: Array, change: Array, z: Array, r: Array, true: Array, g: Array) -> None:
    """r -= B change and true -= B z; then g += Bᵀ r, while each row is still in the cache."""
    for i in range(len(B)):
        moved = whole = 0.0
        for j in range(B.shape[1]):
            moved += B[i, j] * change[j]
            whole += B[i, j] * z[j]
        residual = r[i] - moved
        r[i], true[i] = residual, true[i] - whole
        for j in range(B.shape[1]):
            g[j] += B[i, j] * residual
