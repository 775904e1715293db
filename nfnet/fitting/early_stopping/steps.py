"""Running `cgls` on the arguments of a call: in moderate units, with step weights, on blocks or on arrays."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nfnet.arguments.layout import Arguments
from nfnet.arguments.options import Options
from nfnet.autodiff.ordinary import apply_weights
from nfnet.autodiff.unrolled.dropped_rows import has_dropped_rows, with_dropped_rows
from nfnet.autodiff.unrolled.steps import STEP_ROUNDING, form_of
from nfnet.fitting.early_stopping.cgls import Limits, Weigh, cgls
from nfnet.operators.base import Matrix
from nfnet.operators.matrix_free import MatrixFree
from nfnet.solver.algebra.arithmetic import as_1d, as_block
from nfnet.solver.algebra.forms import Form
from nfnet.solver.algebra.on_arrays import on_arrays
from nfnet.solver.algebra.products import ArrayForm
from nfnet.solver.algebra.scaling import NEAR_ONE, column_units, overall_scale, power_of_two
from nfnet.solver.preconditioners.features import require_device
from nfnet.solver.preconditioners.iterate_weights import iterate_weights
from nfnet.solver.selection.preconditioners import named_preconditioner
from nfnet.torch_support.modes import capturing, needs_gradient, transformed


class StepWeights(NamedTuple):
    weigh: Weigh | None
    #: The preconditioner's name in the route, and whether a network's rules take part.
    name: str
    rules: bool


class Steps(NamedTuple):
    """A `CglsResult` as blocks in the user's units, and the step weights that led to it."""

    x: Tensor
    counts: Tensor
    meets_tol: Tensor
    at_rounding: Tensor
    residual: Tensor
    history: Tensor
    weights: StepWeights


class _System(NamedTuple):
    """The weighted problem, in units in which no square overflows."""

    form: Form
    b: Tensor
    x0: Tensor | None
    #: The user's x and b are these times the scaled ones.
    x_unit: Tensor
    b_unit: Tensor


def inputs_of_steps(arguments: Arguments, options: Options) -> tuple[Tensor | None, ...]:
    """Return the tensors that an iterate depends on."""
    rules = options.network.parameters() if options.network else ()
    given = arguments.b, arguments.damp, arguments.weights, arguments.guess
    return *given, *arguments.matrix.parameters, *rules


def take_steps(arguments: Arguments, options: Options, fixed: int | None = None) -> Steps:
    """Take exactly `fixed` steps, or else as many as the options allow."""
    matrix, b = apply_weights(arguments)
    options = options.for_system(matrix.source is None, arguments.weights is not None)
    differentiated = transformed() or needs_gradient(*inputs_of_steps(arguments, options))
    most_steps = options.max_iter if fixed is None else fixed
    system = _scaled_system(arguments, options, matrix.for_steps(most_steps), b)
    if most_steps is None:
        # Exact arithmetic would need min(m, n) steps. On an ill-conditioned A, rounding adds many more.
        most_steps = max(2000, 100 * min(matrix.shape))
    rounding = STEP_ROUNDING * torch.finfo(system.b.dtype).eps
    limits = Limits(steps=most_steps, tol=options.tol, rounding=rounding, fixed=fixed is not None)

    with torch.set_grad_enabled(differentiated and torch.is_grad_enabled()):
        weights = _step_weights(system.form, options, arguments.batch)
        # A graph must not branch on sizes, so they are only asked for last.
        if weights.weigh is None and not differentiated and b.is_cpu and b.numel() == matrix.shape[0]:
            return _steps_on_arrays(system, weights, limits)
        return _steps_on_blocks(system, weights, limits, differentiated)


def _scaled_system(arguments: Arguments, options: Options, matrix: Matrix, b: Tensor) -> _System:
    """Check and scale the weighted A and b."""
    damp = arguments.damp
    with torch.no_grad():
        if not transformed():
            matrix.check(arguments.batch)
        size = matrix.largest().detach()
        if damp is not None:
            size = torch.maximum(size, damp.detach())
    unit = power_of_two(size) if transformed() else overall_scale(size, NEAR_ONE)
    if unit is not None:
        matrix = matrix.scaled(1 / unit)
    matrix_unit = 1.0 if unit is None else unit

    preconditioner = options.preconditioner
    if not isinstance(preconditioner, str) or preconditioner == "auto":
        preconditioner = "none"
    form = form_of(matrix, None if damp is None else damp / matrix_unit, preconditioner, False, "cgls")
    b_unit = column_units(b)
    if has_dropped_rows(arguments.weights):
        form, b = with_dropped_rows(form, arguments, matrix_unit, b_unit, preconditioner)
    else:
        b = b / b_unit
    x0 = None if arguments.guess is None else arguments.guess * (matrix_unit / b_unit)
    return _System(form=form, b=b, x0=x0, x_unit=b_unit / matrix_unit, b_unit=b_unit)


def _step_weights(form: Form, options: Options, batch: tuple[int, ...]) -> StepWeights:
    network = options.network
    if options.preconditioner == "auto" and network is not None:
        require_device(network, form)

        def by_rules(x: Tensor, descent: Tensor, last_p: Tensor, taken: int) -> Tensor:
            return descent * iterate_weights(network, x, descent, last_p, taken)

        return StepWeights(weigh=by_rules, name="diagonal", rules=True)
    if options.preconditioner in ("auto", "none"):
        return StepWeights(weigh=None, name="none", rules=False)
    preconditioner = named_preconditioner(form, options, batch, form.matrix.dtype)

    def by_preconditioner(x: Tensor, descent: Tensor, last_p: Tensor, taken: int) -> Tensor:
        return preconditioner.apply(descent)

    return StepWeights(weigh=by_preconditioner, name=preconditioner.name, rules=preconditioner.weighted)


def _steps_on_blocks(system: _System, weights: StepWeights, limits: Limits, differentiated: bool) -> Steps:
    result = cgls(system.form, system.b, system.x0, weights.weigh, limits)
    x = result.x
    if differentiated and not capturing() and len(result.history) == 1:
        x = x + 0 * system.form.backward(system.b)  # Without a step, x would not be in the graph of A and b.
    return Steps(
        x=x * system.x_unit,
        counts=result.steps,
        meets_tol=torch.as_tensor(result.meets_tol),
        at_rounding=torch.as_tensor(result.at_rounding),
        residual=result.residual * system.b_unit,
        history=torch.stack(result.history) * system.b_unit,
        weights=weights,
    )


def _steps_on_arrays(system: _System, weights: StepWeights, limits: Limits) -> Steps:
    """Take the steps of one vector in NumPy, whose operations cost less than torch's."""
    x0 = None if system.x0 is None else as_1d(system.x0)
    result = cgls(_array_form(system.form), as_1d(system.b), x0, None, limits)
    b_unit = system.b_unit
    return Steps(
        x=as_block(result.x) * system.x_unit,
        counts=torch.full_like(b_unit, result.steps),
        meets_tol=torch.full_like(b_unit, bool(result.meets_tol), dtype=torch.bool),
        at_rounding=torch.full_like(b_unit, bool(result.at_rounding), dtype=torch.bool),
        residual=result.residual * b_unit,
        history=b_unit.new_tensor(result.history).reshape(-1, 1, 1, 1) * b_unit,
        weights=weights,
    )


def _array_form(form: Form) -> ArrayForm:
    no_scale = np.empty(0)  # CGLS scales neither unknowns nor equations.
    return ArrayForm(
        shape=form.shape,
        forward=_array_product(form, adjoint=False),
        backward=_array_product(form, adjoint=True),
        damping=None if form.damping is None else float(form.damping),
        scale=no_scale,
        row_scale=no_scale,
    )


def _array_product(form: Form, adjoint: bool) -> Callable[[np.ndarray], np.ndarray]:
    """Return an operator's own product on arrays if it has one, and else the form's through tensors."""
    own = form.matrix.on_arrays(adjoint) if isinstance(form.matrix, MatrixFree) else None
    if own is not None:
        return own
    return on_arrays(form.backward if adjoint else form.forward)
