"""What the callers of the compiled methods have in common."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from nfnet.fitting.bounded.problem import Bounded
from nfnet.kernels.switch import jit_is_on
from nfnet.operators.base import as_array

_WORK_PER_THREAD = 2**16
_MOST_INTERPRETED = 2**12  # entries of A, counted once for each right-hand side


def kernels_can_take(problem: Bounded) -> bool:
    """With Numba's compiler off these kernels run as plain Python, which suits only a small problem."""
    return jit_is_on() or problem.b.numel() * problem.form.shape[1] <= _MOST_INTERPRETED


def copied(rows: Tensor) -> np.ndarray:
    """An array that a kernel may overwrite."""
    return np.array(as_array(rows), order="C")


def contiguous(rows: Tensor) -> np.ndarray:
    return np.ascontiguousarray(as_array(rows))


def in_shares(count: int, cost: int, work: Callable[[int, int], None]) -> None:
    """Call ``work(first, last)`` on as many threads as `count` problems of this `cost` can keep busy."""
    from nfnet.kernels.team import run_each

    threads = max(1, min(torch.get_num_threads(), count, count * cost // _WORK_PER_THREAD))

    def share(rank: int) -> None:
        # As plain Python, a kernel would warn of the infinities that it expects.
        with np.errstate(all="ignore"):
            work(count * rank // threads, count * (rank + 1) // threads)

    run_each(share, threads)
