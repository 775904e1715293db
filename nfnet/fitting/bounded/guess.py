"""A first x for a dense A, from one of two compiled active-set methods."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nfnet.arguments.options import Options
from nfnet.fitting.bounded.problem import Bounded, as_rows, from_rows
from nfnet.fitting.bounded.kernel_calls import contiguous, copied, in_shares
from nfnet.fitting.bounded.shortest import shortest
from nfnet.operators.dense import Dense
from nfnet.solver.direct.dense import inverted
from nfnet.solver.tolerances.criterion import criterion_for
from nfnet.solver.tolerances.thresholds import cholesky_condition

_WORTH_REDUCING = 2**10  # entries of a tall A, below which LAPACK's overhead outweighs the shorter columns


class Guess(NamedTuple):
    x: Tensor
    #: The vectors for which even the weakest pulls have been put to the test, as `rounds.settle` would.
    tested: Tensor


def compiled_guess(problem: Bounded, options: Options) -> Guess:
    """Propose the shortest minimizer, which `rounds.settle` must then verify."""
    if not problem.b.is_cpu:
        guess = compiled_guess(_on_host(problem), options)
        device = problem.b.device
        return Guess(guess.x.to(problem.b.dtype).to(device), guess.tested.to(device))
    if (normal := _sound_normal_matrix(problem)) is not None:
        return Guess(_by_cholesky(problem, normal), torch.zeros_like(problem.given, dtype=torch.bool))
    return _by_qr(problem, options)


def _on_host(problem: Bounded) -> Bounded:
    """A copy on the CPU, in double precision."""
    damp = problem.arguments.damp
    criterion = problem.criterion
    arguments = replace(
        problem.arguments,
        matrix=Dense(problem.form.matrix.dense().cpu()),
        b=problem.b.cpu(),
        damp=None if damp is None else damp.cpu(),
        guess=None,
        bounds=(problem.lower.cpu(), problem.upper.cpu()),
    )
    return Bounded(arguments.widened(), criterion_for(criterion.data, torch.float64, criterion.size))


def _sound_normal_matrix(problem: Bounded) -> Tensor | None:
    """N, if it is so well conditioned that there is one minimizer, which Cholesky factors can find."""
    form = problem.form
    m, n = form.shape
    if m < n and form.damping is None:
        return None
    A = form.matrix.dense()
    normal = A.mT @ A
    limit = cholesky_condition(problem.criterion, n, damped=True)
    if form.damping is not None:
        normal.diagonal(dim1=1, dim2=2).add_(form.damping[..., 0])
        if (form.diagonal.sum(1, keepdim=True) <= limit**2 * form.damping).all():
            return normal  # the damping alone keeps the condition within the limit
    triangle, failed = torch.linalg.cholesky_ex(normal / (form.scale * form.scale.mT), upper=True)
    return None if failed.any() or (inverted(triangle)[1] > limit).any() else normal


def _by_cholesky(problem: Bounded, normal: Tensor) -> Tensor:
    from nfnet.kernels.box import minimize_in_boxes

    members, n, k = problem.lower.shape
    blocks = problem.form.backward(problem.b), problem.lower, problem.upper, problem.origin
    rows = [copied(as_rows(block)) for block in blocks]
    shared = contiguous(normal)

    def work(first: int, last: int) -> None:
        minimize_in_boxes(first, last, shared, *rows, np.empty((n + 3, n)), np.empty((2, n), np.int64))

    in_shares(members * k, n * n, work)
    return _within(problem, torch.from_numpy(rows[-1]))


def _within(problem: Bounded, rows: Tensor) -> Tensor:
    return problem.clip(from_rows(rows, len(problem.b)).nan_to_num(0.0, 0.0, 0.0))


def _as_plain_fit(problem: Bounded) -> Bounded:
    """The same minimizers from few rows and no damp: a tall A is reduced, and damp becomes more rows."""
    m, n = problem.form.shape
    if m >= 2 * n and m * n >= _WORTH_REDUCING and not problem.has_wild_rows:
        problem = problem.reduced()
    if (damp := problem.arguments.damp) is None:
        return problem
    A = torch.cat([problem.form.matrix.dense(), damp * torch.eye(n, dtype=damp.dtype)], 1)
    b = torch.cat([problem.b, torch.zeros_like(problem.lower)], 1)
    return Bounded(replace(problem.arguments, matrix=Dense(A), b=b, damp=None), problem.criterion)


def _by_qr(problem: Bounded, options: Options) -> Guess:
    from nfnet.kernels.box_qr import SEVERAL, UNFINISHED, fit_in_boxes

    plain = _as_plain_fit(problem)
    members = len(plain.b)
    m, n = plain.form.shape
    A = contiguous(plain.form.matrix.dense())
    given = [as_rows(block) for block in (plain.b, plain.lower, plain.upper)]

    def fit(vectors: Tensor, start: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For these vectors: a minimizer, the unknowns in which others may differ, and the outcome."""
        owners = contiguous(vectors // plain.b.shape[2])
        rows = [contiguous(each.index_select(0, vectors)) for each in given]
        x = copied(start)
        tied = np.empty(start.shape, bool)
        outcomes = np.empty(len(start), np.int8)

        def work(first: int, last: int) -> None:
            space = np.empty((2, m, n + 1)), np.empty((4, m + n)), np.empty(n, np.int64)
            fit_in_boxes(
                first, last, A, owners, *rows, problem.criterion.null_level, x, tied, outcomes, *space
            )

        in_shares(len(vectors), m * n, work)
        return torch.from_numpy(x), torch.from_numpy(tied), torch.from_numpy(outcomes)

    x, tied, outcomes = fit(torch.arange(len(given[0])), as_rows(plain.origin))
    several = (outcomes == SEVERAL).nonzero()[:, 0]
    if len(several):
        # The shortest x keeps A x only to within the data's rounding. A fit from there mends the rest.
        short, _, _ = fit(several, shortest(plain, options, several, x[several], tied[several]))
        shorter = short.norm(dim=1) < x[several].norm(dim=1)
        x[several[shorter]] = short[shorter]
    return Guess(_within(problem, x), from_rows(outcomes[:, None] != UNFINISHED, members))
