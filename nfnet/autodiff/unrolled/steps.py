"""A fixed number of steps, differentiated by autograd. This is how the step weights learn."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from nfnet.arguments.layout import Arguments
from nfnet.arguments.options import Options
from nfnet.autodiff.ordinary import apply_weights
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

#: Steps stand still once their relative residual is within this many times ε. Further ones would only
#: amplify rounding, in x and far more in its derivative.
STEP_ROUNDING = 8


def form_of(
    matrix: Matrix, damp: Tensor | None, preconditioner: str, positive_definite: bool, method: str = "auto"
) -> Form:
    """Return the form that `solve` starts from with the same options."""
    if isinstance(matrix, Sparse) and matrix.tiny:
        matrix = Dense(matrix.dense())
    if NAMED[preconditioner].needs_entries and not isinstance(matrix, Stored):
        raise InputError(
            f'a fixed number of {preconditioner}s needs the entries of A: use preconditioner="diagonal"'
        )
    if positive_definite and damp is None:
        return Form(matrix, hermitian=True)
    flipped = is_flipped(matrix, preconditioner, method)
    damping = None if damp is None else damp.square()
    return Form(matrix.adjoint() if flipped else matrix, damping, flipped=flipped, learned=True)


class Unrolled(NamedTuple):
    #: z_0 to z_steps.
    iterates: list[Tensor]
    #: The vectors that had reached rounding level before the last step, and so stood still.
    finished: Tensor


def unroll(
    form: Form, preconditioner: Preconditioner, g: Tensor, steps: int, start: Tensor | None = None
) -> Unrolled:
    """Take this many steps on N z = g, from `start` or from zero.

    Steps are linear in their descent g. So g is kept near size 1, where no gradient overflows, and `unit`
    holds what it has been divided by.
    """
    z = torch.zeros_like(g) if start is None else start
    if start is not None:
        g = g - form.product(start)[0]
    metric = 1 / form.scale.detach()

    def size_of(g: Tensor) -> Tensor:
        return column_squares(form.paired(g).detach() * metric).sqrt()

    first_size = size_of(g)
    unit = power_of_two(first_size)
    g = g / unit
    noise = STEP_ROUNDING * torch.finfo(g.dtype).eps * first_size
    last: Direction | None = None
    iterates = [z]
    finished = torch.zeros_like(first_size, dtype=torch.bool)
    # A graph cannot look at values, and a GPU would have to wait for them.
    may_end_early = g.is_cpu and not transformed()
    for _ in range(steps):
        size = size_of(g)
        finished = size * unit <= noise
        # One step is always taken, so that z depends on the rules and on A even where g is zero.
        if may_end_early and last is not None and finished.all():
            iterates += [z] * (steps + 1 - len(iterates))
            break
        divisor = torch.where(finished, 1.0, power_of_two(size))
        g = g * ~finished / divisor
        unit = unit * divisor
        taken = step(form, preconditioner, g, None if last is None else _divided(last, divisor))
        last = taken.direction
        z = z + unit * taken.alpha * last.p
        g = g - taken.alpha * taken.product
        iterates.append(z)
    return Unrolled(iterates=iterates, finished=finished)


def _divided(direction: Direction, divisor: Tensor) -> Direction:
    return Direction(
        p=direction.p / divisor, descent=direction.descent / divisor, gamma=direction.gamma / divisor.square()
    )


class _ScaledForm(NamedTuple):
    """The form of A / `matrix_unit`, whose entries are of moderate size."""

    form: Form
    matrix_unit: Tensor


class _Prepared(NamedTuple):
    """All that the steps need of A, which a layer keeps from one call to the next."""

    form: Form
    matrix_unit: Tensor
    preconditioner: Preconditioner


def _scaled_form(
    matrix: Matrix, damp: Tensor | None, options: Options, batch: tuple[int, ...]
) -> _ScaledForm:
    """Check A, and scale it."""
    if not transformed():
        with torch.no_grad():
            matrix.check(batch)
    size = matrix.largest().detach()
    unit = power_of_two(size if damp is None else torch.maximum(size, damp.detach()))
    form = form_of(
        matrix.for_steps(options.max_iter).scaled(1 / unit),
        None if damp is None else damp / unit,
        str(options.preconditioner),
        options.assume == "positive_definite",
    )
    return _ScaledForm(form=form, matrix_unit=unit)


def _preconditioner(form: Form, options: Options) -> Preconditioner:
    return NAMED[str(options.preconditioner)].build(form, options.network, options.auto_network)


def _prepare(matrix: Matrix, damp: Tensor | None, options: Options, batch: tuple[int, ...]) -> _Prepared:
    form, matrix_unit = _scaled_form(matrix, damp, options, batch)
    return _Prepared(form=form, matrix_unit=matrix_unit, preconditioner=_preconditioner(form, options))


def solve_in_steps(arguments: Arguments, options: Options, steps: int, cache: Cache[_Prepared]) -> Tensor:
    """Return x after exactly this many steps on the weighted system."""
    # What the cache builds on the way must serve autograd later.
    if not capturing() and torch.is_inference_mode_enabled():
        with torch.inference_mode(False), torch.no_grad():
            return solve_in_steps(arguments, options, steps, cache)
    matrix, b = apply_weights(arguments)
    damp = arguments.damp
    batch = arguments.batch
    options = options.for_system(matrix.source is None, arguments.weights is not None)
    options = replace(options, max_iter=steps)
    if b.numel() == 0:
        _scaled_form(matrix, damp, options, batch)  # A bad A is refused even if there is no b.
        return b.new_zeros(len(b), matrix.shape[1], b.shape[-1])

    b_unit = column_units(b)
    if has_dropped_rows(arguments.weights):
        form, matrix_unit = _scaled_form(matrix, damp, options, batch)
        form, b = with_dropped_rows(form, arguments, matrix_unit, b_unit, options.preconditioner)
        preconditioner = _preconditioner(form, options)
    else:
        rules = options.network.parameters() if options.network else ()
        if transformed() or needs_gradient(damp, *matrix.parameters, *rules):
            form, matrix_unit, preconditioner = _prepare(matrix, damp, options, batch)
        else:
            form, matrix_unit, preconditioner = cache.fetch(_prepare, matrix, damp, options, batch)
        b = b / b_unit

    guess = None if arguments.guess is None or form.flipped else arguments.guess.detach()
    start = None if guess is None else guess * (matrix_unit / b_unit)
    iterates, finished = unroll(form, preconditioner, form.descent(b), steps, start)
    x = form.solution(iterates[-1]) * (b_unit / matrix_unit)
    if not may_be_differentiated(arguments.b, damp, *matrix.parameters):
        return x
    return with_solutions_derivative(x, finished, replace(arguments, guess=guess), options)
