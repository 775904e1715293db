"""Kinds of system on which another solver is known to be faster."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import torch
from benchmarks.dense import large
from benchmarks.measuring import compared, table
from benchmarks.problems import random_pattern
from scipy.sparse.linalg import bicgstab, lsqr

import nfnet

Case = tuple[str, Any, Any, Any, str, Callable[[Any, Any], Any]]  # label, A, b, x, and the peer with its name


def lstsq(driver: str) -> Callable[[Any, Any], Any]:
    return lambda A, b: torch.linalg.lstsq(A, b, driver=driver).solution


def sparse_cases(shrink: int) -> Iterator[Case]:
    rng, n = np.random.default_rng(0), 50_000 // shrink
    A, x = random_pattern(n, n, 5, decades=0) + 6 * scipy.sparse.eye_array(n), rng.standard_normal(n)
    label = f"unsymmetric, easy, {n:,} unknowns"
    yield label, A, A @ x, x, "bicgstab", lambda A, b: bicgstab(A, b, rtol=1e-14)[0]

    places = np.tile(np.arange(4 * n), 2), rng.integers(n, size=8 * n)
    A = scipy.sparse.csr_array((np.repeat([1.0, -1.0], 4 * n), places), shape=(4 * n, n))
    x = A.T @ rng.standard_normal(4 * n)
    label = f"incidence matrix of a random graph, {n:,} nodes"
    yield label, A, A @ x, x, "lsqr", lambda A, b: lsqr(A, b, atol=1e-14, btol=1e-14, conlim=0)[0]


def dense_cases(shrink: int) -> Iterator[Case]:
    for m, n, condition in [(10_000, 100, 1e6), (20_000, 200, 1e9)]:
        A, _, x = map(torch.from_numpy, large(m // shrink, n, condition))
        yield f"dense {len(A):,}×{n}, condition {condition:.0e}", A, A @ x, x, "gels", lstsq("gels")

    normal = partial(torch.randn, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    count = 5_000 // shrink
    for label, A, name, peer in [
        ("one 32×14 of rank 10", normal(32, 10) @ normal(10, 14), "gelsd", lstsq("gelsd")),
        ("100 of 6×7", normal(100, 6, 7), "gels", lstsq("gels")),
        (f"{count:,} of 6×7 of rank 5", normal(count, 6, 5) @ normal(count, 5, 7), "gelsd", lstsq("gelsd")),
        (f"{count:,} of 6×6", normal(count, 6, 6), "linalg.solve", torch.linalg.solve),
        (
            f"{count:,} of complex 8×8",
            normal(count, 8, 8, dtype=torch.cdouble),
            "linalg.solve",
            torch.linalg.solve,
        ),
    ]:
        b = normal(*A.shape[:-1], 1, dtype=A.dtype)
        yield label, A, b, torch.linalg.pinv(A, rtol=1e-12) @ b, name, peer


def run(quick: bool) -> str:
    shrink, rows = 10 if quick else 1, []
    for label, A, b, x, name, peer in (*sparse_cases(shrink), *dense_cases(shrink)):
        contenders = {"nfnet": lambda A=A, b=b: nfnet.solve(A, b).x, name: partial(peer, A, b)}
        rows.append(compared("", label, contenders, x, 1 if quick else 5))
    return table(["Systems", "nfnet", "error", "Peer", "time", "error", "speed-up"], rows)
