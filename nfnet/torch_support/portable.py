"""Decompositions that torch has only for the CPU and CUDA, on any device."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Svd(NamedTuple):
    """The factors of A = left · diag(values) · right, with the singular values in decreasing order."""

    left: Tensor
    values: Tensor
    right: Tensor


def _has_lapack(matrix: Tensor) -> bool:
    return matrix.device.type in ("cpu", "cuda")


def svd(matrix: Tensor) -> Svd:
    """Return the thin SVD. A device that has none sends the matrix to the CPU."""
    left, values, right = torch.linalg.svd(
        matrix if _has_lapack(matrix) else matrix.cpu(), full_matrices=False
    )
    device = matrix.device
    return Svd(left=left.to(device), values=values.to(device), right=right.to(device))


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return the increasing eigenvalues and their vectors, by way of the CPU where need be."""
    values, vectors = torch.linalg.eigh(matrix if _has_lapack(matrix) else matrix.cpu())
    return values.to(matrix.device), vectors.to(matrix.device)


def lu_solver(matrix: Tensor) -> Callable[[Tensor, bool], Tensor]:
    """Return a function of (v, adjoint) that solves with the matrix or with its adjoint, by one LU factor."""
    factor, pivots, _ = torch.linalg.lu_factor_ex(matrix)
    if _has_lapack(matrix):
        return lambda v, adjoint: torch.linalg.lu_solve(factor, pivots, v, adjoint=adjoint)
    permutation, lower, upper = torch.lu_unpack(factor, pivots)
    substitute = torch.linalg.solve_triangular

    def solve(v: Tensor, adjoint: bool) -> Tensor:
        if adjoint:
            halfway = substitute(upper.mH, v, upper=False)
            return permutation @ substitute(lower.mH, halfway, upper=True)
        halfway = substitute(lower, permutation.mH @ v, upper=False)
        return substitute(upper, halfway, upper=True)

    return solve
