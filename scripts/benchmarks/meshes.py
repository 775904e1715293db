"""Large systems with slow, smooth error: the kinds that multilevel weights are measured on."""

import gzip
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from benchmarks.problems import data_folder
from scipy import sparse, spatial

from nfnet.training.data.grid_families import differences, field, generate, weighted_square

SEED = 1001  # which no training uses


def anisotropic(n: int) -> Any:
    """Bilinear elements, a hundred times stiffer along a direction that turns across the square."""
    side = round(n**0.5) + 2
    cells = np.arange(side * side).reshape(side, side)
    corners = np.stack([cells[:-1, :-1], cells[:-1, 1:], cells[1:, :-1], cells[1:, 1:]], -1).reshape(-1, 4)
    angle = np.pi * np.add(*np.meshgrid(*[np.linspace(0, 0.5, side - 1)] * 2)).ravel()
    c, s = np.cos(angle), np.sin(angle)
    stiff, mass, mixed = (
        np.array([[1, -1], [-1, 1]]),
        np.array([[2, 1], [1, 2]]) / 6,
        np.array([[-1, -1], [1, 1]]) / 2,
    )
    cross = np.kron(mixed.T, mixed)
    parts = np.stack([np.kron(mass, stiff), np.kron(stiff, mass), cross + cross.T])
    elements = np.tensordot(np.c_[c * c + s * s / 100, s * s + c * c / 100, 0.99 * c * s], parts, 1)
    places = np.repeat(corners, 4, 1).ravel(), np.tile(corners, 4).ravel()
    inside = cells[1:-1, 1:-1].ravel()
    return sparse.csr_array((elements.ravel(), places))[inside][:, inside]


def volume(n: int) -> Any:
    """Diffusion in a cube with fixed faces, through a medium that varies over two decades."""
    sides = (round(n ** (1 / 3)) + 2,) * 3
    G, inside = differences(*sides), np.pad(np.ones([side - 2 for side in sides], bool), 1).ravel()
    return weighted_square(G[:, inside], np.exp(abs(G) @ field(np.random.default_rng(SEED), 3, *sides) / 2))


def unordered_graph(n: int) -> Any:
    """The singular Laplacian of each point's six nearest neighbours in a plane, numbered at random."""
    points = np.random.default_rng(SEED).random((n, 2))
    distances, nearest = spatial.KDTree(points).query(points, range(2, 8))
    W = sparse.csr_array(
        (np.exp(-n * distances.ravel() ** 2 / 2), (np.repeat(np.arange(n), 6), nearest.ravel())), (n, n)
    )
    W = W.maximum(W.T)
    return sparse.diags_array(W.sum(1)) - W


def cotangent(path: Path, n: int) -> Any:
    """The singular Laplacian of a closed surface. Its triangles are split in four up to 2 n vertices."""
    lines = [line.split() for line in gzip.decompress(path.read_bytes()).decode().splitlines() if line]
    points = np.array([line[1:4] for line in lines if line[0] == "v"], float)
    faces = (
        np.array([[word.split("/")[0] for word in line[1:4]] for line in lines if line[0] == "f"], int) - 1
    )
    while 4 * len(points) <= 2 * n:
        ends = np.sort(np.stack([faces, np.roll(faces, -1, 1)], -1)).reshape(-1, 2)
        keys, middles = np.unique(ends[:, 0] * len(points) + ends[:, 1], return_inverse=True)
        (a, b, c), (ab, bc, ca) = faces.T, len(points) + middles.reshape(-1, 3).T
        points = np.r_[points, (points[keys // len(points)] + points[keys % len(points)]) / 2]
        faces = np.r_[np.c_[a, ab, ca], np.c_[ab, b, bc], np.c_[ca, bc, c], np.c_[ab, bc, ca]]
    i, j, k = (np.roll(faces, shift, 1).ravel() for shift in range(3))
    u, v = points[i] - points[k], points[j] - points[k]
    W = sparse.csr_array(
        ((u * v).sum(1) / np.linalg.norm(np.cross(u, v), axis=1) / 2, (i, j)), (len(points),) * 2
    )
    return sparse.diags_array((W + W.T).sum(1)) - W - W.T


def gradient_domain(n: int) -> Any:
    """Tall: an image's differences, weighted down at its edges, over one pixel in a thousand."""
    side, random = round(n**0.5), np.random.default_rng(SEED)
    G, image = differences(side, side), np.round(field(random, 16, side, side))
    known = sparse.eye_array(side * side, format="csr")[
        random.choice(side * side, max(1, n // 1000), replace=False)
    ]
    return sparse.vstack([sparse.diags_array(1 / (1 + 9 * abs(G @ image))) @ G, known])


def kinds() -> dict[str, Callable[[int], Any]]:
    """Each makes a matrix of about so many unknowns. The surfaces need NFNET_DATA."""
    found: dict[str, Callable[[int], Any]] = {
        name: lambda n, name=name: generate(name, 1, round(n**0.5), SEED)[0]
        for name in ("diffusion", "smoothing", "surface")
    }
    found |= {"anisotropic": anisotropic, "3-D": volume, "unordered graph": unordered_graph}
    for path in sorted((folder / "meshes").glob("*.obj.gz")) if (folder := data_folder()) else []:
        found[f"cotangent, {path.name.partition('.')[0]}"] = lambda n, path=path: cotangent(path, n)
    return found | {"gradient domain": gradient_domain}


def system(make: Callable[[int], Any], n: int) -> tuple[Any, np.ndarray]:
    """A with 32-bit indices, and b = A x for a random x, with 1% of noise if A is tall."""
    A, random = sparse.csr_array(make(n)), np.random.default_rng(SEED)
    A.sum_duplicates()
    A.indices, A.indptr = sparse.safely_cast_index_arrays(A)
    b = A @ random.standard_normal(A.shape[1])
    return A, b + 0.01 * (A.shape[0] > A.shape[1]) * random.standard_normal(len(b))
