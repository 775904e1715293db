"""The gradients of a matrix-free product, in the vector and in the tensors that the function reads."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor

from nfnet.errors import InputError


def _partial_gradients(output: Tensor, inputs: Sequence[Tensor], create_graph: bool) -> tuple[Tensor, ...]:
    """Gradients that stop at each input. If one input was made from another, the caller's autograd will pass
    the first one's gradient on to the second, which must not have had it already."""
    with ExitStack() as hooks:
        for tensor in inputs:
            if tensor.grad_fn is not None:

                def block(gradients: tuple[Any, ...], own: int = tensor.output_nr) -> tuple[Any, ...]:
                    return tuple(
                        g if g is None or k != own else torch.zeros_like(g) for k, g in enumerate(gradients)
                    )

                hooks.enter_context(tensor.grad_fn.register_prehook(block))
        return torch.autograd.grad(
            output, inputs, retain_graph=True, create_graph=create_graph, materialize_grads=True
        )


def _inner(left: Tensor, product: Tensor) -> Tensor:
    return (left.conj() * product).real.sum()


class Sensitivity(torch.autograd.Function):
    """∂ Re⟨left, product(right)⟩ / ∂ parameters, with left and right held fixed.

    They depend on the parameters too, so a plain call of autograd would follow them as well.
    """

    @staticmethod
    def forward(
        ctx: Any, product: Callable[[Tensor], Tensor], left: Tensor, right: Tensor, *parameters: Tensor
    ) -> Any:
        ctx.product, ctx.parameters = product, parameters
        ctx.save_for_backward(left, right)
        with torch.enable_grad():
            inner = _inner(left.detach(), product(right.detach()))
        if not inner.requires_grad:
            raise InputError("autograd cannot follow matvec to the Operator's parameters: write it in torch")
        return _partial_gradients(inner, parameters, False)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *cotangents: Tensor) -> Any:
        left, right = (tensor.detach().requires_grad_() for tensor in ctx.saved_tensors)
        with torch.enable_grad():
            partials = _partial_gradients(_inner(left, ctx.product(right)), ctx.parameters, True)
            inner = torch.stack(list(map(_inner, cotangents, partials))).sum()
        return None, *_partial_gradients(inner, (left, right, *ctx.parameters), False)


class Linear(torch.autograd.Function):
    """`product(v, adjoint)`, whose derivative is its adjoint."""

    @staticmethod
    def forward(ctx: Any, product: Callable[[Tensor, bool], Tensor], adjoint: bool, v: Tensor) -> Tensor:
        ctx.product, ctx.adjoint = product, adjoint
        return product(v.detach(), adjoint)

    @staticmethod
    def backward(ctx: Any, bar: Tensor) -> Any:
        return None, None, ctx.product(bar, not ctx.adjoint)
