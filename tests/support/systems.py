"""These are the test problems, the layouts that users give them in, and references from the SVD."""

import re
import warnings

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch

import nfnet

PRECONDITIONERS = ["auto", "none", "diagonal", "sweep", "factor", "multilevel"]
LAYOUTS = ["dense", "sparse", "operator"]
# name: (rows, columns, rank)
SHAPES = {
    "square": (6, 6, 6),
    "tall": (9, 5, 5),
    "wide": (4, 8, 4),
    "singular square": (6, 6, 4),
    "singular tall": (9, 5, 3),
    "singular wide": (4, 8, 2),
}


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def normal(*shape, dtype=torch.float64, seed=0):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def with_rank(m, n, rank, dtype=torch.float64, seed=0, condition=10.0):
    """Singular values from 1 down to 1 / condition."""
    wide = torch.promote_types(dtype, torch.float64)
    left = torch.linalg.qr(normal(m, rank, dtype=wide, seed=seed)).Q
    right = torch.linalg.qr(normal(n, rank, dtype=wide, seed=seed + 1)).Q
    values = condition ** -torch.linspace(0, 1, rank, dtype=torch.float64)
    return ((left * values) @ right.mH).to(dtype)


def as_layout(A, layout):
    if layout == "operator":
        return nfnet.Operator(A.shape, lambda x: A @ x, lambda y: A.mH @ y, dtype=A.dtype, parameters=[A])
    if layout == "sparse" and A.requires_grad:  # to_sparse has no complex derivative
        return torch.sparse_coo_tensor(A.nonzero().T, A[A != 0], A.shape, check_invariants=True)
    if layout in ("sparse", "csr", "csc"):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            return {"sparse": A.to_sparse, "csr": A.to_sparse_csr, "csc": A.to_sparse_csc}[layout]()
    if layout == "scipy":
        return scipy.sparse.coo_array(A.numpy())
    return A.numpy() if layout == "numpy" else A


def stored_entries(A):
    """The NumPy array that shares its memory with the entries of a matrix from `as_layout`."""
    if scipy.sparse.issparse(A):
        return A.data
    if isinstance(A, np.ndarray):
        return A
    return A.numpy() if A.layout == torch.strided else A.values().numpy()


def by_svd(A, b, rank=None, damp=0.0, weights=None):
    """The least-norm minimizer, in double precision."""
    A = A.toarray() if scipy.sparse.issparse(A) else np.asarray(A)
    A, b = (np.asarray(v).astype(np.result_type(A, np.asarray(b), np.float64)) for v in (A, b))
    if weights is not None:
        root = np.sqrt(np.asarray(weights, dtype=np.float64))
        A = A * root[:, None]
        b = (b.T * root).T
    left, values, right = np.linalg.svd(A, full_matrices=False)
    rank = int((values > 1e-13 * values.max(initial=0)).sum()) if rank is None else rank
    gains = values[:rank] / (values[:rank] ** 2 + damp**2)
    return torch.from_numpy((right[:rank].conj().T * gains) @ (left[:, :rank].conj().T @ b))


def by_bvls(A, b, lower, upper, damp=0.0):
    n = A.shape[1]
    A = np.vstack([A.double(), damp * np.eye(n)])
    b = np.r_[b.double(), np.zeros(n)]
    limits = [np.broadcast_to(np.asarray(each, float), n) for each in (lower, upper)]
    return torch.from_numpy(scipy.optimize.lsq_linear(A, b, limits, "bvls", tol=1e-15, max_iter=50 * n).x)


def error(x, expected):
    return float(torch.linalg.vector_norm(x.detach() - expected) / torch.linalg.vector_norm(expected))


def methods(solution):
    return [stage.method for stage in solution.route]


def differences(side):
    """The difference matrix of a square grid. It is tall, and constants are its null space."""
    line = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
    identity = scipy.sparse.eye_array(side)
    return scipy.sparse.vstack([scipy.sparse.kron(identity, line), scipy.sparse.kron(line, identity)]).tocsr()


def random_sparse(m, n, per_row=4, seed=0, dtype=np.float64):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((m * per_row, 2)) @ ([1, 1j] if np.dtype(dtype).kind == "c" else [1, 0])
    places = np.repeat(np.arange(m), per_row), rng.integers(n, size=m * per_row)
    A = scipy.sparse.coo_array((values, places), shape=(m, n)) + 3 * scipy.sparse.eye_array(m, n)
    return A.tocsr().astype(dtype)


def sparse_shelf():
    """Named awkward systems, large enough for the compiled kernels and the sparse factors."""
    G = differences(13)
    rng = np.random.default_rng(5)
    laplacian = (G.T @ G).tocsr()
    identity = scipy.sparse.eye_array(169)
    tall = random_sparse(400, 150)
    complex_tall = random_sparse(300, 150, dtype=np.complex128)
    gaps = scipy.sparse.diags_array((np.arange(150) % 10 > 0) * 1.0)
    long = random_sparse(1500, 1100, 2)
    return {
        "tall": tall,
        "wide": tall.T,
        "square": random_sparse(170, 170),
        "complex tall": complex_tall,
        "complex wide": complex_tall.T,
        "complex Hermitian": complex_tall.conj().T @ complex_tall,
        "positive definite": laplacian + 0.01 * identity,
        "semidefinite": laplacian,
        "indefinite": laplacian - 1.1 * identity,
        "many components": scipy.sparse.block_diag([differences(3).T @ differences(3)] * 35),
        "one loose component": scipy.sparse.block_diag([laplacian + identity, laplacian]),
        "regularized": scipy.sparse.vstack([G, identity / 5]),
        "partly regularized": scipy.sparse.block_diag([identity, G]),
        "gradient": G,
        "divergence": G.T,
        "repeated columns": scipy.sparse.hstack([tall, 3 * tall, tall[:, :20]]),
        "repeated rows": scipy.sparse.hstack([tall, 3 * tall, tall[:, :20]]).T,
        "singular square": scipy.sparse.vstack([tall[:140], tall[:10]]),
        "empty columns": tall @ gaps,
        "empty rows": (tall @ gaps).T,
        "uneven columns": tall @ scipy.sparse.diags_array(10 ** rng.uniform(-1, 1, 150)),
        "dense row": scipy.sparse.vstack([long, rng.standard_normal((1, 1100))]),
    }


def nist_regression(data, name):
    """A, b, and the certified coefficients and their standard deviations."""
    text = (data / "nist" / f"{name}.dat").read_text()
    powers, values, deviations = np.array(re.findall(r"^\s+B(\d+)\s+(\S+)\s+(\S+)\s*$", text, re.M), float).T
    table = np.loadtxt(text.splitlines()[60:])
    y = table[:, 0]
    x = table[:, 1:]
    A = np.c_[np.ones(len(y)), x] if name == "Longley" else x ** powers.astype(int)
    return A, y, values, deviations


def trace(function, example):
    """`torch.jit.trace`, or a skip of the test in a torch that has dropped it."""
    if not hasattr(torch.jit, "trace"):
        pytest.skip("this torch has no jit.trace")
    return torch.jit.trace(function, example)
