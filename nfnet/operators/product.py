"""A product A x that is differentiable for every kind of matrix, even where autograd cannot follow it."""

from typing import Any

import torch
from torch import Tensor

from nfnet.operators.base import Matrix
from nfnet.operators.dense import Dense


def product(matrix: Matrix, x: Tensor) -> Tensor:
    """Return A x, with gradients in x and in the parameters of A."""
    if isinstance(matrix, Dense):
        return matrix.matvec(x)
    return _Product.apply(matrix, x, *matrix.parameters)


class _Product(torch.autograd.Function):
    """y = A x, whose gradients are x̄ = Aᴴ ȳ and, for the parameters, those of Re⟨ȳ, A x⟩."""

    @staticmethod
    def forward(matrix: Matrix, x: Tensor, *parameters: Tensor) -> Tensor:
        return matrix.matvec(x.detach())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        matrix, x, *parameters = inputs
        structure, ctx.rebuild = matrix.taken_apart()
        ctx.save_for_backward(x, *parameters, *structure)

    @staticmethod
    def backward(ctx: Any, y_bar: Tensor) -> tuple[Tensor | None, ...]:
        x, *saved = ctx.saved_tensors
        wanted = ctx.needs_input_grad[2:]  # There is one flag for each parameter.
        parameters = saved[: len(wanted)]
        structure = saved[len(wanted) :]
        matrix = ctx.rebuild(parameters, *structure)
        gradients = matrix.gradients(y_bar, x) if any(wanted) else (None,) * len(wanted)
        return None, matrix.rmatvec(y_bar), *gradients
