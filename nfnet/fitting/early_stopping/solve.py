"""method="cgls": plain steps from x0, whose number is the regularization.

An iterate is differentiated through its steps. One that has come to the least-squares solution is verified by
the ordinary test, and has that solution's derivative, of which steps that ended at rounding know little.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nfnet.arguments.layout import Arguments
from nfnet.arguments.options import Options
from nfnet.autodiff.augmented import BlockSolution
from nfnet.autodiff.row_weights import apply_weights, solve_weighted
from nfnet.autodiff.unrolled.dropped_rows import has_dropped_rows, with_dropped_rows
from nfnet.autodiff.unrolled.finished_steps import with_solutions_derivative
from nfnet.autodiff.unrolled.steps import form_of
from nfnet.fitting.early_stopping.cgls import Stopped, Stops, Weigh, cgls
from nfnet.operators.base import Matrix, Stored
from nfnet.operators.matrix_free import MatrixFree
from nfnet.solver.algebra.arithmetic import as_1d, as_block
from nfnet.solver.algebra.forms import Form
from nfnet.solver.algebra.on_arrays import on_arrays
from nfnet.solver.algebra.products import ArrayForm, Products
from nfnet.solver.algebra.scaling import NEAR_ONE, column_units, overall_scale, power_of_two
from nfnet.solver.preconditioners.features import require_device
from nfnet.solver.preconditioners.iterate_weights import iterate_weights
from nfnet.solver.reporting import history
from nfnet.solver.reporting.route import Stage
from nfnet.solver.reporting.status import Status
from nfnet.solver.selection.preconditioners import named_preconditioner
from nfnet.torch_support.modes import capturing, concrete, may_be_differentiated, needs_gradient, transformed


def _weighing(form: Form, options: Options, arguments: Arguments) -> tuple[Weigh | None, str, bool]:
    """With the preconditioner's name, and whether rules take part."""
    network = options.network
    if options.preconditioner == "auto" and network is not None:
        require_device(network, form)
        return lambda x, g, p, step: g * iterate_weights(network, x, g, p, step), "diagonal", True
    if options.preconditioner in ("auto", "none"):
        return None, "none", False
    M = named_preconditioner(form, options, arguments.batch, form.matrix.dtype)
    return lambda x, g, p, step: M.apply(g), M.name, M.weighted


def _lone(form: Form) -> Products:
    matrix: Any = form.matrix
    forward, backward = (
        (isinstance(matrix, MatrixFree) and matrix.on_arrays(adjoint)) or on_arrays(each)
        for adjoint, each in ((False, form.forward), (True, form.backward))
    )
    damping, unused = None if form.damping is None else float(form.damping), np.empty(0)
    return ArrayForm(
        shape=form.shape, forward=forward, backward=backward, scale=unused, row_scale=unused, damping=damping
    )


def _scaled(matrix: Matrix, damp: Tensor | None, batch: tuple[int, ...]) -> tuple[Matrix, Tensor | float]:
    """A, checked and at a moderate size, and what it was divided by."""
    with torch.no_grad():
        if not transformed():
            matrix.check(batch)
        size = matrix.largest().detach()
        size = size if damp is None else torch.maximum(size, damp.detach())
    alpha = power_of_two(size) if transformed() else overall_scale(size, NEAR_ONE)
    return (matrix, 1.0) if alpha is None else (matrix.scaled(1 / alpha), alpha)


def _inputs(arguments: Arguments, options: Options) -> tuple[Tensor | None, ...]:
    """The tensors that an iterate depends on."""
    rules = options.network.parameters() if options.network else ()
    given = arguments.b, arguments.damp, arguments.weights, arguments.guess
    return *given, *arguments.matrix.parameters, *rules


def take_steps(arguments: Arguments, options: Options, fixed: int | None = None) -> tuple[Stopped, str, bool]:
    """Blocks, with the history as one tensor; and the last two of `_weighing`."""
    matrix, b = apply_weights(arguments)
    options = options.for_system(matrix.source is None, arguments.weights is not None)
    m, n = matrix.shape
    damp = arguments.damp
    learning = transformed() or needs_gradient(*_inputs(arguments, options))
    limit = options.max_iter if fixed is None else fixed
    matrix, alpha = _scaled(matrix.for_steps(limit), damp, arguments.batch)
    name = options.preconditioner
    named = name if isinstance(name, str) and name != "auto" else "none"
    form = form_of(matrix, None if damp is None else damp / alpha, named, False, "cgls")
    size = column_units(b)
    if has_dropped_rows(arguments.weights):
        form, b = with_dropped_rows(form, arguments, alpha, size, named)
    else:
        b = b / size
    start = None if arguments.guess is None else arguments.guess * (alpha / size)
    limit = max(2000, 100 * min(m, n)) if limit is None else limit
    stops = Stops(limit, options.tol, 8 * torch.finfo(b.dtype).eps, fixed is not None)
    with torch.set_grad_enabled(learning and torch.is_grad_enabled()):
        weigh, *described = _weighing(form, options, arguments)
        if weigh is None and not learning and b.is_cpu and b.numel() == m:
            lone = cgls(_lone(form), as_1d(b), None if start is None else as_1d(start), None, stops)
            record = size.new_tensor([*lone[1:-1], *lone.history]).reshape(-1, 1, 1, 1)
            stopped = Stopped(
                as_block(lone.x), record[0], record[1] > 0, record[2] > 0, record[3], record[4:]
            )
        else:
            stopped = cgls(form, b, start, weigh, stops)
            *fields, sizes = stopped  # The compiler of torch 2.8 cannot trace `_replace`.
            stopped = Stopped(*fields, torch.stack([*sizes]))  # type: ignore[call-arg]
    x = (
        stopped.x
        if not learning or capturing() or len(stopped.history) > 1
        else stopped.x + 0 * form.backward(b)
    )
    x, residual, curve = x * (size / alpha), stopped.residual * size, stopped.history * size
    return Stopped(x, stopped.steps, stopped.met, stopped.spent, residual, curve), *described  # type: ignore[return-value]


def in_fixed_steps(arguments: Arguments, options: Options, steps: int) -> Tensor:
    stopped = take_steps(arguments, options, steps)[0]
    return _as_solution(stopped.x, stopped.spent, arguments, options)


def _as_solution(x: Tensor, finished: Tensor, arguments: Arguments, options: Options) -> Tensor:
    if not may_be_differentiated(*_inputs(arguments, options)):
        return x
    return with_solutions_derivative(x, finished, arguments, options)


def solve_cgls(arguments: Arguments, options: Options) -> tuple[BlockSolution, list[Stage]]:
    if arguments.b.numel() == 0 or arguments.matrix.shape[1] == 0:
        return solve_weighted(arguments, _plain(options))
    (x, steps, met, spent, residual, curve), name, rules = take_steps(arguments, options)
    status = torch.where(met, Status.CONVERGED.value, Status.MAX_ITER.value).to(torch.int8)
    solved = BlockSolution(
        False, x, x, None, status, steps, residual, curve[: int(concrete(steps).max()) + 1]
    )
    if concrete(spent & ~met).any():
        solved = _finished(solved, spent & ~met, arguments, options)
    x = _as_solution(
        solved.x, spent & (solved.status <= Status.TOLERANCE_UNREACHABLE.value), arguments, options
    )
    status = torch.where(x.isfinite().all(-2, keepdim=True), solved.status, Status.OVERFLOW.value)
    stage = Stage("CGLS", name, int(concrete(solved.steps).max()), Status(int(concrete(status).max())), rules)
    return solved._replace(x=x, status=status), [stage]


def _plain(options: Options) -> Options:
    """With "auto" as what it stands for here, once the rules have had their say."""
    return (
        replace(options, preconditioner="none", network=None) if options.preconditioner == "auto" else options
    )


def _finished(solved: BlockSolution, spent: Tensor, arguments: Arguments, options: Options) -> BlockSolution:
    """With the vectors that have reached rounding passed through the ordinary test, and its further steps."""
    x, taken = solved.x, int(concrete(solved.steps * spent).max())
    left = None if options.max_iter is None else options.max_iter - taken
    options = options.for_system(isinstance(arguments.matrix, Stored), arguments.weights is not None)
    rest = replace(arguments, b=arguments.b * spent, guess=x.detach() * spent)
    with torch.no_grad():
        more = solve_weighted(rest, replace(_plain(options), max_iter=left))[0]
    curves = [(solved.history[1:], solved.steps), (more.history[1:].detach(), more.steps)]
    return solved._replace(
        x=torch.where(spent, more.x.detach() + (x - x.detach()), x),
        status=torch.where(spent, more.status, solved.status),
        steps=solved.steps + more.steps,
        residual=torch.where(spent, more.residual, solved.residual),
        history=solved.history if transformed() else history.join(solved.history[0], curves),
    )
