"""Kinds of sparse system on which another solver is known to be faster."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from benchmarks.measuring import compared, table
from benchmarks.problems import bundle_adjustment, random_pattern
from scipy.sparse.linalg import bicgstab, lsqr, spsolve

import nfnet

Case = tuple[str, Any, Any, Any, float, str, Callable[[Any, Any], Any]]  # label, A, b, x, damp, a peer


def sparse_cases(shrink: int) -> Iterator[Case]:
    rng, n = np.random.default_rng(0), 50_000 // shrink
    A, x = random_pattern(n, n, 5, decades=0) + 6 * scipy.sparse.eye_array(n), rng.standard_normal(n)
    label = f"unsymmetric, easy, {n:,} unknowns"
    yield label, A, A @ x, x, 0.0, "bicgstab", lambda A, b: bicgstab(A, b, rtol=1e-14)[0]

    places = np.tile(np.arange(4 * n), 2), rng.integers(n, size=8 * n)
    A = scipy.sparse.csr_array((np.repeat([1.0, -1.0], 4 * n), places), shape=(4 * n, n))
    x = A.T @ rng.standard_normal(4 * n)
    label = f"incidence matrix of a random graph, {n:,} nodes"
    yield label, A, A @ x, x, 0.0, "lsqr", lambda A, b: lsqr(A, b, atol=1e-14, btol=1e-14, conlim=0)[0]

    A = bundle_adjustment(100 // shrink, 20_000 // shrink)
    b, factor = rng.standard_normal(A.shape[0]), partial(nfnet.solve, damp=1e-3, preconditioner="factor")
    label = f"bundle adjustment, {A.shape[0]:,}×{A.shape[1]:,}, damp 1e-3"
    x = spsolve((A.T @ A + 1e-6 * scipy.sparse.eye_array(A.shape[1])).tocsc(), A.T @ b, "MMD_AT_PLUS_A")
    yield label, A, b, x, 1e-3, '`"factor"`', lambda A, b: factor(A, b).x


def run(quick: bool) -> str:
    shrink, rows = 10 if quick else 1, []
    for label, A, b, x, damp, name, peer in sparse_cases(shrink):
        contenders = {"nfnet": lambda given=(A, b, damp): nfnet.solve(*given).x, name: partial(peer, A, b)}
        rows.append(compared("", label, contenders, x, 1 if quick else 5))
    return table(["Systems", "nfnet", "error", "Peer", "time", "error", "speed-up"], rows)
