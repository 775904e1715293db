"""A solve as one `torch.autograd.Function`. Nothing within the solver is differentiated.

The derivatives are made of further such solves, so derivatives of any order follow.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from nfnet.autodiff.augmented import BlockSolution, Request, apply_pseudo_inverse
from nfnet.autodiff.derivatives import Linearization
from nfnet.autodiff.lease import Lease, Setup
from nfnet.solution import report_failures
from nfnet.solver.reporting.route import Stage
from nfnet.torch_support import internals
from nfnet.torch_support.modes import (
    full_precision,
    needs_gradient,
    nested_forward_mode,
    transformed,
    uncompiled,
)


def solve_pair(
    setup: Setup,
    f: Tensor | None,
    h: Tensor | None,
    damp: Tensor | None,
    guess: Tensor | None = None,
    needs_alpha: bool = False,
) -> tuple[BlockSolution, list[Stage]]:
    """Return K⁺ (f, h) and its route; see `augmented`. It is differentiable in f, h, damp and the matrix."""
    parameters = setup.matrix.parameters
    is_transformed = transformed()
    if not (is_transformed or needs_gradient(f, h, damp, *parameters)):
        request = Request(needs_alpha=needs_alpha)
        return apply_pseudo_inverse(request, setup, f, h, guess, damp, parameters), request.route

    system_has_derivative = is_transformed or needs_gradient(damp, *parameters)
    damp_has_derivative = damp is not None and (is_transformed or needs_gradient(damp))
    request = Request(
        needs_both=system_has_derivative,
        may_omit_z=not damp_has_derivative,
        needs_alpha=needs_alpha or damp is not None,
        is_transformed=is_transformed,
        check_unchanged=None if is_transformed else setup.matrix.remember(),
    )
    return BlockSolution(*_Solve.apply(request, setup, f, h, guess, damp, *parameters)), request.route


def _linearization(ctx: Any) -> Linearization:
    """Unpack what `_Solve.setup_context` has saved."""
    f, h, u, x, alpha, damp, *rest = ctx.saved_tensors
    parameters = tuple(rest[: ctx.parameter_count])
    leased = rest[ctx.parameter_count :]
    setup: Setup = ctx.setup if ctx.lease is None else ctx.lease.setup(leased, parameters)
    request: Request = ctx.request

    def solve(f: Tensor | None, h: Tensor | None, needs_both: bool) -> BlockSolution:
        own = replace(request, needs_both=needs_both and request.needs_both)
        solved = BlockSolution(*_Solve.apply(own, setup, f, h, None, damp, *parameters))
        report_failures(solved.status, setup.options.on_failure, "the solve for a derivative")
        return solved

    matrix = setup.matrix.with_parameters(parameters)
    return Linearization(solve, matrix, setup.flipped, given=(f, h), answer=(u, x), alpha=alpha, damp=damp)


class _Solve(torch.autograd.Function):
    """Takes the arguments of `apply_pseudo_inverse`, and returns the fields of a `BlockSolution`."""

    @staticmethod
    def forward(
        request: Request,
        setup: Setup,
        f: Tensor | None,
        h: Tensor | None,
        guess: Tensor | None,
        damp: Tensor | None,
        *parameters: Tensor,
    ) -> tuple[Any, ...]:
        solved = apply_pseudo_inverse(request, setup, f, h, guess, damp, parameters)
        # Every output must be a tensor, with one entry for each member.
        ones = solved.residual.new_ones(len(solved.residual), 1, 1)
        alpha = ones if solved.alpha is None else solved.alpha.to(ones.dtype, copy=True)
        return tuple(solved._replace(full_rank=ones.bool() & solved.full_rank, alpha=alpha))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        request, setup, f, h, _, damp, *parameters = inputs
        full_rank, u, x, alpha, *figures = output
        ctx.request = request
        ctx.parameter_count = len(parameters)
        ctx.mark_non_differentiable(full_rank, alpha, *figures)
        ctx.set_materialize_grads(False)
        saved = (f, h, u, x, alpha, damp, *parameters)
        if request.is_transformed:
            # A transform wraps whatever is saved, so a lease could not find its token again.
            ctx.setup = setup
            ctx.lease = None
            ctx.save_for_forward(*saved)
            ctx.save_for_backward(*saved)
        else:
            ctx.lease, leased = Lease.of(setup)
            ctx.save_for_backward(*saved, *leased)

    @staticmethod
    @uncompiled  # A compiled function may start the backward pass itself.
    def backward(
        ctx: Any, _full_rank: None, u_bar: Tensor | None, x_bar: Tensor | None, *_figures: None
    ) -> tuple[Tensor | None, ...]:
        _, _, wants_f, wants_h, _, wants_damp, *wants_parameters = ctx.needs_input_grad
        if u_bar is None and x_bar is None:
            return (None,) * len(ctx.needs_input_grad)
        if any(bar is not None and internals.is_vectorized(bar) for bar in (u_bar, x_bar)):
            raise NotImplementedError(
                "a solve has no rule for vectorize=True or is_grads_batched: use torch.func.jacrev"
            )
        linearization = _linearization(ctx)
        with full_precision(linearization.matrix.device):
            if ctx.request.check_unchanged is not None:
                ctx.request.check_unchanged()
            bars = linearization.backward(u_bar, x_bar, wants_damp, any(wants_parameters))
        if ctx.lease is not None and ctx.lease.end():
            ctx.request = None
        f_bar = bars.f if wants_f else None
        h_bar = bars.h if wants_h else None
        return None, None, f_bar, h_bar, None, bars.damp, *bars.parameters

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        if nested_forward_mode():
            raise NotImplementedError(
                "torch would drop terms of a forward derivative of a solve's forward derivative: "
                "use torch.func.hessian, or jacrev for one of the two"
            )
        _, _, df, dh, _, d_damp, *d_parameters = tangents
        du, dx = _linearization(ctx).forward(df, dh, d_damp, d_parameters)
        return tuple({"u": du, "x": dx}.get(name) for name in BlockSolution._fields)

    @staticmethod
    def vmap(
        info: Any, dims: tuple[int | None, ...], request: Request, setup: Setup, *tensors: Tensor | None
    ) -> tuple[tuple[Tensor, ...], tuple[int | None, ...]]:
        """Fold the mapped dimension into the members if the system varies along it, else into columns."""
        size = info.batch_size
        tensor_dims = dims[2:]
        stacked = [_stacked(tensor, dim, size) for tensor, dim in zip(tensors, tensor_dims, strict=True)]
        # The first three tensors are f, h and the guess. The others belong to the system.
        system_is_mapped = tuple(dim is not None for dim in tensor_dims[3:])
        if any(system_is_mapped):
            if setup.matrix.source is not None:
                raise NotImplementedError(
                    "vmap over an Operator's parameters, weights or damp: pass them as a batch"
                )
            members = [None if tensor is None else tensor.flatten(0, 1) for tensor in stacked]
            *outputs, history = _Solve.apply(request, setup.batched(size, system_is_mapped), *members)
            outputs = [output.unflatten(0, (size, -1)) for output in outputs]
            return (*outputs, history.unflatten(1, (size, -1))), (0,) * len(outputs) + (1,)

        columns = [
            None if tensor is None else tensor.permute(1, 2, 0, 3).flatten(2) for tensor in stacked[:3]
        ]
        full_rank, u, x, alpha, *figures = _Solve.apply(request, setup, *columns, *tensors[3:])
        u, x, *figures = (output.unflatten(-1, (size, -1)) for output in (u, x, *figures))
        return (full_rank, u, x, alpha, *figures), (None, 2, 2, None, 2, 2, 2, 3)


def _stacked(tensor: Tensor | None, dim: int | None, size: int) -> Tensor | None:
    """Put the mapped dimension first. A tensor that has none is repeated."""
    if tensor is None:
        return None
    return tensor.expand(size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)
