"""Decompositions that torch has only for the CPU and CUDA, on any device."""

from collections.abc import Callable

import torch
from torch import Tensor


def _has_lapack(matrix: Tensor) -> bool:
    return matrix.device.type in ("cpu", "cuda")


def svd(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The thin SVD. Other devices send the matrix to the CPU."""
    parts = torch.linalg.svd(matrix if _has_lapack(matrix) else matrix.cpu(), full_matrices=False)
    left, values, right = (part.to(matrix.device) for part in parts)
    return left, values, right


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The rising eigenvalues and their vectors. Other devices send the matrix to the CPU."""
    values, vectors = torch.linalg.eigh(matrix if _has_lapack(matrix) else matrix.cpu())
    return values.to(matrix.device), vectors.to(matrix.device)


def lu_solver(matrix: Tensor) -> Callable[[Tensor, bool], Tensor]:
    """A function of (v, adjoint) that solves with the matrix or with its adjoint, by one LU factor."""
    factor, pivots, _ = torch.linalg.lu_factor_ex(matrix)
    if _has_lapack(matrix):
        return lambda v, adjoint: torch.linalg.lu_solve(factor, pivots, v, adjoint=adjoint)
    permutation, lower, upper = torch.lu_unpack(factor, pivots)
    substitute = torch.linalg.solve_triangular

    def solve(v: Tensor, adjoint: bool) -> Tensor:
        if adjoint:
            return permutation @ substitute(lower.mH, substitute(upper.mH, v, upper=False), upper=True)
        return substitute(upper, substitute(lower, permutation.mH @ v, upper=False), upper=True)

    return solve
