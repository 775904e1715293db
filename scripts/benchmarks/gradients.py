"""A sparse solve and its gradient, against torch-sla and torchsparsegradutils."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
import torch_sla
import torchsparsegradutils as gradutils
from benchmarks.measuring import duration, error, race, speedup, table, times
from benchmarks.problems import data_folder, grid, public_matrix
from scipy.sparse.linalg import splu
from torch import Tensor
from torchsparsegradutils.utils import LinearCGSettings, linear_cg, lsmr

import nfnet

Solver = Callable[[Tensor, Tensor, tuple[int, int], Tensor], Tensor]
TOLERANCE, MOST_STEPS = 1e-12, 30_000


def sparse(values: Tensor, places: Tensor, shape: tuple[int, int]) -> Tensor:
    return torch.sparse_coo_tensor(places, values, shape, is_coalesced=True, check_invariants=False)


def by_lsmr(A: Tensor, b: Tensor, adjoint: bool = False) -> Tensor:
    pair = [A.to_sparse_csr(), A.t().coalesce().to_sparse_csr()][:: -1 if adjoint else 1]
    x = lsmr(
        pair[0], b.reshape(-1), pair[1], atol=TOLERANCE, btol=TOLERANCE, conlim=1e16, maxiter=MOST_STEPS
    )[0]
    return x.reshape(-1, *b.shape[1:])


def by_cg(A: Tensor, b: Tensor) -> Tensor:
    settings = LinearCGSettings(max_cg_iterations=MOST_STEPS, cg_tolerance=TOLERANCE)
    return linear_cg(A.to_sparse_csr(), b, settings=settings, eps=1e-100, stop_updating_after=1e-100)


def torch_sla_with(**options: Any) -> Solver:
    return lambda values, places, shape, b: torch_sla.spsolve(
        values, *places, shape, b, maxiter=MOST_STEPS, **options
    )


def peers(square: bool) -> dict[str, Solver]:
    if square:
        return {
            "torch-sla, LU": torch_sla_with(backend="scipy", method="lu"),
            "torch-sla, CG": torch_sla_with(backend="pytorch", method="cg", atol=TOLERANCE, is_spd=True),
            "torchsparsegradutils, CG": lambda *given: gradutils.sparse_generic_solve(
                sparse(*given[:3]), given[3], by_cg, by_cg
            ),
        }
    return {
        "torch-sla, LSQR": torch_sla_with(backend="pytorch", method="lsqr", atol=TOLERANCE, tol=TOLERANCE),
        "torchsparsegradutils, LSMR": lambda *given: gradutils.sparse_generic_lstsq(
            sparse(*given[:3]), given[3], by_lsmr, partial(by_lsmr, adjoint=True)
        ),
    }


def reference(A: Any, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """x, and the gradient of ‖x‖² on A's pattern: from SuperLU, or from the SVD for a tall A."""
    rows, columns = A.tocoo().coords
    if A.shape[0] == A.shape[1]:
        factor = splu(A.tocsc())
        x = factor.solve(b)
        return x, -factor.solve(2 * x, "T")[rows] * x[columns]
    dense = torch.from_numpy(A.toarray()).requires_grad_()
    x = torch.linalg.pinv(dense) @ torch.from_numpy(b)
    return x.detach().numpy(), torch.autograd.grad(x.square().sum(), dense)[0][rows, columns].numpy()


def both_passes(solver: Solver, A: Any, places: Tensor, b: np.ndarray) -> tuple[Tensor, Tensor]:
    inputs = torch.from_numpy(A.data).requires_grad_(), torch.from_numpy(b).requires_grad_()
    x = solver(inputs[0], places, A.shape, inputs[1])
    return x.detach(), torch.autograd.grad(x.square().sum(), inputs)[0]


def run(quick: bool) -> str:
    warnings.filterwarnings("ignore", "Sparse|CG terminated")  # the table shows each one's error
    side, folder, rows = 40 if quick else 500, data_folder(), []
    matrices = {} if folder is None else {"illc1850": public_matrix(folder, "illc1850")}
    for label, A in (matrices | {f"{side}×{side} grid": grid(side)}).items():
        b = np.sin((np.arange(A.shape[0]) + 1.0) ** 2)
        places, expected = torch.from_numpy(np.stack(A.tocoo().coords)).long(), reference(A, b)
        solvers = {"nfnet": lambda *given: nfnet.solve(sparse(*given[:3]), given[3]).x} | peers(
            A.shape[0] == A.shape[1]
        )
        contenders = {name: partial(both_passes, solver, A, places, b) for name, solver in solvers.items()}
        for name in list(contenders)[1:] if A.shape[0] != A.shape[1] else ():
            try:
                contenders[name]()
            except (AssertionError, RuntimeError, ValueError) as failure:
                rows.append([label, name, f"fails: {str(failure).partition(chr(10))[0][:70]}", "", "", ""])
                del contenders[name]
        timed = race(contenders, 1 if quick else 3)
        fastest = min(list(timed)[1:], key=lambda name: timed[name].seconds)
        for name, each in timed.items():
            ratio = each.seconds / timed["nfnet"].seconds
            shown = (
                speedup(f"{label}, with backward, against {name}", ratio) if name == fastest else times(ratio)
            )
            rows.append(
                [
                    label,
                    name,
                    duration(each.seconds),
                    *map(error, each.result, expected),
                    shown * (name != "nfnet"),
                ]
            )
    return table(
        ["Matrix", "Solver", "time", "error of x", "error of the gradient", "nfnet's speed-up"], rows
    )
