"""Generated sparse matrices, and the public ones."""

import os
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse

NO_DATA = "Skipped: set NFNET_DATA to the folder of public data."


def data_folder() -> Path | None:
    folder = os.environ.get("NFNET_DATA")
    return Path(folder) if folder and Path(folder).is_dir() else None


def public_matrix(folder: Path, name: str) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array(scipy.io.mmread(folder / "matrices" / f"{name}.mtx.gz")) * 1.0


def grid(side: int) -> scipy.sparse.csr_array:
    """Five-point diffusion on a square, with fixed edges and conductances between 1 and 2."""
    line = scipy.sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(side + 1, side))
    identity = scipy.sparse.eye_array(side)
    G = scipy.sparse.vstack([scipy.sparse.kron(identity, line), scipy.sparse.kron(line, identity)]).tocsr()
    conductances = scipy.sparse.diags_array(np.random.default_rng(0).uniform(1, 2, G.shape[0]))
    return _compact(G.T @ conductances @ G)


def unsymmetric_grid(side: int) -> scipy.sparse.csr_array:
    """The grid with its rows scaled, so that a step needs both products, as in lsqr."""
    return _compact(scipy.sparse.diags_array(np.random.default_rng(1).uniform(1, 2, side**2)) @ grid(side))


def random_pattern(m: int, n: int, per_row: int = 10, decades: int = 2) -> scipy.sparse.csr_array:
    """Columns at random, with sizes over some decades so that the iteration does not end at once."""
    rng = np.random.default_rng(0)
    columns = rng.integers(n, size=m * per_row)
    values = rng.standard_normal(m * per_row) * np.logspace(0, -decades, n)[columns]
    return _compact(scipy.sparse.csr_array((values, columns, np.arange(m + 1) * per_row), shape=(m, n)))


def _compact(A: scipy.sparse.sparray) -> scipy.sparse.csr_array:
    """Sorted rows and 32-bit indices, which is also SciPy's fastest form."""
    A = A.tocsr()
    A.sum_duplicates()
    return scipy.sparse.csr_array(
        (A.data, A.indices.astype(np.int32), A.indptr.astype(np.int32)), shape=A.shape
    )


def matrix_bytes(A: scipy.sparse.csr_array) -> int:
    return A.data.nbytes + A.indices.nbytes + A.indptr.nbytes


def bundle_adjustment(cameras: int, points: int, views: int = 5) -> scipy.sparse.csr_array:
    """The Jacobian of pinhole cameras along a road, with each point seen by a few neighbours."""
    rng = np.random.default_rng(0)
    first = rng.integers(cameras - views + 1, size=points)
    places = np.column_stack([first + views / 2, np.zeros(points), np.full(points, 8.0)])
    places += rng.uniform(-3, 3, (points, 3))
    point, camera = np.repeat(np.arange(points), views), (first[:, None] + np.arange(views)).ravel()
    seen = places[point] - camera[:, None] * [1, 0, 0]
    by_point = (np.eye(2, 3) - seen[:, :2, None] / seen[:, 2:, None] * [0, 0, 1]) / seen[:, 2:, None]
    values = np.concatenate([np.cross(seen[:, None], by_point), -by_point, by_point], -1)
    columns = np.hstack([6 * camera[:, None] + np.arange(6), 6 * cameras + 3 * point[:, None] + np.arange(3)])
    pointers, shape = np.arange(0, values.size + 1, 9), (2 * len(point), 6 * cameras + 3 * points)
    return scipy.sparse.csr_array((values.ravel(), np.repeat(columns, 2, 0).ravel(), pointers), shape=shape)
