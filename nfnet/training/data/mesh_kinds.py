"""Generated matrices with slow, smooth error, for general multilevel rules.

Rules learn from the kinds in `TRAINING` and are chosen on those in `HELD_OUT`, which they have never seen.
Each function draws one matrix with about side² unknowns. Its numbers only set the variety of the draws.
"""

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


def shuffled_graph(random: Random, side: int) -> sparse.sparray:
    """The Laplacian of a triangulation, numbered at random and held at a few nodes."""
    points, pairs = mixed_kinds.mesh(random, side * side)
    G = incidence(pairs, len(points))[:, random.permutation(len(points))[8:]]
    return weighted_square(G, np.exp(random.random() * random.standard_normal(len(pairs))))


def triangles(random: Random, side: int) -> sparse.sparray:
    """Linear finite elements on a jittered grid, stretched by up to four times, with one side fixed."""
    n = side * side
    jitter = random.uniform(0.05, 0.4) * random.uniform(-1, 1, (n, 2))
    points = np.indices((side, side)).reshape(2, -1).T + jitter
    corners = spatial.Delaunay(points).simplices
    edges = np.diff(points[corners[:, [1, 2, 0, 1]]], axis=1)  # Edge i lies opposite corner i.
    areas = abs(np.linalg.det(edges[:, :2]))
    kept = areas > 0.1  # This leaves out the slivers along the boundary.
    corners = corners[kept]
    edges = edges[kept] * [1, random.uniform(1, 4)]
    elements = edges @ edges.transpose(0, 2, 1) / areas[kept, None, None]
    rows = np.repeat(corners, 3, 1).ravel()
    columns = np.tile(corners, 3).ravel()
    stiffness = sparse.csr_array((elements.ravel(), (rows, columns)), (n, n)) + 1e-6 * sparse.eye_array(n)
    return stiffness[side:, side:]


def cube(random: Random, side: int) -> sparse.sparray:
    """Diffusion in three dimensions, with one face fixed."""
    width = round(side ** (2 / 3))
    G = differences(width, width, width)
    weights = np.exp(random.random() * abs(G) @ field(random, 2, width, width, width))
    return weighted_square(G[:, width * width :], weights)


def inclusions(random: Random, side: int) -> sparse.sparray:
    """Diffusion through islands that conduct up to a thousand times better, with one side fixed."""
    G = differences(side, side)
    inside = field(random, 3, side, side) > 0.5
    return weighted_square(G[:, side:], np.where(abs(G) @ inside > 1.5, 10 ** random.uniform(1, 3), 1.0))


def neighbours(random: Random, side: int) -> sparse.sparray:
    """The Laplacian of each point's nearest neighbours, in a plane or in space, with a faint pull to zero."""
    n = side * side
    count = int(random.integers(5, 10))
    points = random.random((n, random.integers(2, 4)))
    _, nearest = spatial.KDTree(points).query(points, count + 1)  # The nearest of all is the point itself.
    pairs = np.c_[np.repeat(np.arange(n), count), nearest[:, 1:].ravel()]
    return weighted_square(incidence(pairs, n), np.ones(len(pairs))) + 1e-3 * sparse.eye_array(n)


def stretched(random: Random, side: int) -> sparse.sparray:
    """Five-point diffusion, stiffer one way than the other."""
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return sparse.kronsum(line, 10 ** random.uniform(-3, -0.5) * line)


def spline(random: Random, side: int) -> sparse.sparray:
    """A tall matrix of second and first differences along each axis, above scattered samples."""
    second = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(side - 2, side))
    identity = sparse.eye_array(side)
    samples = sparse.eye_array(side * side, format="csr")[random.random(side * side) < 0.02]
    first = random.uniform(0.1, 1) * differences(side, side)
    return sparse.vstack([sparse.kron(identity, second), sparse.kron(second, identity), first, samples])


def affinities(random: Random, side: int) -> sparse.sparray:
    """Gaussian weights between near neighbours in a cloud, whose fringe hangs on by very weak links."""
    n = side * side
    count = int(random.integers(6, 12))
    points = random.standard_normal((n, random.integers(2, 4)))
    distances, nearest = spatial.KDTree(points).query(points, range(2, count + 2))
    weights = np.exp(-((distances / np.median(distances)) ** 2) * random.uniform(0.4, 2)).ravel() + 1e-7
    G = incidence(np.c_[np.repeat(np.arange(n), count), nearest.ravel()], n)
    return weighted_square(G, weights) + sparse.diags_array(1.0 * (random.random(n) < 0.01))


def resistors(random: Random, side: int) -> sparse.sparray:
    """A grid of unrelated conductances over up to a dozen decades, with one side fixed."""
    G = differences(side, side)[:, side:]
    return weighted_square(G, np.exp(random.uniform(1.5, 4.5) * random.standard_normal(G.shape[0])))


def trend(random: Random, side: int) -> sparse.sparray:
    """A signal under a penalty on its first or second differences."""
    n = side * side
    stencil = [1.0, -2.0, 1.0] if random.random() < 0.7 else [1.0, -1.0]
    D = sparse.diags_array(stencil, offsets=range(len(stencil)), shape=(n - len(stencil) + 1, n))
    return sparse.eye_array(n) + 10 ** random.uniform(2, 4) * D.T @ D


def segmentation(random: Random, side: int) -> sparse.sparray:
    """A random walk that the edges of a noisy image all but stop, between a few labelled pixels."""
    G = differences(side, side)
    image = np.round(field(random, 4, side, side))
    weights = np.exp(-10 * (G @ (image + 0.2 * random.standard_normal(len(image)))) ** 2) + 1e-6
    return weighted_square(G, weights) + sparse.diags_array(1.0 * (random.random(len(image)) < 0.01))


TRAINING = (
    diffusion,
    smoothing,
    surface,
    cube,
    shuffled_graph,
    triangles,
    mixed_kinds.layered,
    affinities,
    resistors,
    trend,
)
HELD_OUT = (inclusions, neighbours, stretched, spline, mixed_kinds.power_network, segmentation)
