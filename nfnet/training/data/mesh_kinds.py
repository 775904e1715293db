"""Generated matrices with slow, smooth error, for general multilevel rules.

Rules learn from the kinds in `TRAINING` and are chosen on those in `HELD_OUT`, which they have never seen.
"""

from typing import Any

import numpy as np
from scipy import sparse, spatial

from nfnet.training.data import mixed_kinds
from nfnet.training.data.grid_families import (
    differences,
    diffusion,
    field,
    smoothing,
    surface,
    weighted_square,
)
from nfnet.training.data.mixed_kinds import Random, incidence


def shuffled_graph(random: Random, side: int) -> Any:
    """The Laplacian of a triangulation, numbered at random and held at a few nodes."""
    points, pairs = mixed_kinds.mesh(random, side * side)
    G = incidence(pairs, len(points))[:, random.permutation(len(points))[8:]]
    return weighted_square(G, np.exp(random.random() * random.standard_normal(len(pairs))))


def triangles(random: Random, side: int) -> Any:
    """Linear finite elements on a jittered grid, stretched by up to four times, with one side fixed."""
    points = np.indices((side, side)).reshape(2, -1).T + random.uniform(0.05, 0.4) * random.uniform(
        -1, 1, (side * side, 2)
    )
    corners = spatial.Delaunay(points).simplices
    edges = np.diff(points[corners[:, [1, 2, 0, 1]]], axis=1)
    areas = abs(np.linalg.det(edges[:, :2]))
    edges, corners = edges[areas > 0.1] * [1, random.uniform(1, 4)], corners[areas > 0.1]
    elements = edges @ edges.transpose(0, 2, 1) / areas[areas > 0.1, None, None]
    places = np.repeat(corners, 3, 1).ravel(), np.tile(corners, 3).ravel()
    return (
        sparse.csr_array((elements.ravel(), places), (side * side,) * 2)
        + 1e-6 * sparse.eye_array(side * side)
    )[side:, side:]


def cube(random: Random, side: int) -> Any:
    """Diffusion in three dimensions, with one face fixed."""
    width = round(side ** (2 / 3))
    G = differences(width, width, width)
    return weighted_square(
        G[:, width * width :], np.exp(random.random() * abs(G) @ field(random, 2, width, width, width))
    )


def inclusions(random: Random, side: int) -> Any:
    """Diffusion through islands that conduct up to a thousand times better, with one side fixed."""
    G, inside = differences(side, side), field(random, 3, side, side) > 0.5
    return weighted_square(G[:, side:], np.where(abs(G) @ inside > 1.5, 10 ** random.uniform(1, 3), 1.0))


def neighbours(random: Random, side: int) -> Any:
    """The Laplacian of each point's nearest neighbours, in a plane or in space, with a faint pull to zero."""
    n, count = side * side, int(random.integers(5, 10))
    points = random.random((n, random.integers(2, 4)))
    pairs = np.c_[
        np.repeat(np.arange(n), count), spatial.KDTree(points).query(points, count + 1)[1][:, 1:].ravel()
    ]
    return weighted_square(incidence(pairs, n), np.ones(len(pairs))) + 1e-3 * sparse.eye_array(n)


def stretched(random: Random, side: int) -> Any:
    """Five-point diffusion, stiffer one way than the other."""
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return sparse.kronsum(line, 10 ** random.uniform(-3, -0.5) * line)


def spline(random: Random, side: int) -> Any:
    """Tall: second differences along each axis and first ones, over scattered samples."""
    second, one = (
        sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(side - 2, side)),
        sparse.eye_array(side),
    )
    samples = sparse.eye_array(side * side, format="csr")[random.random(side * side) < 0.02]
    parts = (
        sparse.kron(one, second),
        sparse.kron(second, one),
        random.uniform(0.1, 1) * differences(side, side),
    )
    return sparse.vstack([*parts, samples])


def affinities(random: Random, side: int) -> Any:
    """Gaussian weights between near neighbours in a cloud, whose fringe hangs on by very weak links."""
    n, count = side * side, int(random.integers(6, 12))
    points = random.standard_normal((n, random.integers(2, 4)))
    distances, nearest = spatial.KDTree(points).query(points, range(2, count + 2))
    weights = np.exp(-((distances / np.median(distances)) ** 2) * random.uniform(0.4, 2)).ravel() + 1e-7
    G = incidence(np.c_[np.repeat(np.arange(n), count), nearest.ravel()], n)
    return weighted_square(G, weights) + sparse.diags_array(1.0 * (random.random(n) < 0.01))


def resistors(random: Random, side: int) -> Any:
    """A grid of unrelated conductances over up to a dozen decades, with one side fixed."""
    G = differences(side, side)[:, side:]
    return weighted_square(G, np.exp(random.uniform(1.5, 4.5) * random.standard_normal(G.shape[0])))


def trend(random: Random, side: int) -> Any:
    """A signal under a penalty on its first or second differences."""
    n, stencil = side * side, ([1.0, -1.0], [1.0, -2.0, 1.0])[int(random.random() < 0.7)]
    D = sparse.diags_array(stencil, offsets=range(len(stencil)), shape=(n - len(stencil) + 1, n))
    return sparse.eye_array(n) + 10 ** random.uniform(2, 4) * D.T @ D


def segmentation(random: Random, side: int) -> Any:
    """A random walk that the edges of a noisy image all but stop, between a few labelled pixels."""
    G, image = differences(side, side), np.round(field(random, 4, side, side))
    weights = np.exp(-10 * (G @ (image + 0.2 * random.standard_normal(len(image)))) ** 2) + 1e-6
    return weighted_square(G, weights) + sparse.diags_array(1.0 * (random.random(len(image)) < 0.01))


TRAINING = (
    *(diffusion, smoothing, surface, cube, shuffled_graph, triangles, mixed_kinds.layered),
    *(affinities, resistors, trend),
)
HELD_OUT = (inclusions, neighbours, stretched, spline, mixed_kinds.power_network, segmentation)
