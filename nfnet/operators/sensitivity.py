"""The gradients of a matrix-free product, in the vector and in the tensors that the function reads."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor

from nfnet.errors import InputError


def _with_one_zeroed(place: int, gradients: tuple[Tensor | None, ...]) -> tuple[Tensor | None, ...]:
    zeroed = list(gradients)
    gradient = gradients[place]
    if gradient is not None:
        zeroed[place] = torch.zeros_like(gradient)
    return tuple(zeroed)


def _partial_gradients(output: Tensor, inputs: Sequence[Tensor], create_graph: bool) -> tuple[Tensor, ...]:
    """Return the partial derivatives of `output`, which stop at each input.

    One input may have been computed from another. The caller's autograd will then pass the first one's
    gradient on to the second, which must not have had it already. So a hook zeroes what would flow on from
    each input.
    """
    with ExitStack() as hooks:
        for tensor in inputs:
            if tensor.grad_fn is not None:
                stop_here = partial(_with_one_zeroed, tensor.output_nr)
                hooks.enter_context(tensor.grad_fn.register_prehook(stop_here))
        return torch.autograd.grad(
            output, inputs, retain_graph=True, create_graph=create_graph, materialize_grads=True
        )


def _inner(left: Tensor, product: Tensor) -> Tensor:
    """Return Re⟨left, product⟩."""
    return (left.conj() * product).real.sum()


class Sensitivity(torch.autograd.Function):
    """∂ Re⟨left, product(right)⟩ / ∂ parameters, with left and right held fixed.

    They depend on the parameters too, so a plain call of autograd would follow them as well.
    """

    @staticmethod
    def forward(
        ctx: Any, product: Callable[[Tensor], Tensor], left: Tensor, right: Tensor, *parameters: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.product = product
        ctx.parameters = parameters
        ctx.save_for_backward(left, right)
        with torch.enable_grad():
            inner = _inner(left.detach(), product(right.detach()))
        if not inner.requires_grad:
            raise InputError("autograd cannot follow matvec to the Operator's parameters: write it in torch")
        return _partial_gradients(inner, parameters, create_graph=False)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        left, right = (tensor.detach().requires_grad_() for tensor in ctx.saved_tensors)
        with torch.enable_grad():
            partials = _partial_gradients(_inner(left, ctx.product(right)), ctx.parameters, create_graph=True)
            inner = torch.stack(list(map(_inner, cotangents, partials))).sum()
        return None, *_partial_gradients(inner, (left, right, *ctx.parameters), create_graph=False)


class Linear(torch.autograd.Function):
    """The linear map ``product(v, adjoint)``, whose backward pass is the same call with the other flag."""

    @staticmethod
    def forward(ctx: Any, product: Callable[[Tensor, bool], Tensor], adjoint: bool, v: Tensor) -> Tensor:
        ctx.product = product
        ctx.adjoint = adjoint
        return product(v.detach(), adjoint)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, ctx.product(gradient, not ctx.adjoint)
