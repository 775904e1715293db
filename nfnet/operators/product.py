"""A x with the derivatives of `Matrix.gradients`, since autograd may be unable to follow an Operator."""

from typing import Any

import torch
from torch import Tensor

from nfnet.operators.base import Matrix
from nfnet.operators.dense import Dense


def product(matrix: Matrix, x: Tensor) -> Tensor:
    return matrix.matvec(x) if isinstance(matrix, Dense) else _Product.apply(matrix, x, *matrix.parameters)


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(matrix: Matrix, x: Tensor, *parameters: Tensor) -> Tensor:
        return matrix.matvec(x.detach())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        matrix, x, *parameters = inputs
        structure, ctx.rebuild = matrix.taken_apart()
        ctx.save_for_backward(x, *parameters, *structure)

    @staticmethod
    def backward(ctx: Any, bar: Tensor) -> tuple[Tensor | None, ...]:
        (x, *saved), wanted = ctx.saved_tensors, ctx.needs_input_grad[2:]
        matrix = ctx.rebuild(saved[: len(wanted)], *saved[len(wanted) :])
        gradients = matrix.gradients(bar, x) if any(wanted) else (None,) * len(wanted)
        return None, matrix.rmatvec(bar), *gradients
