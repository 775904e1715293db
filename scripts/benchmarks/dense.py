"""Dense systems against LAPACK: large batches of small ones, and a large one."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.linalg
import torch
from benchmarks.measuring import compared, table
from torch import Tensor

import nfnet

Solver = Callable[[Tensor, Tensor], Tensor]
SOLVERS: dict[str, Solver] = {"nfnet": lambda A, b: nfnet.solve(A, b).x} | {
    driver: lambda A, b, driver=driver: torch.linalg.lstsq(A, b, driver=driver).solution
    for driver in ("gelsy", "gels")
}


def gradient(solver: Solver, A: Tensor, b: Tensor) -> Tensor:
    inputs = A.detach().requires_grad_(), b.detach().requires_grad_()
    return torch.autograd.grad(solver(*inputs).square().sum(), inputs)[0]


def gels(A: np.ndarray, b: np.ndarray) -> np.ndarray:
    work = int(scipy.linalg.lapack.dgels_lwork(*A.shape, 1)[0])
    return scipy.linalg.lapack.dgels(A, b, lwork=work)[1][: A.shape[1]]


def large(m: int, n: int, condition: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A, a b whose residual is as long as A x, and x."""
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.standard_normal(shape))[0] for shape in ((m, n + 1), (n, n)))
    A, x = (left[:, :n] * np.geomspace(1, 1 / condition, n)) @ right, rng.standard_normal(n)
    return A, A @ x + np.linalg.norm(A @ x) * left[:, n], x


def run(quick: bool) -> str:
    shrink, rounds, rows = (16, 1, []) if quick else (1, 5, [])
    generator = torch.Generator().manual_seed(0)
    for count, m, n in [(65_536, 6, 7), (16_384, 32, 8), (2_048, 128, 32)]:
        batch = count // shrink
        A, b = (torch.randn(batch, m, k, dtype=torch.float64, generator=generator) for k in (n, 1))
        label = f"{batch:,} of {m}×{n}"
        forward = {name: partial(solver, A, b) for name, solver in SOLVERS.items()}
        rows.append(compared("dense ", label, forward, torch.linalg.pinv(A) @ b, rounds))
        both = {name: partial(gradient, solver, A, b) for name, solver in SOLVERS.items()}
        expected = gradient(lambda A, b: torch.linalg.pinv(A) @ b, A, b)
        rows.append(compared("dense ", f"{label}, with backward", both, expected, rounds))
    for condition in (10, 1e6):
        A, b, x = large(50_000 // shrink, 1_000 // shrink, condition)
        contenders = {
            name: partial(solver, torch.from_numpy(A), torch.from_numpy(b))
            for name, solver in SOLVERS.items()
        }
        del contenders["gelsy"]  # QR with pivoting, like the SVD drivers, does all that gels does and more
        contenders["SciPy gels"] = partial(gels, np.asfortranarray(A), b)
        rows.append(
            compared(
                "dense ", f"{len(A):,}×{len(x):,}, condition {condition:g}", contenders, x, min(rounds, 3)
            )
        )
    return table(["Systems", "nfnet", "error", "Fastest driver", "time", "error", "speed-up"], rows)
