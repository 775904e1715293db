"""A first x for problems with few unknowns, from a compiled active-set method on N."""

import numpy as np
import torch
from torch import Tensor

from nfnet.operators.base import as_array
from nfnet.solver.bounded.problem import Bounded

MOST_UNKNOWNS = 1024
# A faint damping picks the minimizer of least norm. It is a share of N's least diagonal entry, and no less
# than each entry's own rounding.
_FAINT, _ROUNDING = 1e-11, 1e-14
_WORK_PER_THREAD = 2**16


def compiled_guess(problem: Bounded) -> Tensor:
    from nfnet.kernels.box import minimize_in_boxes
    from nfnet.kernels.team import run_each

    form, A = problem.form, problem.form.matrix.dense()
    members, n, k = problem.lower.shape
    H, diagonal = A.mT @ A, form.diagonal
    least = torch.where(form.live, diagonal, diagonal.amax(1, keepdim=True)).amin(1, keepdim=True)
    own = 0.0 if form.damping is None else form.damping
    floors = torch.maximum(_FAINT * least, _ROUNDING * diagonal).clamp_min(own)[..., 0]
    H.diagonal(dim1=1, dim2=2).add_(floors)

    blocks = A.mT @ problem.b, problem.lower, problem.upper, problem.clip(torch.zeros_like(problem.lower))
    rows = [np.array(as_array(block.mT), order="C").reshape(-1, n) for block in blocks]
    shared = [np.ascontiguousarray(as_array(each)) for each in (H, floors)]
    count = members * k
    threads = max(1, min(torch.get_num_threads(), count, count * n * n // _WORK_PER_THREAD))

    def work(rank: int) -> None:
        share = count * rank // threads, count * (rank + 1) // threads
        minimize_in_boxes(*share, *shared, *rows, np.empty((n + 3, n)), np.empty((2, n), np.int64))

    run_each(work, threads)
    return problem.clip(torch.from_numpy(rows[-1]).reshape(members, k, n).mT.nan_to_num(0.0, 0.0, 0.0))
