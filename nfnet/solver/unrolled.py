"""A fixed number of steps, differentiated by autograd. This is how the step weights learn."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from nfnet.errors import InputError
from nfnet.operators.base import Matrix, Stored, capturing, column_squares, needs_gradient, transformed
from nfnet.operators.dense import Dense
from nfnet.operators.sparse import Sparse
from nfnet.solver.cache import Cache
from nfnet.solver.forms import Form, is_flipped
from nfnet.solver.krylov.recurrence import Direction, step
from nfnet.solver.layout import Arguments
from nfnet.solver.options import Options
from nfnet.solver.preconditioners.base import Preconditioner
from nfnet.solver.row_weights import apply_weights
from nfnet.solver.scaling import power_of_two
from nfnet.solver.selection.preconditioners import NAMED


def form_of(
    matrix: Matrix, damp: Tensor | None, preconditioner: str, positive_definite: bool, method: str = "auto"
) -> Form:
    """The form that `solve` starts from with the same options."""
    if isinstance(matrix, Sparse) and matrix.tiny:
        matrix = Dense(matrix.dense())
    if NAMED[preconditioner].needs_entries and not isinstance(matrix, Stored):
        raise InputError(
            f'a fixed number of {preconditioner}s needs the entries of A: use preconditioner="diagonal"'
        )
    if positive_definite and damp is None:
        return Form(matrix, hermitian=True)
    flipped, damping = is_flipped(matrix, preconditioner, method), None if damp is None else damp.square()
    return Form(matrix.adjoint() if flipped else matrix, damping, flipped=flipped, learned=True)


def unroll(
    form: Form, preconditioner: Preconditioner, g: Tensor, steps: int, start: Tensor | None = None
) -> list[Tensor]:
    """The iterates z_0 to z_steps for N z = g."""
    z = torch.zeros_like(g) if start is None else start
    if start is not None:
        g = g - form.product(start)[0]
    # Steps are linear in g, so each may work on a g of moderate size, where no gradient overflows.
    last: Direction | None = None
    iterates, metric = [z], 1 / form.scale.detach()
    first = column_squares(g.detach() * metric).sqrt()
    unit = power_of_two(first)
    g, noise = g / unit, 8 * torch.finfo(g.dtype).eps * first
    for _ in range(steps):
        size = column_squares(g.detach() * metric).sqrt()
        moving = size * unit > noise  # past convergence a step would only amplify rounding
        shrink = torch.where(moving, power_of_two(size), 1.0)
        g, unit = g * moving / shrink, unit * shrink
        if last is not None:
            last = Direction(last.p / shrink, last.descent / shrink, last.gamma / shrink.square())
        last, alpha, product, _ = step(form, preconditioner, g, last)
        z, g = z + unit * alpha * last.p, g - alpha * product
        iterates.append(z)
    return iterates


class _Prepared(NamedTuple):
    form: Form
    preconditioner: Preconditioner
    alpha: Tensor  # A was divided by this


def _prepare(matrix: Matrix, damp: Tensor | None, options: Options, batch: tuple[int, ...]) -> _Prepared:
    if not transformed():
        with torch.no_grad():
            matrix.check(batch)
    size = matrix.largest().detach()
    alpha = power_of_two(size if damp is None else torch.maximum(size, damp.detach()))
    name, definite = str(options.preconditioner), options.assume == "positive_definite"
    form = form_of(
        matrix.for_steps(options.max_iter).scaled(1 / alpha),
        None if damp is None else damp / alpha,
        name,
        definite,
    )
    return _Prepared(form, NAMED[name].build(form, options.network, options.auto_network), alpha)


def solve_in_steps(arguments: Arguments, options: Options, steps: int, cache: Cache[_Prepared]) -> Tensor:
    """x after exactly this many steps."""
    # What the cache builds on the way must serve autograd later.
    if not capturing() and torch.is_inference_mode_enabled():
        with torch.inference_mode(False), torch.no_grad():
            return solve_in_steps(arguments, options, steps, cache)
    matrix, b = apply_weights(arguments)
    options = options.for_system(matrix.source is None, arguments.weights is not None)
    given = matrix, arguments.damp, replace(options, max_iter=steps), arguments.batch
    rules = options.network.parameters() if options.network else ()
    learning = transformed() or needs_gradient(arguments.damp, *matrix.parameters, *rules)
    form, preconditioner, alpha = _prepare(*given) if learning else cache.fetch(_prepare, *given)
    if b.numel() == 0:
        return b.new_zeros(len(b), matrix.shape[1], b.shape[-1])
    size = power_of_two(b.detach().abs().amax(-2, keepdim=True))
    start = None if arguments.guess is None or form.flipped else arguments.guess.detach() * (alpha / size)
    z = unroll(form, preconditioner, form.descent(b / size), steps, start)[-1]
    return form.solution(z) * (size / alpha)
