"""Handing bounded problems to the compiled kernels, which are imported only when they are needed."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from nfnet.fitting.bounded.problem import BoundedProblem, as_rows
from nfnet.kernels.switch import jit_is_on
from nfnet.operators.base import as_array

if TYPE_CHECKING:
    from nfnet.kernels.box_qr import BoxProblems

# A thread is started for this many operations, since waking it would take longer than fewer do.
_WORK_PER_THREAD = 2**16
# With Numba's compiler off, the kernels run as plain Python. They then take only this many entries of A,
# counted once for each right-hand side.
_MOST_INTERPRETED = 2**12


def kernels_can_take(problem: BoundedProblem) -> bool:
    entries = problem.b.numel() * problem.form.shape[1]
    return jit_is_on() or entries <= _MOST_INTERPRETED


def copied(rows: Tensor) -> np.ndarray:
    """Return an array that a kernel may overwrite."""
    return np.array(as_array(rows), order="C")


def contiguous(rows: Tensor) -> np.ndarray:
    return np.ascontiguousarray(as_array(rows))


def for_kernels(problem: BoundedProblem, vectors: Tensor) -> "BoxProblems":
    """Return the problem as arrays, without its damp. `vectors` selects rows, as `as_rows` numbers them."""
    from nfnet.kernels.box_qr import BoxProblems

    return BoxProblems(
        A=contiguous(problem.form.matrix.dense()),
        b=contiguous(as_rows(problem.b)),
        lower=contiguous(as_rows(problem.lower)),
        upper=contiguous(as_rows(problem.upper)),
        selected=contiguous(vectors),
        null_level=problem.criterion.null_level,
    )


def split_among_threads(work: Callable[[int, int], None], count: int, cost: int) -> None:
    """Call ``work(first, last)`` on as many threads as `count` problems of this `cost` can keep busy."""
    from nfnet.kernels.team import run_each

    threads = max(1, min(torch.get_num_threads(), count, count * cost // _WORK_PER_THREAD))

    def work_on_part(rank: int) -> None:
        # As plain Python, a kernel would warn of the infinities that it expects.
        with np.errstate(all="ignore"):
            work(count * rank // threads, count * (rank + 1) // threads)

    run_each(work_on_part, threads)
