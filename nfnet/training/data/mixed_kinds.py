"""A varied mix of generated matrices, for rules that must do no harm on any matrix.

Rules learn from the kinds in `TRAINING` and are chosen on those in `HELD_OUT`, which they have never seen.
Each kind is a function that draws one matrix. Its numbers only set the variety of the draws.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse, spatial
from scipy.sparse.csgraph import reverse_cuthill_mckee

from nfnet.training.data.grid_families import (
    Family,
    differences,
    diffusion,
    field,
    smoothing,
    surface,
    weighted_square,
)

Random = np.random.Generator


def _sizes(random: Random, count: int) -> np.ndarray:
    """Return positive numbers, which range from all alike to spread over several decades."""
    return np.exp(random.choice([0.0, 0.5, 1.0, 2.0]) * random.standard_normal(count))


def incidence(pairs: np.ndarray, n: int) -> sparse.sparray:
    """Return the incidence matrix of a graph of n nodes, with a row e_i - e_j for each pair (i, j)."""
    identity = sparse.eye_array(n, format="csr")
    return identity[pairs[:, 0]] - identity[pairs[:, 1]]


def mesh(random: Random, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return scattered points, numbered row by row, and the edges of their triangulation."""
    points = random.random((n, 2))
    points = points[np.lexsort((points[:, 0], np.floor(points[:, 1] * n**0.5)))]
    corners = spatial.Delaunay(points).simplices
    return points, np.unique(np.sort(corners[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)), axis=0)


def _scattered(random: Random, m: int, n: int, per_row: int, reach: int) -> sparse.sparray:
    """Return a matrix whose rows have a few entries each, within `reach` of the diagonal."""
    rows = np.repeat(np.arange(m), per_row)
    columns = (rows * n // m + random.integers(0, reach, len(rows))) % n
    signs = random.choice([1.0, random.choice([1.0, -1.0])], len(rows))
    return sparse.csr_array((signs * _sizes(random, len(rows)), (rows, columns)), shape=(m, n))


def volume(random: Random, side: int) -> sparse.sparray:
    """Diffusion in three dimensions, with a little absorption."""
    sides = (round(side ** (2 / 3)),) * 3
    G = differences(*sides)
    weights = np.exp(random.random() * abs(G) @ field(random, 2, *sides))
    return weighted_square(G, weights) + 10 ** random.uniform(-3, 0) * sparse.eye_array(G.shape[1])


def power_network(random: Random, side: int) -> sparse.sparray:
    """The Laplacian of a tree with a few loops, grounded here and there."""
    n = side * side
    later = np.concatenate([np.arange(1, n), random.integers(1, n, n // 3)])
    pairs = np.c_[later, np.maximum(0, later - random.geometric(2 / side, len(later)))]
    ground = sparse.diags_array(0.1 * (np.arange(n) % (4 * side) == 0))
    order = random.permutation(n) if random.random() < 0.5 else np.arange(n)
    laplacian = weighted_square(incidence(pairs, n), _sizes(random, len(pairs)))
    return (laplacian + ground)[order][:, order]


def truss(random: Random, side: int) -> sparse.sparray:
    """The stiffness of bars in a plane, held along one edge."""
    points, pairs = mesh(random, side * side // 2)
    G = incidence(pairs, len(points))
    along = G @ points
    strain = sum(sparse.kron(sparse.diags_array(along[:, k]) @ G, np.eye(2)[k : k + 1]) for k in range(2))
    free = sparse.csr_array(strain)[:, side:]
    return weighted_square(free, _sizes(random, len(pairs)) / np.linalg.norm(along, axis=1) ** 3)


def regression(random: Random, side: int) -> sparse.sparray:
    """A tall matrix with a few entries in each row, in a band or anywhere."""
    n = side * side // 2
    m = int(n * random.uniform(1.2, 4))
    per_row = int(random.integers(2, 8))
    return _scattered(random, m, n, per_row, reach=random.choice([20, n]))


def constraints(random: Random, side: int) -> sparse.sparray:
    """A wide matrix with slack variables, as in a linear program."""
    m = side * side // 2
    body = _scattered(random, 2 * m, m, int(random.integers(2, 7)), random.choice([20, m])).T
    return sparse.hstack([body, random.choice([0.1, 1.0]) * sparse.eye_array(m)])


def convection(random: Random, side: int) -> sparse.sparray:
    """Diffusion with a drift, which is square and not symmetric."""
    A = diffusion(random, side // 2 + 4)
    upper = sparse.triu(A, 1)
    drift = random.uniform(0.2, 1) * (upper - upper.T)
    return A + drift + sparse.diags_array(random.uniform(0.01, 0.2) * A.diagonal())


def flows(random: Random, side: int) -> sparse.sparray:
    """A graph's incidence matrix, which lacks full rank."""
    n = side * side // 2
    pairs = mesh(random, n)[1] if random.random() < 0.5 else random.integers(n, size=(4 * n, 2))
    return incidence(pairs, n).T


def layered(random: Random, side: int) -> sparse.sparray:
    """Bilinear finite elements, stiffer one way than the other."""
    stiffness = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    mass = sparse.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(side, side))
    return sparse.kron(stiffness, mass) + 10 ** random.uniform(-2, 0) * sparse.kron(mass, stiffness)


def mesh_laplacian(random: Random, side: int) -> sparse.sparray:
    """The weighted Laplacian of a triangulation, in the reverse Cuthill-McKee order."""
    points, pairs = mesh(random, side * side)
    G = incidence(pairs, len(points))[:, side:]
    A = weighted_square(G, _sizes(random, len(pairs)))
    order = reverse_cuthill_mckee(A, symmetric_mode=True)
    return A[order][:, order]


def deblurring(random: Random, side: int) -> sparse.sparray:
    """A blur, stacked on a penalty for roughness."""
    line = sparse.diags_array([0.25, 0.5, 0.25], offsets=[-1, 0, 1], shape=(side, side))
    return sparse.vstack([sparse.kron(line, line), 10 ** random.uniform(-2, -0.5) * differences(side, side)])


def factors(random: Random, side: int) -> sparse.sparray:
    """A design of crossed categories: all ones, and without full rank."""
    m = 2 * side * side
    levels = [sparse.eye_array(k, format="csr") for k in random.integers(side, side * side // 2, 3)]
    return sparse.hstack([part[(part.shape[0] * random.random(m) ** 2).astype(int)] for part in levels])


def circuit(random: Random, side: int) -> sparse.sparray:
    """A square matrix with no symmetry and uneven entries."""
    n = side * side // 2
    return _scattered(random, n, n, 3, 30) + sparse.diags_array(3 * _sizes(random, n))


TRAINING = (
    diffusion,
    regression,
    power_network,
    constraints,
    truss,
    convection,
    volume,
    flows,
    smoothing,
    surface,
)
HELD_OUT = (layered, deblurring, mesh_laplacian, factors, circuit)


def generate_mix(kinds: Sequence[Family], count: int, side: int, seed: int) -> list[sparse.sparray]:
    """Return `count` matrices, of the kinds in turn, each with up to side² unknowns."""
    matrices = []
    for index in range(count):
        kind = kinds[index % len(kinds)]
        random = np.random.default_rng([seed, side, index])
        matrices.append(sparse.csr_array(kind(random, side)))
    return matrices
