"""Generated families of positive definite matrices on a square grid, whose difference matrix is G."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage, sparse

Family = Callable[[np.random.Generator, int], sparse.sparray]


def differences(*sides: int) -> sparse.sparray:
    """Return G, which has a row for each pair of neighbouring cells."""
    cells = np.arange(np.prod(sides)).reshape(sides)
    first = np.concatenate([np.delete(cells, -1, axis).ravel() for axis in range(len(sides))])
    second = np.concatenate([np.delete(cells, 0, axis).ravel() for axis in range(len(sides))])
    identity = sparse.eye_array(cells.size, format="csr")
    return identity[second] - identity[first]


def field(random: np.random.Generator, cells: float, *sides: int) -> np.ndarray:
    """Return noise that is smoothed over this many cells, with zero mean and unit variance."""
    values = ndimage.gaussian_filter(random.standard_normal(sides), cells).ravel()
    return (values - values.mean()) / values.std()


def weighted_square(G: sparse.sparray, weights: np.ndarray) -> sparse.sparray:
    """Return GᵀWG with W = diag(weights)."""
    return sparse.csr_array(G.T @ sparse.diags_array(weights) @ G)


def diffusion(random: np.random.Generator, side: int) -> sparse.sparray:
    """Return GᵀWG with W = exp(k_i + k_j), inside a ring of cells whose values are fixed."""
    G = differences(side + 2, side + 2)
    k = field(random, 3, side + 2, side + 2)
    inside = np.pad(np.ones((side, side), dtype=bool), 1).ravel()
    return weighted_square(G[:, inside], np.exp(abs(G) @ k))


def smoothing(random: np.random.Generator, side: int) -> sparse.sparray:
    """Return I + GᵀWG with W = 1/(|G image|^1.2 + 1e-4), for an image of shaded patches with 1% noise."""
    patches = 0.25 * np.round(field(random, 8, side, side))
    image = patches + 0.1 * field(random, 8, side, side) + 0.01 * random.standard_normal(side * side)
    G = differences(side, side)
    weights = 1 / (abs(G @ image) ** 1.2 + 1e-4)
    return sparse.eye_array(side * side, format="csr") + weighted_square(G, weights)


def surface(random: np.random.Generator, side: int) -> sparse.sparray:
    """Return 0.1 (GᵀG)² plus a mask of 3% of the cells."""
    G = differences(side, side)
    mask = np.zeros(side * side)
    mask[random.choice(mask.size, max(1, round(0.03 * mask.size)), replace=False)] = 1
    laplacian = G.T @ G
    return sparse.csr_array(0.1 * laplacian @ laplacian + sparse.diags_array(mask))


FAMILIES: dict[str, Family] = {"diffusion": diffusion, "smoothing": smoothing, "surface": surface}


def generate(name: str, count: int, side: int, seed: int) -> list[sparse.sparray]:
    """Return the first `count` members of the named family, for this side and seed."""
    members = [FAMILIES[name](np.random.default_rng([seed, side, index]), side) for index in range(count)]
    return [member.sorted_indices() for member in members]
