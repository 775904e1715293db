"""A differentiable solve with I + L, where L is a sparse strict lower triangle."""

import warnings
from typing import Any

import torch
from torch import Tensor

from nfnet.operators.base import Stored
from nfnet.operators.pattern import Pattern


def solve_in_torch(pattern: Pattern, values: Tensor, v: Tensor, adjoint: bool) -> Tensor:
    """Return (I + L)⁻¹ v or (I + L)⁻ᴴ v for one member, by the device's own sparse library."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # torch warns that its sparse layouts are in beta.
        entries = values.conj().resolve_conj() if adjoint else values
        triangle = torch.sparse_csr_tensor(pattern.pointers, pattern.indices, entries, pattern.shape)
        if pattern.size == 0:
            return v.clone()
        return torch.triangular_solve(v, triangle, upper=False, transpose=adjoint, unitriangular=True)[0]


def _solve_compiled(pattern: Pattern, values: Tensor, v: Tensor, adjoint: bool) -> Tensor:
    """Return the same by a compiled loop on the CPU."""
    from nfnet.kernels.triangular import solve_unit_lower

    columns = v.mT.resolve_conj().clone(memory_format=torch.contiguous_format)
    solve_unit_lower(*pattern.arrays, values.resolve_conj().contiguous().numpy(), columns.numpy(), adjoint)
    return columns.mT


class SolveLower(torch.autograd.Function):
    """x = (I + L)⁻¹ v, whose gradients are v̄ = (I + L)⁻ᴴ x̄ and L̄ = -v̄ xᴴ; and likewise for the adjoint.

    `values` are those of `triangle`. They are passed on their own so that autograd sees them.
    """

    @staticmethod
    def forward(
        ctx: Any, triangle: Stored, pattern: Pattern, adjoint: bool, values: Tensor, v: Tensor
    ) -> Tensor:
        solve = _solve_compiled if v.is_cpu else solve_in_torch
        members = zip(values.detach().expand(len(v), -1), v.detach(), strict=True)
        x = torch.stack([solve(pattern, entries, columns, adjoint) for entries, columns in members])
        structure, ctx.rebuild = triangle.taken_apart()
        ctx.adjoint = adjoint
        ctx.save_for_backward(values, x, *structure)
        return x

    @staticmethod
    def backward(ctx: Any, x_bar: Tensor) -> tuple[Tensor | None, ...]:
        values, x, *structure = ctx.saved_tensors
        triangle = ctx.rebuild([values], *structure)
        v_bar = triangle.solve_lower(x_bar, not ctx.adjoint)
        if not ctx.needs_input_grad[3]:
            values_bar = None
        elif ctx.adjoint:
            (values_bar,) = triangle.gradients(-x, v_bar)
        else:
            (values_bar,) = triangle.gradients(-v_bar, x)
        return None, None, None, values_bar, v_bar
