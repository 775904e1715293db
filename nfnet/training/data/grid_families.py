"""Generated families of positive definite matrices on a square grid, whose difference matrix is G."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import ndimage, sparse

Family = Callable[[np.random.Generator, int], Any]


def differences(*sides: int) -> Any:
    """G, with a row for each pair of neighbouring cells."""
    cells = np.arange(np.prod(sides)).reshape(sides)
    first = np.concatenate([np.delete(cells, -1, axis).ravel() for axis in range(len(sides))])
    second = np.concatenate([np.delete(cells, 0, axis).ravel() for axis in range(len(sides))])
    identity = sparse.eye_array(cells.size, format="csr")
    return identity[second] - identity[first]


def field(random: np.random.Generator, cells: float, *sides: int) -> np.ndarray:
    """Noise smoothed over this many cells, with zero mean and unit variance."""
    values = ndimage.gaussian_filter(random.standard_normal(sides), cells).ravel()
    return (values - values.mean()) / values.std()


def weighted_square(G: Any, weights: np.ndarray) -> Any:
    """GᵀWG."""
    return sparse.csr_array(G.T @ sparse.diags_array(weights) @ G)


def diffusion(random: np.random.Generator, side: int) -> Any:
    """GᵀWG with W = exp(k_i + k_j), inside a ring of cells whose values are fixed."""
    G, k = differences(side + 2, side + 2), field(random, 3, side + 2, side + 2)
    inside = np.pad(np.ones((side, side), dtype=bool), 1).ravel()
    return weighted_square(G[:, inside], np.exp(abs(G) @ k))


def smoothing(random: np.random.Generator, side: int) -> Any:
    """I + GᵀWG with W = 1/(|G image|^1.2 + 1e-4), for an image of shaded patches with 1% of noise."""
    patches = 0.25 * np.round(field(random, 8, side, side))
    image = patches + 0.1 * field(random, 8, side, side) + 0.01 * random.standard_normal(side * side)
    G = differences(side, side)
    return sparse.eye_array(side * side, format="csr") + weighted_square(
        G, 1 / (abs(G @ image) ** 1.2 + 1e-4)
    )


def surface(random: np.random.Generator, side: int) -> Any:
    """0.1 (GᵀG)² plus a mask of 3% of the cells."""
    G, mask = differences(side, side), np.zeros(side * side)
    mask[random.choice(mask.size, max(1, round(0.03 * mask.size)), replace=False)] = 1
    laplacian = G.T @ G
    return sparse.csr_array(0.1 * laplacian @ laplacian + sparse.diags_array(mask))


FAMILIES: dict[str, Family] = {"diffusion": diffusion, "smoothing": smoothing, "surface": surface}


def generate(name: str, count: int, side: int, seed: int) -> list[Any]:
    """The first `count` members for this side and seed, as SciPy arrays."""
    members = [FAMILIES[name](np.random.default_rng([seed, side, index]), side) for index in range(count)]
    return [member.sorted_indices() for member in members]
