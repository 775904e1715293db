"""A differentiable solve with a sparse unit triangle."""

import warnings
from typing import Any

import torch
from torch import Tensor

from nfnet.operators.pattern import Pattern


def solve_in_torch(pattern: Pattern, values: Tensor, v: Tensor, adjoint: bool) -> Tensor:
    """(I + L)⁻¹ v or (I + L)⁻ᴴ v by the device's own sparse library."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # torch calls its sparse layouts beta
        entries = values.conj().resolve_conj() if adjoint else values
        triangle = torch.sparse_csr_tensor(pattern.pointers, pattern.indices, entries, pattern.shape)
        if pattern.size == 0:
            return v.clone()
        return torch.triangular_solve(v, triangle, upper=False, transpose=adjoint, unitriangular=True)[0]


def _solve_compiled(pattern: Pattern, values: Tensor, v: Tensor, adjoint: bool) -> Tensor:
    from nfnet.kernels.triangular import solve_unit_lower

    columns = v.mT.resolve_conj().clone(memory_format=torch.contiguous_format)
    solve_unit_lower(*pattern.arrays, values.resolve_conj().contiguous().numpy(), columns.numpy(), adjoint)
    return columns.mT


class SolveLower(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, triangle: Any, adjoint: bool, values: Tensor, v: Tensor) -> Tensor:
        solve = _solve_compiled if v.is_cpu else solve_in_torch
        members = zip(values.detach().expand(len(v), -1), v.detach(), strict=True)
        x = torch.stack([solve(triangle.pattern, *member, adjoint) for member in members])
        (structure, ctx.rebuild), ctx.adjoint = triangle.taken_apart(), adjoint
        ctx.save_for_backward(values, x, *structure)
        return x

    @staticmethod
    def backward(ctx: Any, x_bar: Tensor) -> tuple[Tensor | None, ...]:
        values, x, *structure = ctx.saved_tensors
        triangle = ctx.rebuild([values], *structure)
        v_bar = SolveLower.apply(triangle, not ctx.adjoint, values, x_bar)
        if not ctx.needs_input_grad[2]:
            return None, None, None, v_bar
        left, right = (x, v_bar) if ctx.adjoint else (v_bar, x)
        return None, None, triangle.gradients(-left, right)[0], v_bar
