"""The rows or weights of these random systems span up to 30 orders of size. The reference has 300 digits.

For a long run: python tests/support/uneven.py FIRST_SEED COUNT
"""

import sys
from collections import Counter
from decimal import Decimal, localcontext
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from systems import PRECONDITIONERS, as_layout, differences, random_sparse

import nfnet

KINDS = [
    "square",
    "tall",
    "wide",
    "definite",
    "sparse square",
    "sparse tall",
    "sparse wide",
    "graph",
    "low rank",
]


def _gram(B):
    N = np.full((B.shape[1],) * 2, Decimal(0))
    for row in B:
        used = np.flatnonzero(row)
        N[np.ix_(used, used)] += np.outer(row[used], row[used])
    return N


def _eliminate(N, g):
    n = len(g)
    N = np.c_[N, g]
    for k in range(n):
        below, right = (k + 1 + np.flatnonzero(line[k + 1 :]) for line in (N[:, k], N[k]))
        N[np.ix_(below, right)] -= np.outer(N[below, k] / N[k, k], N[k, right])
    for k in reversed(range(n)):
        N[k, n] /= N[k, k]
        N[:k, n] -= N[:k, k] * N[k, n]
    return N[:, n]


def exactly(A, b, weights=1.0, damp=0.0):
    """The minimizer of least norm for the data as they are, by the normal equations in decimal arithmetic."""
    with localcontext(prec=300):
        A, b, weights = (np.vectorize(Decimal, [object])(np.asarray(v, float)) for v in (A, b, weights))
        root = np.vectorize(Decimal.sqrt, [object])(weights + 0 * b)
        A = A * root[:, None]
        b = b * root
        # A trace of damping selects the solution of least norm.
        shift = (Decimal(damp) ** 2 + Decimal("1e-140")) * np.eye(min(A.shape), dtype=int)
        x = (
            A.T @ _eliminate(_gram(A.T) + shift, b)
            if len(A) < A.shape[1]
            else _eliminate(_gram(A) + shift, b @ A)
        )
        return x.astype(float)


def even_matrix(kind, rng):
    """Well conditioned on its range. The sparse kinds are large enough for the compiled kernels."""
    m, n = sorted(rng.integers(2, 25, 2), reverse=True)
    seed = int(rng.integers(2**30))
    if kind in ("square", "tall", "wide"):
        m = n if kind == "square" else m + 1
        A = rng.standard_normal((m, n)) + 2 * n**0.5 * np.eye(m, n)
        A *= (rng.random((m, n)) < rng.choice([0.5, 1])) | np.eye(m, n, dtype=bool)
        return A.T if kind == "wide" else A
    if kind == "low rank":  # of whole numbers, so that the rank is exact
        rank = max(1, n - int(rng.integers(1, 4)))
        left, right = (rng.integers(-2, 3, (k, rank)) + 6 * np.eye(k, rank) for k in (m, n))
        return left @ right.T if rng.random() < 0.5 else right @ left.T
    if kind in ("definite", "graph"):
        G = differences(int(rng.choice([4, 11 if kind == "definite" else 9]))).toarray()
        return G.T @ G + np.eye(G.shape[1]) / 4 if kind == "definite" else G
    m, n = (101, 101) if kind == "sparse square" else (210, 50)
    A = (random_sparse(m, n, 3, seed) + 3 * scipy.sparse.eye_array(m, n)).toarray()
    return A.T if kind == "sparse wide" else A


def row_sizes(m, orders, rng):
    """Powers of two: all over the range, a few heavy, a few light, or two halves."""
    pattern = rng.integers(4)
    few = rng.permutation(m) <= rng.integers(max(1, m // 8))
    exponents = [rng.random(m), few, ~few, rng.random(m) < 0.5][pattern] - rng.random()
    return 2 ** np.round(exponents * orders * np.log2(10))


class Case(NamedTuple):
    kind: str
    layout: str
    A: np.ndarray
    b: np.ndarray
    options: dict
    expected: np.ndarray
    #: The condition number with even rows.
    condition: float
    #: LAPACK solves it once its rows are equilibrated.
    solvable: bool
    note: str


def draw(seed):
    rng = np.random.default_rng(seed)
    kind = rng.choice(KINDS)
    dtype = rng.choice([np.float32, np.float64])
    even = even_matrix(kind, rng).astype(dtype).astype(float)
    m, n = even.shape
    orders = rng.choice([2, 5, 10, 20, 30])
    values = np.linalg.svd(even, compute_uv=False)
    values = values[values > 1e-9 * values[0]]
    b = even @ rng.integers(-8, 9, n)
    noisy = len(values) < m and rng.random() < 0.5
    weighted = rng.random() < 0.4
    b = b + noisy * rng.standard_normal(m) + (len(values) == m or noisy) * (not b.any())
    sizes = row_sizes(m, orders, rng)
    weights = np.ones(m)
    if kind == "definite" and rng.random() < 0.5:  # a penalty, which keeps the symmetry
        A = even + np.diag(sizes / sizes.min() - 1)
        b = b + (sizes / sizes.min() - 1) * (seed % 3)
        weighted = False
    elif weighted:
        A = even
        weights = sizes * rng.uniform(1, 2, m)
    else:
        A = even * sizes[:, None]
        b = b * sizes
    A, b, weights = (v.astype(dtype) for v in (A, b, weights))
    damp = float(dtype(np.median(abs(A).max(1) * weights**0.5) / 4)) if rng.random() < 0.15 else 0.0
    options = {
        "damp": damp,
        "weights": weights if weighted else None,
        "tol": rng.choice([None, None, 1e-2, 1e-4]),
        "preconditioner": str(rng.choice([*PRECONDITIONERS, "auto"])),
    }
    layout = str(rng.choice(["dense", "sparse", "operator"]))
    note = f"{m}×{n}, {dtype.__name__}, {orders} orders, {noisy=}, {weighted=}"
    solvable = not (noisy or damp) and len(values) == min(m, n)
    expected = exactly(A, b, weights, damp)
    return Case(str(kind), layout, A, b, options, expected, values[0] / values[-1], solvable, note)


def check(seed):
    """The solve's status. Raises if it converged on a wrong x, or if "auto" failed where LAPACK would not."""
    case = draw(seed)
    A = torch.from_numpy(case.A)
    options = case.options
    solution = nfnet.solve(as_layout(A, case.layout), case.b, on_failure="ignore", **options)
    error = np.linalg.norm(solution.x.numpy() - case.expected) / max(np.linalg.norm(case.expected), 1e-300)
    shown = options | {"weights": ...}
    story = (
        f"seed {seed}: {case.kind}, {case.layout}, {case.note}, {shown}: error {error:.1e}, {solution.route}"
    )
    # Uneven rows may cost an iteration, or an inconsistent system, half of the digits.
    eps = np.finfo(case.A.dtype).eps
    exact = case.solvable and options["preconditioner"] in ("auto", "factor")
    allowed = case.condition * max(4 * (options["tol"] or 0), 200 * eps if exact else 4 * eps**0.5)
    assert not solution.converged or error <= allowed, f"wrong, {story}"
    if case.solvable and options["preconditioner"] == "auto":
        assert solution.converged, f"not converged, {story}"
    return "auto" if options["preconditioner"] == "auto" else "named", case.solvable, solution.status.name


if __name__ == "__main__":
    counts = Counter()
    first = int(sys.argv[1])
    for seed in range(first, first + int(sys.argv[2])):
        try:
            counts[check(seed)] += 1
        except Exception as fault:
            counts["FAULT", False, type(fault).__name__] += 1
            print(seed, repr(fault), flush=True)
    for (name, solvable, status), count in sorted(counts.items()):
        print(f"{name:6}{'solvable' if solvable else 'other':9}{status:22}{count}")
