"""A first x for a dense A, from one of two compiled active-set methods.

The faster one works on a Cholesky factor of the normal matrix, if that is well conditioned. The other works
on a QR factorization, and takes any A.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from nfnet.arguments.options import Options
from nfnet.fitting.bounded.kernel_calls import contiguous, copied, for_kernels, split_among_threads
from nfnet.fitting.bounded.problem import BoundedProblem, as_rows, from_rows
from nfnet.fitting.bounded.shortest import shortest
from nfnet.operators.dense import Dense
from nfnet.solver.direct.dense import inverted
from nfnet.solver.tolerances.criterion import criterion_for
from nfnet.solver.tolerances.thresholds import cholesky_condition

# A tall A with fewer entries is not reduced, since LAPACK's overhead outweighs the shorter columns.
_WORTH_REDUCING = 2**10


class Guess(NamedTuple):
    x: Tensor
    #: The vectors for which even the weakest descents have been put to the test, as `rounds` would do.
    tested: Tensor


class _Fit(NamedTuple):
    """What the QR kernel finds, with a row for each vector; see `kernels.box_qr.Minimizers`."""

    x: Tensor
    tied: Tensor
    outcomes: Tensor


def compiled_guess(problem: BoundedProblem, options: Options) -> Guess:
    """Propose the shortest minimizer, which the rounds must then verify."""
    b = problem.b
    if not b.is_cpu:
        guess = compiled_guess(_on_host(problem), options)
        return Guess(x=guess.x.to(b.dtype).to(b.device), tested=guess.tested.to(b.device))
    normal = _well_conditioned_normal_matrix(problem)
    if normal is None:
        return _by_qr(problem, options)
    return Guess(x=_by_cholesky(problem, normal), tested=problem.vector_mask(False))


def _on_host(problem: BoundedProblem) -> BoundedProblem:
    """Copy the problem to the CPU, in double precision."""
    arguments = replace(
        problem.arguments,
        matrix=Dense(problem.form.matrix.dense().cpu()),
        b=problem.b.cpu(),
        damp=None if problem.damp is None else problem.damp.cpu(),
        guess=None,
        bounds=(problem.lower.cpu(), problem.upper.cpu()),
    )
    criterion = criterion_for(problem.criterion.data, torch.float64, problem.criterion.size)
    return BoundedProblem(arguments.widened(), criterion)


def _well_conditioned_normal_matrix(problem: BoundedProblem) -> Tensor | None:
    """Return AᵀA + λ² if there is clearly one minimizer, which Cholesky factors can find."""
    form = problem.form
    m, n = form.shape
    if m < n and form.damping is None:
        return None
    A = form.matrix.dense()
    normal = A.mT @ A
    limit = cholesky_condition(problem.criterion, n, damped=True)
    if form.damping is not None:
        normal.diagonal(dim1=1, dim2=2).add_(form.damping[..., 0])
        trace = form.diagonal.sum(1, keepdim=True)
        if (trace <= limit**2 * form.damping).all():
            return normal  # The damping alone keeps the condition within the limit, so no factor is needed.
    triangle, failed = torch.linalg.cholesky_ex(normal / (form.scale * form.scale.mT), upper=True)
    if failed.any():
        return None
    condition = inverted(triangle)[1]
    return None if (condition > limit).any() else normal


def _by_cholesky(problem: BoundedProblem, normal: Tensor) -> Tensor:
    from nfnet.kernels.box import Quadratics, cholesky_work, minimize_in_boxes

    n = problem.form.shape[1]
    quadratics = Quadratics(
        H=contiguous(normal),
        c=contiguous(as_rows(problem.form.backward(problem.b))),
        lower=contiguous(as_rows(problem.lower)),
        upper=contiguous(as_rows(problem.upper)),
        x=copied(as_rows(problem.shortest_point)),
    )

    def work(first: int, last: int) -> None:
        minimize_in_boxes(first, last, quadratics, cholesky_work(n))

    split_among_threads(work, count=len(quadratics.x), cost=n * n)
    return _as_point_of_box(problem, torch.from_numpy(quadratics.x))


def _as_point_of_box(problem: BoundedProblem, rows: Tensor) -> Tensor:
    """Turn a kernel's rows into a block from which the rounds can start, even if the kernel overflowed."""
    x = from_rows(rows, len(problem.b))
    return problem.clip(x.nan_to_num(0.0, 0.0, 0.0))


def _by_qr(problem: BoundedProblem, options: Options) -> Guess:
    from nfnet.kernels.box_qr import SEVERAL, UNFINISHED

    undamped = _with_damp_as_rows(_with_few_rows(problem))
    start = as_rows(undamped.shortest_point)
    x, tied, outcomes = _fit_by_qr(undamped, torch.arange(len(start)), start)
    several = (outcomes == SEVERAL).nonzero()[:, 0]
    if len(several):
        first = x[several]
        # The shortest x keeps A x only to within the data's rounding. A fit from there mends the rest.
        nearly_fitting = shortest(undamped, options, several, first, tied[several])
        second = _fit_by_qr(undamped, several, nearly_fitting).x
        is_shorter = second.norm(dim=1) < first.norm(dim=1)
        x[several[is_shorter]] = second[is_shorter]
    finished = from_rows(outcomes[:, None] != UNFINISHED, len(problem.b))
    return Guess(x=_as_point_of_box(problem, x), tested=finished)


def _with_few_rows(problem: BoundedProblem) -> BoundedProblem:
    """Reduce a tall A to a square one, unless that would mix heavy rows into light ones."""
    m, n = problem.form.shape
    if m >= 2 * n and m * n >= _WORTH_REDUCING and not problem.has_very_uneven_rows:
        return problem.reduced()
    return problem


def _with_damp_as_rows(problem: BoundedProblem) -> BoundedProblem:
    """Return the same problem as the undamped fit of [A; λ I] to [b; 0]."""
    damp = problem.damp
    if damp is None:
        return problem
    identity = torch.eye(problem.form.shape[1], dtype=damp.dtype)
    A = torch.cat([problem.form.matrix.dense(), damp * identity], 1)
    b = torch.cat([problem.b, torch.zeros_like(problem.lower)], 1)
    return BoundedProblem(replace(problem.arguments, matrix=Dense(A), b=b, damp=None), problem.criterion)


def _fit_by_qr(problem: BoundedProblem, vectors: Tensor, start: Tensor) -> _Fit:
    """Find a minimizer for each of these vectors, from its row of `start`."""
    from nfnet.kernels.box_qr import Minimizers, fit_in_boxes, qr_work

    m, n = problem.form.shape
    problems = for_kernels(problem, vectors)
    fit = _Fit(
        x=start.clone(memory_format=torch.contiguous_format),
        tied=start.new_empty(start.shape, dtype=torch.bool),
        outcomes=start.new_empty(len(start), dtype=torch.int8),
    )
    found = Minimizers(x=fit.x.numpy(), tied=fit.tied.numpy(), outcomes=fit.outcomes.numpy())

    def work(first: int, last: int) -> None:
        fit_in_boxes(first, last, problems, found, qr_work(m, n))

    split_among_threads(work, count=len(vectors), cost=m * n)
    return fit
