"""A fixed number of steps, differentiated by autograd. This is how the step weights learn."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from nfnet.arguments.layout import Arguments
from nfnet.arguments.options import Options
from nfnet.autodiff.row_weights import apply_weights
from nfnet.autodiff.unrolled.dropped_rows import has_dropped_rows, with_dropped_rows
from nfnet.autodiff.unrolled.finished_steps import with_solutions_derivative
from nfnet.errors import InputError
from nfnet.operators.base import Matrix, Stored, column_squares
from nfnet.operators.dense import Dense
from nfnet.operators.sparse import Sparse
from nfnet.solver.algebra.forms import Form, is_flipped
from nfnet.solver.algebra.scaling import column_units, power_of_two
from nfnet.solver.krylov.recurrence import Direction, step
from nfnet.solver.preconditioners.base import Preconditioner
from nfnet.solver.runner.cache import Cache
from nfnet.solver.selection.preconditioners import NAMED
from nfnet.torch_support.modes import capturing, may_be_differentiated, needs_gradient, transformed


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


class Unrolled(NamedTuple):
    #: z_0 to z_steps.
    iterates: list[Tensor]
    #: The vectors that had reached rounding level before the last step, and so stood still.
    finished: Tensor


def unroll(
    form: Form, preconditioner: Preconditioner, g: Tensor, steps: int, start: Tensor | None = None
) -> Unrolled:
    """Take this many steps on N z = g."""
    z = torch.zeros_like(g) if start is None else start
    if start is not None:
        g = g - form.product(start)[0]
    metric = 1 / form.scale.detach()

    def size_of(g: Tensor) -> Tensor:
        return column_squares(form.paired(g).detach() * metric).sqrt()

    # Steps are linear in g, so each may work on a g of moderate size, where no gradient overflows.
    first = size_of(g)
    unit = power_of_two(first)
    g = g / unit
    noise = 8 * torch.finfo(g.dtype).eps * first
    last: Direction | None = None
    iterates = [z]
    finished = first < 0
    for _ in range(steps):
        size = size_of(g)
        finished = size * unit <= noise  # past convergence a step would only amplify rounding
        shrink = torch.where(finished, 1.0, power_of_two(size))
        g = g * ~finished / shrink
        unit = unit * shrink
        if last is not None:
            last = Direction(last.p / shrink, last.descent / shrink, last.gamma / shrink.square())
        last, alpha, product, _ = step(form, preconditioner, g, last)
        z = z + unit * alpha * last.p
        g = g - alpha * product
        iterates.append(z)
    return Unrolled(iterates, finished)


class _Prepared(NamedTuple):
    form: Form
    alpha: Tensor  # A was divided by this
    preconditioner: Preconditioner


def _scaled_form(
    matrix: Matrix, damp: Tensor | None, options: Options, batch: tuple[int, ...]
) -> tuple[Form, Tensor]:
    """The form of A / α, whose entries are of moderate size, and α."""
    if not transformed():
        with torch.no_grad():
            matrix.check(batch)
    size = matrix.largest().detach()
    alpha = power_of_two(size if damp is None else torch.maximum(size, damp.detach()))
    form = form_of(
        matrix.for_steps(options.max_iter).scaled(1 / alpha),
        None if damp is None else damp / alpha,
        str(options.preconditioner),
        options.assume == "positive_definite",
    )
    return form, alpha


def _preconditioner(form: Form, options: Options) -> Preconditioner:
    return NAMED[str(options.preconditioner)].build(form, options.network, options.auto_network)


def _prepare(matrix: Matrix, damp: Tensor | None, options: Options, batch: tuple[int, ...]) -> _Prepared:
    form, alpha = _scaled_form(matrix, damp, options, batch)
    return _Prepared(form, alpha, _preconditioner(form, options))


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
    if b.numel() == 0:
        _scaled_form(*given)  # which checks A
        return b.new_zeros(len(b), matrix.shape[1], b.shape[-1])
    size = column_units(b)
    if has_dropped_rows(arguments.weights):
        form, alpha = _scaled_form(*given)
        form, b = with_dropped_rows(form, arguments, alpha, size, options.preconditioner)
        preconditioner = _preconditioner(form, options)
    else:
        form, alpha, preconditioner = _prepare(*given) if learning else cache.fetch(_prepare, *given)
        b = b / size
    guess = None if arguments.guess is None or form.flipped else arguments.guess.detach()
    start = None if guess is None else guess * (alpha / size)
    iterates, finished = unroll(form, preconditioner, form.descent(b), steps, start)
    x = form.solution(iterates[-1]) * (size / alpha)
    if not may_be_differentiated(arguments.b, arguments.damp, *matrix.parameters):
        return x
    return with_solutions_derivative(x, finished, replace(arguments, guess=guess), options)
