"""Seeded systems that are singular, ill-conditioned or faintly damped, with options and SVD solutions."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from systems import differences, random_sparse

DENSE_KINDS = ["dense", "dense", "low rank", "low rank", "gram"]
OTHER_KINDS = ["repeated", "graph", "laplacian", "sparse", "blocks", "graded"]
PRECONDITIONERS = ["auto", "auto", "auto", "none", "diagonal", "sweep", "factor", "multilevel"]


class Case(NamedTuple):
    layout: str
    A: Any
    b: Any
    options: dict
    expected: Any


def _graded(rng, m, n):
    """Singular values that fall evenly through one to five orders of size."""
    rank = min(m, n)
    left, right = (np.linalg.qr(rng.standard_normal((size, rank)))[0] for size in (m, n))
    if m == n and rng.random() < 0.5:
        right = left
    return left * np.geomspace(1, 10.0 ** -rng.uniform(1, 5), rank) @ right.T


def _low_rank(rng, m, n):
    """A product of whole numbers, so that the rank is exact."""
    rank = max(1, min(m, n) - int(rng.choice([1, 2, 10])))
    left, right = (rng.integers(-2, 3, (size, rank)) + 5.0 * np.eye(size, rank) for size in (m, n))
    return left @ right.T


def _repeated_columns(rng):
    tall = np.round(4 * random_sparse(200, 140, 3, int(rng.integers(99))).toarray())
    if rng.random() < 0.5:
        return np.c_[tall, tall[:, : rng.choice([1, 5, 130])]]
    return np.c_[tall, tall, tall[:, :9]]


def _weighted_graph(rng, kind):
    if kind == "blocks":
        G = scipy.sparse.block_diag([differences(3)] * int(rng.choice([13, 30])))
    else:
        G = differences(int(rng.choice([11, 17])))
    return G.toarray() * 2.0 ** np.round(rng.choice([0, 2]) * rng.standard_normal((G.shape[0], 1)))


def _matrix(rng, kind):
    m, n = (int(size) for size in rng.integers(3, 40, 2))
    if kind in ("dense", "graded"):
        n = m if rng.random() < 0.3 else n
        return rng.standard_normal((m, n)) + 2 * np.eye(m, n) if kind == "dense" else _graded(rng, m, n)
    if kind in ("low rank", "gram"):
        A = _low_rank(rng, m, n)
        return A.T @ A if kind == "gram" else A
    if kind == "repeated":
        A = _repeated_columns(rng)
    elif kind == "sparse":
        A = random_sparse(rng.choice([110, 220]), 110, 3, int(rng.integers(99))).toarray()
    else:
        A = _weighted_graph(rng, kind)
        if kind == "laplacian" or (kind == "blocks" and rng.random() < 0.5):
            return A.T @ A + rng.choice([0, 0, 2.0**-12, -1.1]) * np.eye(A.shape[1])
    return A.T if rng.random() < 0.5 else A


def draw(seed):
    rng = np.random.default_rng(seed)
    kind = rng.choice(DENSE_KINDS + OTHER_KINDS)
    A = _matrix(rng, kind)
    m, n = A.shape
    dtype = rng.choice([np.float64, np.float64, np.float32])
    A = A.astype(dtype).astype(float)
    values = np.linalg.svd(A, compute_uv=False)
    rank = int((values > 1e-11 * values[0]).sum())
    column_spread = rng.choice([0, 0, 0, 3])
    if kind not in ("gram", "laplacian"):
        A = A * 2.0 ** np.round(column_spread * rng.standard_normal(n))
    b = A @ rng.standard_normal(n) + rng.choice([0, 1e-3, 1]) * rng.standard_normal(m)
    b = b.astype(dtype).astype(float)

    left, values, right = np.linalg.svd(A, full_matrices=False)
    damp = float(dtype(rng.choice([0, 0, 0, 1e-3, 1e-6, 1e-9]) * values[0]))
    gains = values[:rank] / (values[:rank] ** 2 + damp**2)
    x = right[:rank].T @ (gains * (left[:, :rank].T @ b))
    options = {
        "damp": damp,
        "tol": rng.choice([None, None, None, 1e-5]),
        "max_iter": rng.choice([None] * 7 + [3, 40]),
        "preconditioner": str(rng.choice(PRECONDITIONERS)),
    }
    if rng.random() < 0.15:
        options["x0"] = (x + 10.0 ** rng.integers(-3, 6) * rng.standard_normal(n)).astype(dtype)
    layout = str(rng.choice(["dense", "sparse", "sparse", "operator"]))
    return Case(layout, A.astype(dtype), b.astype(dtype), options, x)
