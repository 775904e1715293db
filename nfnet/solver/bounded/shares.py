"""What the callers of the compiled methods have in common."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from nfnet.operators.base import as_array

_WORK_PER_THREAD = 2**16


def copied(rows: Tensor) -> np.ndarray:
    """An array that a kernel may overwrite."""
    return np.array(as_array(rows), order="C")


def contiguous(rows: Tensor) -> np.ndarray:
    return np.ascontiguousarray(as_array(rows))


def in_shares(count: int, cost: int, work: Callable[[int, int], None]) -> None:
    """Call ``work(first, last)`` on as many threads as `count` problems of this `cost` can keep busy."""
    from nfnet.kernels.team import run_each

    threads = max(1, min(torch.get_num_threads(), count, count * cost // _WORK_PER_THREAD))
    run_each(lambda rank: work(count * rank // threads, count * (rank + 1) // threads), threads)
